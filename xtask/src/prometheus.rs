//! The tests that need a real Prometheus. It is too large for a VM, so they run on this kernel.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::lab::{self, Executables};
use crate::process::Run;
use crate::{dirs, live, packages};

/// The name of the test target.
pub(crate) const TARGET: &str = "prometheus";

pub(crate) fn run() -> Result<()> {
    packages::install("the lab", lab::TOOLS)?;
    packages::install("the live tests", live::TOOLS)?;
    let (prometheus, promtool) = (program("prometheus")?, program("promtool")?);
    let output = Executables::build(&["--test", TARGET])?
        .command(TARGET)?
        .env("PROMETHEUS", prometheus)
        .env("PROMTOOL", promtool)
        .env("LEAST_WORKSPACE", dirs::workspace())
        .within(Duration::from_mins(5))
        .as_root()?
        .stream()?;
    eprintln!("xtask: Prometheus tests: {} passed", live::passed(&output)?);
    Ok(())
}

fn program(name: &str) -> Result<PathBuf> {
    if let Some(installed) = dirs::which(name) {
        return Ok(installed);
    }
    let root = cached().context("cannot fetch Prometheus; put prometheus and promtool on PATH")?;
    Ok(root.join("usr/bin").join(name))
}

/// Debian's package, unpacked. To install it would start a server on the machine.
fn cached() -> Result<PathBuf> {
    let cache = dirs::cache("prometheus")?;
    let _lock = dirs::lock(&cache)?;
    let root = cache.join("root");
    if !root.is_dir() {
        eprintln!("xtask: downloading prometheus into {}", root.display());
        packages::update_lists()?;
        let scratch = tempfile::tempdir_in(&cache)?;
        fs::rename(packages::unpack("prometheus", scratch.path())?, &root)?;
    }
    Ok(root)
}
