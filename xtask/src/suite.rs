//! `cargo xtask test`: every check in turn.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::packages::{self, need};
use crate::process::{self, Run, cargo};
use crate::{dirs, ebpf, fuzz, lab, live, prometheus, soak, vm};

const DEADLINE: Duration = Duration::from_mins(30);

/// Runs all steps, also after one has failed, so that one run shows everything that is wrong.
/// `is_full` has every VM run all the live tests.
pub(crate) fn run(is_full: bool) -> Result<()> {
    let all = live::Options::default();
    let mut steps = lints();
    steps.extend([
        step("eBPF build from source", || ebpf::build().map(drop)),
        step("committed eBPF object", ebpf::check_committed),
        step("unit and property tests", unprivileged_tests),
        step("fuzzing", fuzz::briefly),
        step("live tests on this kernel", || live::run(&all)),
        step("soak on this kernel", || soak::run(&["--ci".to_owned()])),
        step("Prometheus on this kernel", prometheus::run),
    ]);
    // One at a time: beside a second one, a host with two cores has gone down.
    for version in vm::debian_versions() {
        let options = match (is_full, version) {
            (false, _) => live::Options::only(live::SHORT_SET),
            (true, vm::ARM64) => live::Options::without_experiments(),
            (true, _) => live::Options::default(),
        };
        steps.push(step(&format!("live tests on {version}"), || {
            vm::run(version, &options)
        }));
    }
    steps.extend(is_full.then(|| step("systemd, podman and containerd", vm::services::run)));
    sum_up(&steps)
}

/// Runs the first steps only.
pub(crate) fn lint() -> Result<()> {
    sum_up(&lints())
}

fn lints() -> Vec<Step> {
    vec![
        step("formatting", formatting),
        step("clippy", clippy),
        step("clippy on the eBPF programs", ebpf::lint),
        step("licences and bans", licences),
        step("public API against the release", public_api),
    ]
}

/// Prints a line for each step, and fails if any has.
pub(crate) fn sum_up(steps: &[Step]) -> Result<()> {
    eprintln!("\nxtask: summary");
    for step in steps {
        eprintln!("{}", step.summary);
    }
    let failed = steps.iter().filter(|step| !step.passed).count();
    ensure!(failed == 0, "{failed} of {} steps failed", steps.len());
    Ok(())
}

pub(crate) struct Step {
    passed: bool,
    summary: String,
}

pub(crate) fn step(name: &str, check: impl FnOnce() -> Result<()>) -> Step {
    eprintln!("\nxtask: {name}");
    let started = Instant::now();
    let result = check();
    let seconds = started.elapsed().as_secs();
    let summary = match &result {
        Ok(()) => format!("  ok     {seconds:4} s  {name}"),
        Err(error) => {
            eprintln!("xtask: error: {error:#}");
            format!("  FAILED {seconds:4} s  {name}: {error:#}")
        }
    };
    Step {
        passed: result.is_ok(),
        summary,
    }
}

fn formatting() -> Result<()> {
    install_component("fmt", "rustfmt", need("cargo-fmt", "rustfmt-web"))?;
    cargo()
        .args(["fmt", "--all", "--check"])
        .within(DEADLINE)
        .run()
}

fn clippy() -> Result<()> {
    install_component("clippy", "clippy", need("cargo-clippy", "rust-web-clippy"))?;
    let args = ["clippy", "--workspace", "--all-targets", "--", "-Dwarnings"];
    cargo().args(args).within(DEADLINE).run()
}

fn public_api() -> Result<()> {
    let args = ["run", "--quiet", "--package=least-api"];
    cargo().args(args).within(DEADLINE).run()
}

/// Holds the dependencies to `deny.toml`.
fn licences() -> Result<()> {
    let deny = match (dirs::which("cargo-deny"), dirs::which("micromamba")) {
        (Some(deny), _) => deny,
        // conda-forge's build saves three minutes.
        (None, Some(micromamba)) => dirs::cached("conda", "cargo-deny", |prefix| {
            let mut create = Command::new(micromamba);
            create.args([
                "create",
                "--yes",
                "--quiet",
                "--channel=conda-forge",
                "cargo-deny",
                "--prefix",
            ]);
            create.arg(prefix).run()
        })?
        .join("bin/cargo-deny"),
        (None, None) => packages::cargo_install("cargo-deny", "0.18.9", |_| Ok(()))?,
    };
    let mut command = Command::new(deny);
    command
        .args(["check", "licenses", "bans", "sources"])
        .current_dir(dirs::workspace());
    command.within(DEADLINE).run()
}

fn install_component(subcommand: &str, component: &str, debian: packages::Need) -> Result<()> {
    if cargo().args([subcommand, "--version"]).succeeds() {
        Ok(())
    } else if dirs::which("rustup").is_some() {
        eprintln!("xtask: installing with rustup: {component}");
        Command::new("rustup")
            .args(["component", "add", component])
            .run()
    } else {
        packages::install("the lints", &[debian])
    }
}

/// Every test but the live ones. Cargo cannot leave one target out, so the others are named.
fn unprivileged_tests() -> Result<()> {
    let metadata = process::metadata(&["--no-deps"])?;
    let packages = metadata["packages"]
        .as_array()
        .context("cargo lists no packages")?;
    let integration = packages
        .iter()
        .filter_map(|package| package["targets"].as_array())
        .flatten()
        .filter(|target| target["kind"][0] == "test" && target["name"] != live::TARGET)
        .filter(|target| target["name"] != prometheus::TARGET)
        .filter_map(|target| Some(format!("--test={}", target["name"].as_str()?)));
    let targets = ["--lib".into(), "--bins".into()]
        .into_iter()
        .chain(integration)
        .collect();

    for targets in [targets, vec!["--doc".to_owned()]] {
        let mut tests = cargo();
        tests
            .args(["test", "--no-fail-fast"])
            .args(lab::BUILD)
            .args(targets);
        tests.within(DEADLINE).run()?;
    }
    Ok(())
}
