//! Build, test and release tasks.

mod archive;
mod arm64;
mod bench;
mod dirs;
mod dist;
mod ebpf;
mod fuzz;
mod lab;
mod live;
mod packages;
mod process;
mod prometheus;
mod remap;
mod soak;
mod suite;
mod vm;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Builds and tests least-bpf. On Debian each task installs what it lacks, and says so.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Watch real transfers over a private lossy link, and compare with what it dropped
    Demo {
        /// Passed on to `least-lab demo`
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Score the figures against what a link really dropped; `-- --help` lists the options
    Accuracy {
        /// Passed on to `least-lab accuracy`
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Check both ends' reports in scenes drawn at random; `-- --help` lists the options
    Soak {
        /// Passed on to `least-lab soak`
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Measure the cost of the release build against its targets; `-- --help` lists the options
    Bench {
        /// Passed on to `least-lab bench`
        #[arg(allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Repeat the papers' experiments in the simulator, beside the published results
    Papers,
    /// Run every check: lints, unit tests, the eBPF build, and live tests on six kernels
    Test {
        /// Run all the live tests in each VM, and not only a short set, and then `services`
        #[arg(long)]
        full: bool,
    },
    /// Fuzz the parsers and the tracker, guided by coverage
    Fuzz {
        /// For how long to fuzz each target
        #[arg(long, value_name = "SECONDS", default_value_t = 60)]
        seconds: u64,
    },
    /// Check the formatting, the licences, and run clippy on the workspace and on the eBPF programs
    Lint,
    /// Run the live tests on this kernel
    Live(live::Options),
    /// Have a real Prometheus scrape the metrics, and test the alert rules
    Prometheus,
    /// Run the live tests, the whole-host ones too, on another kernel under QEMU
    Vm {
        /// 5.10, 6.1, 6.12, newest, arm64-6.1, or an image; DIR/boot/vmlinuz-X takes its modules from DIR/lib/modules/X
        #[arg(long, value_name = "VERSION|PATH")]
        kernel: String,
        #[command(flatten)]
        options: live::Options,
    },
    /// Test names, restarts, the unit and the image in a VM with systemd, podman and containerd
    Services,
    /// Build the static binary, a tarball, a .deb and an image, for this machine and arm64, in target/dist
    Dist {
        /// Then install it in every way, and have each copy measure lossy transfers
        #[arg(long)]
        verify: bool,
    },
    /// Rebuild the committed eBPF object from its sources
    BuildEbpf {
        /// Build nothing; fail if the committed object is stale or holds a build path
        #[arg(long)]
        check: bool,
    },
}

fn run(task: Task) -> Result<()> {
    match task {
        Task::Demo { args } => lab::run("demo", &args),
        Task::Accuracy { args } => {
            if args
                .iter()
                .any(|arg| arg == "--capture" || arg == "--compare")
            {
                packages::install("captures", &[packages::need("tcpdump", "tcpdump")])?;
            }
            packages::install("the veth set", &[packages::need("nft", "nftables")])?;
            lab::run("accuracy", &args)
        }
        Task::Soak { args } => soak::run(&args),
        Task::Bench { args } => bench::run(&args),
        Task::Papers => lab::papers(),
        Task::Test { full } => suite::run(full),
        Task::Fuzz { seconds } => fuzz::run(seconds),
        Task::Lint => suite::lint(),
        Task::Live(options) => live::run(&options),
        Task::Prometheus => prometheus::run(),
        Task::Vm { kernel, options } => vm::run(&kernel, &options),
        Task::Services => vm::services::run(),
        Task::Dist { verify: false } => dist::build().map(drop),
        Task::Dist { verify: true } => dist::verify(),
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
