//! `cargo xtask dist`: what a release ships.

mod binary;
mod deb;
mod image;
mod notices;
mod verify;

use std::env::consts::ARCH;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

pub(crate) use self::binary::build as binary;
pub(crate) use self::image::build as image;
pub(crate) use self::verify::run as verify;
use crate::lab::Executables;
use crate::packages::{self, Need, need};
use crate::process::{self, Run};
use crate::{dirs, ebpf};

const NAME: &str = "least-bpf";
const CRATE: &str = "least-user";
const VERSION: &str = env!("CARGO_PKG_VERSION");
const TOOLS: &[Need] = &[
    need("dpkg-deb", "dpkg"),
    need("gzip", "gzip"),
    need("tar", "tar"),
];

/// What is shipped of the checkout. It keeps its layout, so that the manual's links hold.
const DOCUMENTS: [&str; 5] = [
    "README.md",
    "docs",
    "packaging",
    "LICENSE-APACHE",
    "LICENSE-MIT",
];

/// The files of a release.
pub(crate) struct Release {
    binary: PathBuf,
    deb: PathBuf,
}

/// Fills `target/dist` anew.
pub(crate) fn build() -> Result<Release> {
    packages::install("the packages", TOOLS)?;
    ebpf::check_committed()?;
    let metadata = process::metadata(&["--locked"])?;
    let out = process::target_directory(&metadata)?.join("dist");
    if out.exists() {
        fs::remove_dir_all(&out)?;
    }
    let release = pack(&binary(false)?, ARCH, &metadata, &out)?;
    if ARCH == "x86_64" {
        pack(&binary(true)?, "aarch64", &metadata, &out)?;
    }
    fs::write(out.join("SHA256SUMS"), checksums("sha256sum", &out)?)?;
    for file in dirs::files_below(&out)? {
        eprintln!(
            "xtask: wrote {} ({} bytes)",
            file.display(),
            file.metadata()?.len()
        );
    }
    Ok(release)
}

/// Puts one architecture's files in `out`. This machine's bare binary has no suffix.
fn pack(built: &Path, architecture: &str, metadata: &Value, out: &Path) -> Result<Release> {
    let scratch = tempfile::tempdir()?;
    let stem = format!("{NAME}-{VERSION}-{architecture}-linux");
    let tree = scratch.path().join(&stem);
    copy(built, &tree.join(NAME))?;
    for name in DOCUMENTS {
        copy(&dirs::workspace().join(name), &tree.join(name))?;
    }
    copy(
        &dirs::workspace().join("least-ebpf/LICENSE-GPL"),
        &tree.join("LICENSE-GPL"),
    )?;
    fs::write(tree.join(notices::FILE), notices::text(metadata)?)?;
    let manual = Executables::build(&["--bin=least-manual"])?;
    Command::new(manual.path("least-manual")?)
        .arg(&tree)
        .run()?;
    open_to_all(&tree)?;

    let binary = out.join(if architecture == ARCH {
        NAME.into()
    } else {
        format!("{NAME}-{architecture}")
    });
    copy(&tree.join(NAME), &binary)?;
    Command::new("tar")
        .args([
            "--create",
            "--gzip",
            "--sort=name",
            "--owner=0",
            "--group=0",
            "--numeric-owner",
        ])
        .arg("--file")
        .arg(out.join(format!("{stem}.tar.gz")))
        .arg(&stem)
        .current_dir(&scratch)
        .run()?;
    image(built, architecture, &out.join(format!("{stem}.oci.tar")))?;
    let deb = deb::build(&tree, &scratch.path().join("deb"), architecture, out)?;
    Ok(Release { binary, deb })
}

fn rustc_prints(what: &str) -> Result<String> {
    let answer = Command::new("rustc").args(["--print", what]).read()?;
    Ok(answer.trim().to_owned())
}

/// Copies a file, or a directory with all that is in it.
fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        for file in dirs::files_below(from)? {
            copy(&file, &to.join(file.strip_prefix(from)?))?;
        }
        return Ok(());
    }
    fs::create_dir_all(to.with_file_name(""))?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(())
}

/// Gives everything mode 755 or 644, whatever the builder's umask.
fn open_to_all(dir: &Path) -> Result<()> {
    Command::new("chmod")
        .args(["-R", "u=rwX,go=rX,a-s"])
        .arg(dir)
        .run()
}

/// What `program` prints for the files below `dir`, named from there.
fn checksums(program: &str, dir: &Path) -> Result<String> {
    let mut command = Command::new(program);
    for file in dirs::files_below(dir)? {
        command.arg(file.strip_prefix(dir)?);
    }
    command.current_dir(dir).read()
}
