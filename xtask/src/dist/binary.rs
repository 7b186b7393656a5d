//! The static binary.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{CRATE, NAME, rustc_prints};
use crate::process::{self, Run};
use crate::{arm64, dirs, remap};

const MAX_BYTES: usize = 10_000_000;

/// Parts of a build path on any machine. A bare `/usr/` or `/tmp/` is none: glibc holds those.
const PATH_PARTS: [&str; 5] = ["/home/", ".cargo/", ".rustup/", "registry/src", "rustlib/"];

/// Builds it for arm64 or else for this machine, checks it, and returns its path.
pub(crate) fn build(for_arm64: bool) -> Result<PathBuf> {
    // This also unpacks the crates, whose directories the build has to know.
    let metadata = process::metadata(&["--locked"])?;
    let (triple, (mut cargo, mut flags), target_dir) = match for_arm64 {
        true => (
            arm64::TRIPLE.to_owned(),
            arm64::cargo()?,
            arm64::target_dir()?,
        ),
        false => (
            rustc_prints("host-tuple")?,
            (process::cargo(), Vec::new()),
            process::target_directory(&metadata)?.into(),
        ),
    };
    let target_dir = target_dir.as_path();
    let rust_src = Path::new(&rustc_prints("sysroot")?).join("lib/rustlib/src/rust");
    flags.push("-Ctarget-feature=+crt-static".to_owned());
    flags.extend(remap::flags(target_dir, &rust_src)?);
    cargo
        .args(["build", "--release", "--locked", "--package", CRATE])
        // Naming the target keeps the flags from the procedural macros, which cannot be static.
        .args(["--target", &triple, "--target-dir"])
        .arg(target_dir)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .within(Duration::from_mins(30))
        .run()?;

    let mut private = vec![dirs::workspace().join(CRATE).display().to_string()];
    for (prefix, stand_in) in remap::prefixes(target_dir, &rust_src)? {
        private.push(format!("{}/", prefix.display()));
        if stand_in == "crates" {
            // The directory is `HOST-HASH`.
            let name = prefix.file_name().unwrap_or_default().to_string_lossy();
            private.extend(
                name.rsplit_once('-')
                    .map(|(host, _)| host.to_owned())
                    .filter(|host| host.contains('.')),
            );
        }
    }
    let path = target_dir.join(triple).join("release").join(NAME);
    check(&fs::read(&path)?, &private)
        .with_context(|| format!("cannot ship {}", path.display()))?;
    Ok(path)
}

fn check(binary: &[u8], private: &[String]) -> Result<()> {
    let size = binary.len();
    ensure!(
        size <= MAX_BYTES,
        "it has {size} bytes, and may have {MAX_BYTES}"
    );
    ensure!(
        !needs_loader(binary).context("it is no 64-bit little-endian ELF file")?,
        "it is linked dynamically"
    );
    let text = String::from_utf8_lossy(binary);
    for part in private.iter().map(String::as_str).chain(PATH_PARTS) {
        ensure!(
            !text.contains(part),
            "it holds {part:?}, which tells of this machine; remap it in xtask/src/remap.rs"
        );
    }
    ensure!(
        !text.contains("/etc/nsswitch.conf"),
        "it looks up users or hosts through glibc, which loads the host's modules and can crash \
         on them; ask getent, as least-user/src/cli/caller.rs does"
    );
    Ok(())
}

/// Whether a program header names an interpreter.
fn needs_loader(elf: &[u8]) -> Option<bool> {
    const PT_INTERP: usize = 3;
    let number = |at: usize, width: usize| {
        let bytes = elf.get(at..)?.get(..width)?.iter();
        Some(bytes.rfold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    };
    elf.strip_prefix(b"\x7fELF\x02\x01")?;
    let (table, entry_size, entries) = (number(32, 8)?, number(54, 2)?, number(56, 2)?);
    (0..entries).try_fold(false, |found, index| {
        Some(found || number(table + index * entry_size, 4)? == PT_INTERP)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file with one program header of this type, and then `text`.
    fn verdict(header_type: u8, text: &str) -> Result<(), String> {
        let mut elf = b"\x7fELF\x02\x01".to_vec();
        elf.resize(120, 0);
        (elf[32], elf[54], elf[56], elf[64]) = (64, 56, 1, header_type);
        elf.extend(text.bytes());
        check(&elf, &["mirror.example".into()]).map_err(|error| error.to_string())
    }

    #[test]
    fn a_small_static_binary_with_remapped_paths_passes() {
        assert_eq!(
            verdict(1, "crates/aya-0.14.0/src/lib.rs/usr/lib/locale"),
            Ok(())
        );
    }

    #[test]
    fn each_fault_is_refused_by_name() {
        for (result, cause) in [
            (verdict(3, ""), "dynamically"),
            (verdict(1, &" ".repeat(MAX_BYTES)), "bytes"),
            (verdict(1, "text/opt/.cargo/git/a.rs"), ".cargo/"),
            (
                verdict(1, "crates/mirror.example-1f/a.rs"),
                "mirror.example",
            ),
            (verdict(1, "/etc/nsswitch.conf"), "getent"),
        ] {
            assert!(result.is_err_and(|error| error.contains(cause)), "{cause}");
        }
        assert!(check(b"#!/bin/sh", &[]).is_err());
    }
}
