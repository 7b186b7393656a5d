//! Installs a release in each way that the manual names, and has each copy measure real loss.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{CRATE, NAME, VERSION, open_to_all, rustc_prints};
use crate::lab::{self, Executables};
use crate::packages::{self, need};
use crate::process::{Run, cargo};
use crate::suite::{step, sum_up};
use crate::{dirs, live, vm};

/// Lost segments, needless copies, and a command under sudo, each held to the link's log.
const TESTS: &[&str] = &["loss::burst", "needless::", "command::"];
const DEADLINE: Duration = Duration::from_mins(30);
/// The crates to publish, each with the licence that it has beside MIT. The last needs the others.
const CRATES: [(&str, &str); 3] = [
    ("least-core", "LICENSE-APACHE"),
    ("least-ebpf", "LICENSE-GPL"),
    (CRATE, "LICENSE-APACHE"),
];

/// What stable Rust and the chosen tests call, besides the lab's tools.
const SYSTEM_TOOLS: [&str; 6] = ["as", "cc", "git", "id", "ld", "true"];

pub(crate) fn run() -> Result<()> {
    packages::install("the installation from git", &[need("git", "git")])?;
    let mut status = Command::new("git");
    status
        .args(["status", "--porcelain"])
        .current_dir(dirs::workspace());
    ensure!(
        status.read()?.is_empty(),
        "the checkout has changes that an installation from git would miss; commit or stash them"
    );
    let release = super::build()?;
    let scratch = tempfile::tempdir()?;
    let host = Host::new(scratch.path())?;
    let options = live::Options::only(TESTS);
    let mut steps = vec![step("the .deb", || {
        host.measure(&host.install_deb(&release.deb)?)
    })];
    // The arm64 VM runs its own static binary in every `test`.
    for version in vm::debian_versions()
        .into_iter()
        .filter(|&version| version != vm::ARM64)
    {
        steps.push(step(
            &format!("the static binary in a bare VM on {version}"),
            || {
                let executables = || Ok(host.executables.with_tool(&release.binary));
                vm::Machine::holding(version, &options, executables)?.run()
            },
        ));
    }
    steps.extend([
        step("cargo install --git", || {
            host.measure(&host.install_from_git()?)
        }),
        step("the packaged crates", || {
            host.measure(&host.install_crates()?)
        }),
    ]);
    sum_up(&steps)
}

/// A user's machine: a directory outside the checkout, and a `PATH` with no eBPF toolchain.
struct Host<'a> {
    home: &'a Path,
    /// The only directory on `PATH`.
    bin: PathBuf,
    executables: Executables,
}

impl<'a> Host<'a> {
    fn new(home: &'a Path) -> Result<Self> {
        let executables = live::prepare()?;
        let bin = home.join("path");
        fs::create_dir(&bin)?;
        let sysroot = PathBuf::from(rustc_prints("sysroot")?);
        for name in ["cargo", "rustc"] {
            symlink(sysroot.join("bin").join(name), bin.join(name))?;
        }
        let lab_tools = lab::TOOLS.iter().chain(live::TOOLS).map(|tool| tool.file);
        for name in lab_tools.chain(SYSTEM_TOOLS) {
            let program = dirs::which(name).with_context(|| format!("{name} is not installed"))?;
            symlink(program, bin.join(name))?;
        }
        // One test gives up root, and must still find its tools.
        open_to_all(home)?;
        Ok(Self {
            home,
            bin,
            executables,
        })
    }

    /// Runs `command` here. `PATH` is set last, behind the wrappers that need the real one.
    fn confine(&self, command: &Command) -> Command {
        let mut confined = Command::new("env");
        confined.envs(
            command
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        );
        confined
            .arg(format!("PATH={}", self.bin.display()))
            .arg(command.get_program())
            .args(command.get_args())
            .current_dir(self.home)
            .within(DEADLINE)
    }

    fn measure(&self, tool: &Path) -> Result<()> {
        let mut tests = self.executables.with_tool(tool).command(live::TARGET)?;
        let output = self.confine(tests.args(TESTS)).as_root()?.stream()?;
        let passed = live::passed(&output)?;
        eprintln!("xtask: live tests of {}: {passed} passed", tool.display());
        Ok(())
    }

    /// Installs into a root with a package database of its own.
    fn install_deb(&self, deb: &Path) -> Result<PathBuf> {
        let root = self.home.join("deb");
        fs::create_dir_all(root.join("var/lib/dpkg/updates"))?;
        fs::write(root.join("var/lib/dpkg/status"), "")?;
        Command::new("dpkg")
            .args(["--force-not-root", "--force-bad-path", "--log=/dev/null"])
            .arg(format!("--root={}", root.display()))
            .arg("--install")
            .arg(deb)
            .run()?;
        Ok(root.join("usr/bin").join(NAME))
    }

    fn install_from_git(&self) -> Result<PathBuf> {
        let url = format!("file://{}", dirs::workspace().display());
        self.cargo_install("git", &["--git", &url, CRATE])
    }

    /// The packaged libraries stand in for those that a registry would have.
    fn install_crates(&self) -> Result<PathBuf> {
        cargo()
            .args(["package", "--locked", "--no-verify"])
            .args(CRATES.map(|(name, _)| format!("--package={name}")))
            .arg("--target-dir")
            .arg(self.home)
            .run()?;
        for (name, licence) in CRATES {
            Command::new("tar")
                .args(["-xzf", &format!("package/{name}-{VERSION}.crate")])
                .current_dir(self.home)
                .run()?;
            for file in ["README.md", "LICENSE-MIT", licence] {
                let path = self.home.join(format!("{name}-{VERSION}")).join(file);
                ensure!(path.is_file(), "the crate {name} lacks {file}");
            }
        }
        let [core, ebpf, _] = CRATES
            .map(|(name, _)| format!("--config=patch.crates-io.{name}.path='{name}-{VERSION}'"));
        let source = format!("{CRATE}-{VERSION}");
        // This enters the patch in the packaged lock file, and keeps every other version.
        let mut relock = Command::new("cargo");
        relock.args(["update", "--workspace", &core, &ebpf]);
        relock.arg(format!("--manifest-path={source}/Cargo.toml"));
        self.confine(&relock).run()?;
        self.cargo_install("crates", &["--path", &source, &core, &ebpf])
    }

    fn cargo_install(&self, root: &str, source: &[&str]) -> Result<PathBuf> {
        let mut install = Command::new("cargo");
        install
            .args(["install", "--locked", "--root", root])
            .args(source)
            // A packaged crate loses the workspace's profile. With cargo's default for both
            // installations, they share the build of their dependencies.
            .env("CARGO_PROFILE_RELEASE_LTO", "false")
            .env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "16")
            .env("CARGO_PROFILE_RELEASE_STRIP", "true")
            .env("CARGO_TARGET_DIR", dirs::cache("install")?);
        self.confine(&install).run()?;
        Ok(self.home.join(root).join("bin").join(NAME))
    }
}
