//! The live tests: what they need, how they run on this kernel, and what counts as a pass.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::lab::{self, Executables};
use crate::packages::{self, Need, need};
use crate::process::Run;
use crate::{arm64, dist};

/// The name of the test target.
pub(crate) const TARGET: &str = "live";

/// What the tests call besides [`lab::TOOLS`]. Each is installed here and copied into the VM.
pub(crate) const TOOLS: &[Need] = &[
    need("ethtool", "ethtool"),
    need("nft", "nftables"),
    need("nsenter", "util-linux"),
    need("setpriv", "util-linux"),
    // Busybox's own shell would run its applets in place of the real `ip` and `tc`.
    need("sh", "dash"),
    need("ss", "iproute2"),
    need("tc", "iproute2"),
    need("tmux", "tmux"),
    need("unshare", "util-linux"),
    need("wg", "wireguard-tools"),
];

/// What every VM runs in `test`. Between them these load every program, check the main job in both
/// directions, and show that nothing is harmed or left behind.
pub(crate) const SHORT_SET: &[&str] = &[
    "demo::",
    "findings::a_qdisc",
    "findings::drops_behind",
    "inbound::a_download_names",
    "leftovers::nothing_outlasts_a_kill",
    "misleading::over_veth",
    "nat::",
    "neighbours::no_queued_packet",
];

/// Three times what a VM takes on two cores without KVM.
const DEADLINE_SECONDS: u64 = 1800;

/// Which live tests to run, and for how long.
#[derive(clap::Args)]
pub(crate) struct Options {
    /// Fail if the tests take longer
    #[arg(long, value_name = "SECONDS", default_value_t = DEADLINE_SECONDS)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    deadline: u64,
    /// Filters and options for the test harness
    #[arg(last = true)]
    pub(crate) args: Vec<String>,
}

impl Options {
    /// The tests whose names hold one of `filters`.
    pub(crate) fn only(filters: &[&str]) -> Self {
        Self {
            args: filters.iter().map(|&filter| filter.into()).collect(),
            ..Self::default()
        }
    }

    /// All but those that need the lab's experiments.
    pub(crate) fn without_experiments() -> Self {
        Self::only(&["--skip", "lab::"])
    }

    pub(crate) fn deadline(&self) -> Duration {
        Duration::from_secs(self.deadline)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            deadline: DEADLINE_SECONDS,
            args: Vec::new(),
        }
    }
}

/// Installs the tests' tools, and builds the tests and the programs that they run.
pub(crate) fn prepare() -> Result<Executables> {
    packages::install("the lab", lab::TOOLS)?;
    packages::install("the live tests", TOOLS)?;
    Executables::build(&["--test", TARGET])
}

/// Builds the tests for arm64, around the static binary that a release ships.
pub(crate) fn prepare_arm64() -> Result<Executables> {
    let tool = dist::binary(true)?;
    let (mut cargo, flags) = arm64::cargo()?;
    cargo
        .args([
            "build",
            "--package=least-tests",
            "--no-default-features",
            "--bin=least-peer",
            "--test",
            TARGET,
        ])
        .args(["--target", arm64::TRIPLE, "--target-dir"])
        .arg(arm64::target_dir()?)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(Executables::built_by(&mut cargo)?.with_tool(&tool))
}

/// Runs the live tests on this kernel.
pub(crate) fn run(options: &Options) -> Result<()> {
    let mut tests = prepare()?.command(TARGET)?;
    let output = tests
        .args(&options.args)
        .within(options.deadline())
        .as_root()?
        .stream()?;
    eprintln!(
        "xtask: live tests on this kernel: {} passed",
        passed(&output)?
    );
    Ok(())
}

/// How many tests passed, by the harness's last word. A run of no tests is a failure.
pub(crate) fn passed(output: &str) -> Result<u32> {
    let (_, result) = output
        .rsplit_once("test result: ")
        .context("the tests gave no result")?;
    let counts = result.strip_prefix("ok. ").context("tests failed")?;
    let passed = counts.split(' ').next().unwrap_or_default().parse()?;
    ensure!(passed > 0, "no test ran; check the filter");
    Ok(passed)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = "test result: ok. 12 passed; 0 failed; 3 ignored\n";

    #[test]
    fn only_a_finished_run_of_some_tests_passes() {
        assert_eq!(passed(GOOD).ok(), Some(12));
        assert!(passed("test result: ok. 0 passed; 0 failed; 3 ignored\n").is_err());
        assert!(passed("running 3 tests\ntest one ... ").is_err());
        assert!(passed(&format!("{GOOD}test result: FAILED. 11 passed; 1 failed\n")).is_err());
    }
}
