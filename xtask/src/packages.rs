//! Installing what a task lacks, from Debian's archive.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;

use anyhow::{Context, Result, bail, ensure};

use crate::dirs;
use crate::process::{self, Run};

/// A program or file that a task needs, and the Debian package that has it.
pub(crate) struct Need {
    /// A name on `PATH`, or an absolute path.
    pub(crate) file: &'static str,
    pub(crate) package: &'static str,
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
    let install = |mode| {
        let mut command = apt_get("install");
        command
            .args([mode, "--no-install-recommends"])
            .args(&packages);
        command
    };
    let plan = install("--simulate")
        .read()
        .with_context(|| format!("cannot install {names}"))?;
    let removed = |line: &str| Some(line.strip_prefix("Remv ")?.split(' ').next()?.to_owned());
    if let Some(package) = plan.lines().find_map(removed) {
        bail!("that would remove {package}; if you agree, run `apt-get install {names}` yourself");
    }
    install("--yes")
        .as_root()?
        .stdout(std::io::stderr())
        .run()
        .with_context(|| format!("cannot install {names}"))
}

/// Downloads a package into the empty directory `scratch`, and gives the root of its files there.
/// None of its scripts runs, so it starts no service and changes nothing on the machine.
pub(crate) fn unpack(package: &str, scratch: &Path) -> Result<PathBuf> {
    apt_get("download")
        .arg(package)
        .current_dir(scratch)
        .run()?;
    let deb = dirs::files_below(scratch)?
        .pop()
        .context("apt-get downloaded nothing")?;
    let root = scratch.join("root");
    Command::new("dpkg-deb")
        .arg("--extract")
        .args([&deb, &root])
        .run()?;
    Ok(root)
}

/// Builds a crate's program into the cache unless it is there, and gives its path. It is built
/// without optimisation, which takes a third of the time.
pub(crate) fn cargo_install(
    name: &str,
    version: &str,
    amend: impl FnOnce(&mut Command) -> Result<()>,
) -> Result<PathBuf> {
    let tools = dirs::cache("tools")?;
    let _lock = dirs::lock(&tools)?;
    let program = tools.join("bin").join(name);
    let installed = Command::new(&program).arg("--version").output().ok();
    if !installed.is_some_and(|output| {
        output
            .stdout
            .starts_with(format!("{name} {version}").as_bytes())
    }) {
        eprintln!(
            "xtask: installing {name} {version} into {}",
            tools.display()
        );
        let mut install = process::cargo();
        install.args([
            "install",
            &format!("{name}@{version}"),
            "--locked",
            "--force",
            "--debug",
        ]);
        install
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .arg("--root")
            .arg(&tools);
        amend(&mut install)?;
        install.run()?;
    }
    Ok(program)
}

/// Refreshes apt's lists, once a run: old ones name files that the archive has since dropped.
pub(crate) fn update_lists() -> Result<()> {
    static UPDATED: Once = Once::new();
    let mut update = apt_get("update").as_root()?;
    UPDATED.call_once(|| {
        // One broken third-party source fails the update, yet Debian's own lists may be fine.
        if update.stdout(std::io::stderr()).run().is_err() {
            eprintln!("xtask: `apt-get update` failed; going on with the lists as they are");
        }
    });
    Ok(())
}

/// An apt-get that asks no questions and waits for another one to finish.
fn apt_get(subcommand: &str) -> Command {
    let mut command = Command::new("apt-get");
    command
        .env("DEBIAN_FRONTEND", "noninteractive")
        .arg(subcommand);
    command.args([
        "-qq",
        "-o",
        "DPkg::Lock::Timeout=300",
        "-o",
        "Dpkg::Use-Pty=0",
    ]);
    command
}
