//! Coverage-guided fuzzing, with libFuzzer on stable Rust.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::dirs;
use crate::lab::{self, Executables};
use crate::packages::{self, need};
use crate::process::{self, Run};

/// The targets in `least-user/src/fuzz.rs`.
const TARGETS: [&str; 5] = ["capture", "recording", "tracker", "btf", "values"];

/// What cargo-fuzz passes, less the sanitizer, which needs a nightly compiler. The code under test
/// has no `unsafe`, so a fault shows as a panic, a hang or a growth in memory.
const COVERAGE: [&str; 5] = [
    "-Cpasses=sancov-module",
    "-Cllvm-args=-sanitizer-coverage-level=3",
    "-Cllvm-args=-sanitizer-coverage-inline-8bit-counters",
    "-Cllvm-args=-sanitizer-coverage-pc-table",
    "-Cllvm-args=-sanitizer-coverage-trace-compares",
];

/// Goes on from the inputs that earlier runs have found.
pub(crate) fn run(seconds: u64) -> Result<()> {
    fuzz(
        &dirs::cache("fuzz")?,
        &[format!("-max_total_time={seconds}")],
        Duration::from_secs(seconds + 600),
    )
}

/// The same inputs on every run.
pub(crate) fn briefly() -> Result<()> {
    let options = ["-seed=1", "-runs=20000", "-verbosity=0"].map(String::from);
    fuzz(
        tempfile::tempdir()?.path(),
        &options,
        Duration::from_mins(10),
    )
}

fn fuzz(corpus: &Path, options: &[String], deadline: Duration) -> Result<()> {
    packages::install("libFuzzer", &[need("c++", "g++")])?;
    // Only our own crates are instrumented, so the others are shared with the tests' build.
    let wrapper = dirs::cache("fuzz")?.join("rustc-with-coverage");
    let script = format!(
        "#!/bin/sh\nexec \"$@\" -Copt-level=1 {}\n",
        COVERAGE.join(" ")
    );
    if fs::read_to_string(&wrapper).ok().as_ref() != Some(&script) {
        fs::write(&wrapper, script)?;
        fs::set_permissions(&wrapper, Permissions::from_mode(0o755))?;
    }
    let mut cargo = process::cargo();
    cargo
        .arg("build")
        .args(lab::BUILD)
        .args(["--features=least-fuzz/engine", "--bin=least-fuzz"]);
    let built = Executables::built_by(cargo.env("RUSTC_WORKSPACE_WRAPPER", wrapper))?;
    for target in TARGETS {
        let dir = corpus.join(target);
        fs::create_dir_all(&dir)?;
        eprintln!("xtask: fuzzing {target}");
        Command::new(built.path("least-fuzz")?)
            .env("LEAST_FUZZ", target)
            .args(["-max_len=8192", "-timeout=20", "-rss_limit_mb=1024"])
            .arg(format!(
                "-artifact_prefix={}/",
                dirs::cache("fuzz")?.display()
            ))
            .args(options)
            .arg(&dir)
            .within(deadline)
            .run()?;
    }
    Ok(())
}
