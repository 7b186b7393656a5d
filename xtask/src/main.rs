//! Build, test and release tasks.

mod dirs;
mod ebpf;
mod packages;
mod process;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Builds and tests least-bpf. On Debian each task installs what it lacks, and says so.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Rebuild the committed eBPF object from its sources
    BuildEbpf {
        /// Build nothing; fail if the committed object is stale or holds a build path
        #[arg(long)]
        check: bool,
    },
}

fn run(task: Task) -> Result<()> {
    match task {
        Task::BuildEbpf { check: false } => ebpf::update_committed(),
        Task::BuildEbpf { check: true } => ebpf::check_committed(),
    }
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
