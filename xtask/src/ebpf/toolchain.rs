//! A compiler that can build `core` for BPF, and a linker on the same LLVM.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::dirs;
use crate::packages::{self, Need, need};

const LINKER_FEATURE: &str = "llvm-22";
const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";
const DEBIAN: &[Need] = &[
    need("/usr/share/doc/rustc-web/copyright", "rustc-web"),
    need("/usr/share/doc/cargo-web/copyright", "cargo-web"),
    need("/usr/bin/cargo-clippy", "rust-web-clippy"),
    need(
        "/usr/lib/rustlib/src/rust/library/Cargo.toml",
        "rust-web-src",
    ),
    need("/usr/lib/llvm-22/bin/llvm-objcopy", "llvm-22"),
    need("/usr/lib/llvm-22/lib/libLLVMCore.a", "llvm-22-dev"),
];

/// The tools that build the eBPF object.
pub(super) struct Toolchain {
    sysroot: PathBuf,
    linker: PathBuf,
    pub(super) objcopy: PathBuf,
}

impl Toolchain {
    /// rustup's nightly where it is complete; otherwise Debian's set, installed if need be.
    pub(super) fn get() -> Result<Self> {
        match Self::nightly() {
            Some(toolchain) => Ok(toolchain),
            None => Self::debian().context(
                "no eBPF toolchain; off Debian 12, run `rustup toolchain install nightly \
                 -c rust-src -c clippy` and put bpf-linker on PATH",
            ),
        }
    }

    fn nightly() -> Option<Self> {
        let linker = dirs::which("bpf-linker")?;
        let print = |what| {
            let mut rustc = Command::new("rustup");
            rustc.args(["run", "nightly", "rustc", "--print", what]);
            let output = rustc
                .output()
                .ok()
                .filter(|output| output.status.success())?;
            Some(PathBuf::from(String::from_utf8(output.stdout).ok()?.trim()))
        };
        let toolchain = Self {
            sysroot: print("sysroot")?,
            linker,
            objcopy: print("target-libdir")?.with_file_name("bin/rust-objcopy"),
        };
        (toolchain.rust_src().is_dir() && toolchain.objcopy.is_file()).then_some(toolchain)
    }

    fn debian() -> Result<Self> {
        packages::install("the eBPF toolchain", DEBIAN)?;
        let linker = packages::cargo_install("bpf-linker", "0.13.0", |install| {
            install.args(["--no-default-features", "--features", LINKER_FEATURE]);
            install.env("PATH", path_with(Path::new(LLVM_BIN))?);
            Ok(())
        })?;
        Ok(Self {
            sysroot: "/usr".into(),
            linker,
            objcopy: Path::new(LLVM_BIN).join("llvm-objcopy"),
        })
    }

    /// The sources of the standard library.
    pub(super) fn rust_src(&self) -> PathBuf {
        self.sysroot.join("lib/rustlib/src/rust")
    }

    /// This toolchain's cargo, with unstable features on. `clippy` is a program of its own,
    /// because cargo would prefer rustup's to the one beside it.
    pub(super) fn cargo(&self, subcommand: &str) -> Result<Command> {
        let bin = self.sysroot.join("bin");
        let program = if subcommand == "clippy" {
            "cargo-clippy"
        } else {
            "cargo"
        };
        let mut command = Command::new(bin.join(program));
        command
            .arg(subcommand)
            .current_dir(dirs::workspace())
            .env("CARGO", bin.join("cargo"))
            .env("RUSTC", bin.join("rustc"))
            .env("RUSTC_BOOTSTRAP", "1")
            // Under `cargo run`, these lead to the toolchain that built this task.
            .env_remove("LD_LIBRARY_PATH")
            .env_remove("RUSTUP_HOME")
            .env_remove("RUSTUP_TOOLCHAIN");
        if let Some(dir) = self.linker.parent() {
            command.env("PATH", path_with(dir)?);
        }
        Ok(command)
    }
}

fn path_with(first: &Path) -> Result<std::ffi::OsString> {
    Ok(env::join_paths(
        [first.to_owned()].into_iter().chain(dirs::search_path()),
    )?)
}
