//! Building for arm64 on x86-64, and the programs that an arm64 VM needs.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::archive::Archive;
use crate::dirs;
use crate::packages::{self, Need, need};
use crate::process::{self, Run};

pub(crate) const TRIPLE: &str = "aarch64-unknown-linux-gnu";
const LINKER: &str = "aarch64-linux-gnu-gcc";
const TOOLS: &[Need] = &[
    need(LINKER, "gcc-aarch64-linux-gnu"),
    need("/usr/aarch64-linux-gnu/lib/libc.a", "libc6-dev-arm64-cross"),
];
const DEBIAN_RUST: &[Need] = &[
    need("/usr/share/doc/rustc-web/copyright", "rustc-web"),
    need("/usr/share/doc/cargo-web/copyright", "cargo-web"),
];

/// A cargo that can build for [`TRIPLE`], and the flags that its rustc needs for that.
///
/// It is the usual one if that has the standard library, as after `rustup target add`. Otherwise it
/// is Debian's, with the library of the same build.
pub(crate) fn cargo() -> Result<(Command, Vec<String>)> {
    packages::install("the arm64 build", TOOLS)?;
    let mut flags = vec![format!("-Clinker={LINKER}")];
    let library = Command::new("rustc")
        .args(["--print=target-libdir", "--target", TRIPLE])
        .read()?;
    if Path::new(library.trim()).is_dir() {
        return Ok((process::cargo(), flags));
    }
    packages::install("the arm64 build", DEBIAN_RUST)?;
    let version = Command::new("dpkg-query")
        .args(["--show", "--showformat=${Version}", "rustc-web"])
        .read()?;
    let root = dirs::cached("arm64", &format!("std-{version}"), |root| {
        let archive = Archive::open("bookworm", "arm64")?;
        let mut all = archive.closure(&["libstd-rust-web-dev"])?;
        all.retain(|package| package.starts_with("libstd-rust-web"));
        archive.unpack(
            &Vec::from_iter(all.iter().map(|package| format!("{package}={version}"))),
            root,
        )
    })
    .context(
        "no arm64 standard library; run `apt-get install rustc-web`, or `rustup target add` it",
    )?;
    flags.push(format!("--sysroot={}", root.join("usr").display()));
    let mut command = Command::new("/usr/bin/cargo");
    command
        .current_dir(dirs::workspace())
        .env("RUSTC", "/usr/bin/rustc");
    // Under `cargo run`, this leads to the toolchain that built this task.
    command.env_remove("LD_LIBRARY_PATH");
    Ok((command, flags))
}

/// Where to build with it. Another compiler would keep rebuilding what both share.
pub(crate) fn target_dir() -> Result<PathBuf> {
    Ok(process::target_directory(&process::metadata(&["--no-deps"])?)?.join("arm64"))
}

/// A root that holds these packages and their libraries.
pub(crate) fn userland(packages: &[&str]) -> Result<PathBuf> {
    dirs::cached("arm64", &packages.join("+"), |root| {
        let archive = Archive::open("bookworm", "arm64")?;
        let mut all = archive.closure(packages)?;
        all.retain(|package| {
            package.starts_with("lib")
                || package == "zlib1g"
                || packages.contains(&package.as_str())
        });
        archive.unpack(&all, root)
    })
}
