//! Building the eBPF object, and checking the committed one.

mod stamp;
mod toolchain;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use self::toolchain::Toolchain;
use crate::process::Run;
use crate::{dirs, remap};

const PACKAGE: &str = "least-ebpf";
const TARGET: &str = "bpfel-unknown-none";
const OBJECT: &str = "least-user/bpf/least.o";
const STAMP: &str = "least-user/bpf/least.sha256";
const DEADLINE: Duration = Duration::from_mins(15);
const REMEDY: &str = "run `cargo xtask build-ebpf` and commit the result";

/// The `ebpf` profile. It is not in the workspace's manifest because stable cargo rejects
/// `rustflags` there.
const PROFILE: &[&str] = &[
    "inherits='release'",
    "opt-level=3",
    "lto=true",
    "panic='abort'",
    "codegen-units=1",
    // The linker derives BTF from the debug information.
    "debug=2",
    "strip=false",
    // Unlike a remapped prefix, this flag is the same in every checkout, so they share one cache.
    "package.least-ebpf.rustflags=['-Zremap-cwd-prefix=.']",
];

/// Rebuilds the object in the checkout, with its stamp.
pub(crate) fn update_committed() -> Result<()> {
    let sources = stamp::of_sources()?;
    let object = build()?;
    let root = dirs::workspace();
    fs::create_dir_all(root.join(OBJECT).with_file_name(""))?;
    fs::write(root.join(OBJECT), &object)?;
    fs::write(root.join(STAMP), sources + &stamp::line(&object, OBJECT))?;
    eprintln!("xtask: wrote {OBJECT} ({} bytes) and {STAMP}", object.len());
    Ok(())
}

/// Fails if the committed object is older than its sources or holds a build path.
pub(crate) fn check_committed() -> Result<()> {
    let read = |name| {
        fs::read(dirs::workspace().join(name))
            .with_context(|| format!("cannot read {name}; {REMEDY}"))
    };
    let object = read(OBJECT)?;
    let recorded = String::from_utf8(read(STAMP)?)?;
    let current = stamp::of_sources()? + &stamp::line(&object, OBJECT);
    let changed = stamp::differences(&recorded, &current).join(", ");
    ensure!(
        changed.is_empty(),
        "{OBJECT} is stale (changed: {changed}); {REMEDY}"
    );
    check_content(&object)
}

/// Compiles the programs in the cache, and returns the object without its DWARF.
pub(crate) fn build() -> Result<Vec<u8>> {
    let toolchain = Toolchain::get()?;
    let target_dir = dirs::cache("ebpf")?;
    let _lock = dirs::lock(&target_dir)?;
    compile(&toolchain, &target_dir, "build")?
        .within(DEADLINE)
        .run()?;

    let stripped = target_dir.join("least.o");
    Command::new(&toolchain.objcopy)
        .arg("--strip-debug")
        .args([
            &target_dir.join(TARGET).join("ebpf").join(PACKAGE),
            &stripped,
        ])
        .run()?;
    let object = fs::read(stripped)?;
    check_content(&object)?;
    Ok(object)
}

/// Runs clippy on the programs, for their real target.
pub(crate) fn lint() -> Result<()> {
    let toolchain = Toolchain::get()?;
    let target_dir = dirs::cache("ebpf")?;
    let _lock = dirs::lock(&target_dir)?;
    compile(&toolchain, &target_dir, "clippy")?
        .args(["--", "-Dwarnings"])
        .within(DEADLINE)
        .run()
}

/// Prepares `cargo build` or `cargo clippy` on the programs.
fn compile(toolchain: &Toolchain, target_dir: &Path, subcommand: &str) -> Result<Command> {
    let cargo = |subcommand| -> Result<Command> {
        let mut command = toolchain.cargo(subcommand)?;
        command.args(["--package", PACKAGE, "--target", TARGET, "--profile=ebpf"]);
        command
            .arg("-Zprofile-rustflags")
            .env("CARGO_TARGET_DIR", target_dir);
        command.args(
            PROFILE
                .iter()
                .map(|setting| format!("--config=profile.ebpf.{setting}")),
        );
        Ok(command)
    };
    // Cargo goes by modification times, and would take another checkout's build for this one's.
    cargo("clean")?.arg("--quiet").run()?;
    // The folders to remap exist only once the crates are unpacked.
    stamp::of_sources()?;

    let mut command = cargo(subcommand)?;
    command.args(["--features=programs", "-Zbuild-std=core"]);
    command.env(
        "CARGO_ENCODED_RUSTFLAGS",
        rustflags(toolchain, target_dir)?.join("\x1f"),
    );
    Ok(command)
}

fn rustflags(toolchain: &Toolchain, target_dir: &Path) -> Result<Vec<String>> {
    let flags = [
        // Version 3 of the instruction set has 32-bit arithmetic and fetching atomics.
        "-Ctarget-cpu=v3",
        // The target describes version 1, so `core` would leave those operations out. Atomic
        // `load` and `store` need version 4 and fail to link: use volatile access for them.
        "--cfg=target_has_atomic",
        "--cfg=target_has_atomic=\"32\"",
        "--cfg=target_has_atomic=\"64\"",
        "--cfg=target_has_atomic_load_store=\"32\"",
        "-Aexplicit_builtin_cfgs_in_flags",
        "-Clink-arg=--btf",
        // This only selects the layout of `pt_regs`, which tracepoints and TC never read.
        "--cfg=bpf_target_arch=\"x86_64\"",
    ];
    let remaps = remap::flags(target_dir, &toolchain.rust_src())?;
    Ok(flags.into_iter().map(String::from).chain(remaps).collect())
}

/// Fails unless `object` has BTF, no DWARF, and nothing of the machine that built it.
fn check_content(object: &[u8]) -> Result<()> {
    let text = String::from_utf8_lossy(object);
    if let Some(path) = text.split('\0').find(|string| is_build_path(string)) {
        bail!(
            "the eBPF object holds a build path, {path:?}; remap its prefix in xtask/src/remap.rs"
        );
    }
    ensure!(
        text.contains(".BTF\0"),
        "the eBPF object has no BTF; {REMEDY}"
    );
    ensure!(
        !text.contains(".debug_info\0"),
        "the eBPF object still has DWARF; {REMEDY}"
    );
    Ok(())
}

/// BTF's file names stand alone. Those in read-only data run into their neighbours, and are
/// known by a telling part.
fn is_build_path(string: &str) -> bool {
    const PARTS: &[&str] = &[
        "/home/",
        "/root/",
        "/tmp/",
        "/usr/",
        ".cargo/",
        "registry/src",
        "rustlib/",
    ];
    let absolute = string.starts_with('/') && !string.starts_with("//") && string.ends_with(".rs");
    absolute || PARTS.iter().any(|part| string.contains(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(strings: &str) -> Result<()> {
        check_content(format!("\x7fELF\0.BTF\0{strings}\0").as_bytes())
    }

    #[test]
    fn remapped_paths_and_source_lines_pass() -> Result<()> {
        check("./least-ebpf/src/lib.rs\0crates/aya-ebpf-0.2.1/src/lib.rs\0/// See main.rs")
    }

    #[test]
    fn build_paths_are_refused() {
        for path in [
            "/srv/checkout/src/lib.rs",
            "text/opt/registry/src/mirror/a.rsmore text",
        ] {
            assert!(check(path).is_err_and(|error| error.to_string().contains(path)));
        }
    }

    #[test]
    fn btf_must_stay_and_dwarf_must_go() {
        assert!(check_content(b"\x7fELF\0.text\0").is_err());
        assert!(check(".debug_info").is_err());
    }
}
