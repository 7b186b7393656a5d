//! `cargo xtask soak`: scenes drawn at random, on this kernel.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::dirs;
use crate::lab::{self, Executables};
use crate::packages::{self, Need, need};
use crate::process::Run;

const TOOLS: &[Need] = &[
    need("nft", "nftables"),
    need("ethtool", "ethtool"),
    need("tc", "iproute2"),
];

pub(crate) fn run(args: &[String]) -> Result<()> {
    packages::install("the lab", lab::TOOLS)?;
    packages::install("the soak", TOOLS)?;
    let nginx = nginx().context("cannot fetch nginx; put it on PATH")?;
    Executables::build(&[])?
        .command("least-lab")?
        .env("NGINX", nginx)
        .arg("soak")
        .args(args)
        .as_root()?
        .run()
}

/// The machine's nginx, or else Debian's package, unpacked in the cache. To install it would start
/// a web server on the machine. The libraries that it needs come with every Debian system.
fn nginx() -> Result<PathBuf> {
    if let Some(installed) = dirs::which("nginx") {
        return Ok(installed);
    }
    let root = dirs::cached("nginx", "root", |root| {
        packages::update_lists()?;
        let scratch = root.with_file_name("download");
        fs::create_dir(&scratch)?;
        Ok(fs::rename(packages::unpack("nginx", &scratch)?, root)?)
    })?;
    Ok(root.join("usr/sbin/nginx"))
}
