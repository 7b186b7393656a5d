//! `cargo xtask test`: every check in turn.

use std::panic::resume_unwind;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::packages::{self, need};
use crate::process::{self, Run, cargo};
use crate::{dirs, ebpf, lab, live, prometheus, vm};

const DEADLINE: Duration = Duration::from_mins(30);

/// Runs all steps, also after one has failed, so that one run shows everything that is wrong.
pub(crate) fn run() -> Result<()> {
    let all = live::Options::default();
    let mut steps = lints();
    steps.extend([
        step("eBPF build from source", || ebpf::build().map(drop)),
        step("committed eBPF object", ebpf::check_committed),
        step("unit and property tests", unprivileged_tests),
        step("live tests on this kernel", || live::run(&all)),
        step("Prometheus on this kernel", prometheus::run),
    ]);
    steps.extend(in_vms(&all));
    sum_up(&steps)
}

/// A VM runs one test at a time and keeps about one core busy, so they all run side by side.
fn in_vms(options: &live::Options) -> Vec<Step> {
    let prepare = |version| (version, vm::Machine::prepare(version, options));
    let machines = vm::debian_versions().map(prepare);
    thread::scope(|scope| {
        let start = |(version, machine): (&str, Result<vm::Machine>)| {
            let name = format!("live tests on {version}");
            scope.spawn(move || step(&name, || machine?.run_quietly()))
        };
        let runs: Vec<_> = machines.into_iter().map(start).collect();
        let ended = runs.into_iter().map(|run| run.join());
        ended
            .map(|step| step.unwrap_or_else(|panic| resume_unwind(panic)))
            .collect()
    })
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
