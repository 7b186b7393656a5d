//! Installing what a task lacks, from Debian's archive.

use std::process::Command;
use std::sync::Once;

use anyhow::{Context, Result, ensure};

use crate::dirs;
use crate::process::Run;

/// A program or file that a task needs, and the Debian package that has it.
pub(crate) struct Need {
    /// A name on `PATH`, or an absolute path.
    pub(crate) file: &'static str,
    package: &'static str,
}

/// `file`, to be had from `package`.
pub(crate) const fn need(file: &'static str, package: &'static str) -> Need {
    Need { file, package }
}

/// Installs the packages of those `needs` that are missing.
pub(crate) fn install(purpose: &str, needs: &[Need]) -> Result<()> {
    let missing = needs.iter().filter(|need| dirs::which(need.file).is_none());
    let mut packages: Vec<_> = missing.map(|need| need.package).collect();
    packages.sort_unstable();
    packages.dedup();
    if packages.is_empty() {
        return Ok(());
    }
    let names = packages.join(" ");
    ensure!(
        dirs::which("apt-get").is_some(),
        "there is no apt-get; for {purpose}, install your system's counterparts of: {names}"
    );
    eprintln!("xtask: installing with apt-get, for {purpose}: {names}");
    update_lists()?;
    apt_get()
        .args(["install", "--yes", "--no-install-recommends", "--no-remove"])
        .args(packages)
        .as_root()?
        .stdout(std::io::stderr())
        .run()
        .with_context(|| format!("cannot install {names}"))
}

/// Refreshes apt's lists, once a run: old ones name files that the archive has since dropped.
pub(crate) fn update_lists() -> Result<()> {
    static UPDATED: Once = Once::new();
    let mut update = apt_get().arg("update").as_root()?;
    UPDATED.call_once(|| {
        // One broken third-party source fails the update, yet Debian's own lists may be fine.
        if update.stdout(std::io::stderr()).run().is_err() {
            eprintln!("xtask: `apt-get update` failed; going on with the lists as they are");
        }
    });
    Ok(())
}

/// An apt-get that asks no questions and waits for another one to finish.
pub(crate) fn apt_get() -> Command {
    let mut command = Command::new("apt-get");
    command.env("DEBIAN_FRONTEND", "noninteractive");
    command.args([
        "-qq",
        "-o",
        "DPkg::Lock::Timeout=300",
        "-o",
        "Dpkg::Use-Pty=0",
    ]);
    command
}
