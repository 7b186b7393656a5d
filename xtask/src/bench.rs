//! Measuring the release build.

use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::lab;
use crate::packages::{self, Need, need};
use crate::process::{self, Run};

const TOOLS: &[Need] = &[
    need("ip", "iproute2"),
    need("nft", "nftables"),
    need("tcpdump", "tcpdump"),
    need("bpftrace", "bpftrace"),
    need("tcptrace", "tcptrace"),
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
    let metadata = process::metadata(&["--no-deps"])?;
    let release = process::target_directory(&metadata)?.join("release");
    Command::new(release.join("least-lab"))
        .env("LEAST_BPF", release.join("least-bpf"))
        .arg("bench")
        .args(args)
        .as_root()?
        .run()
}
