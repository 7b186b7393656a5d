//! Measuring the release build.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::lab;
use crate::packages::{self, Need, need};
use crate::process::{self, Run};

const TOOLS: &[Need] = &[
    need("ip", "iproute2"),
    need("nft", "nftables"),
    need("tcpdump", "tcpdump"),
    need("bpftrace", "bpftrace"),
    need("tcptrace", "tcptrace"),
    need("tshark", "tshark"),
    need("time", "time"),
];

pub(crate) fn run(args: &[String]) -> Result<()> {
    packages::install("the benchmark", TOOLS)?;
    // Neither gives figures that count, so neither is worth a release build.
    if args.iter().any(|arg| arg == "--quick" || arg == "--help") {
        return lab::run("bench", args);
    }
    // The estimator is timed inside least-lab, so that is a release build too.
    process::cargo()
        .args(["build", "--release", "--workspace"])
        .args(["--bin=least-bpf", "--bin=least-lab"])
        .within(Duration::from_mins(30))
        .run()?;
    let release = target_directory()?.join("release");
    Command::new(release.join("least-lab"))
        .env("LEAST_BPF", release.join("least-bpf"))
        .arg("bench")
        .args(args)
        .as_root()?
        .run()
}

fn target_directory() -> Result<PathBuf> {
    let metadata = process::cargo()
        .args(["metadata", "--format-version=1", "--no-deps"])
        .read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let directory = metadata["target_directory"].as_str();
    Ok(directory.context("cargo names no target directory")?.into())
}
