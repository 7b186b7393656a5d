//! Experiments that run the real `least-bpf` in the lab.

mod accuracy;
mod bench;
mod parallel;
mod soak;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use least_tests::demo;

/// Keeps the whole demo short on a very slow machine.
const DEMO_TRANSFER_LIMIT: Duration = Duration::from_secs(4);

/// Runs least-bpf on real TCP over a private link that knows what it dropped. Needs root.
#[derive(Parser)]
#[command(name = "least-lab")]
enum Experiment {
    /// Show least-bpf's report beside the link's true count
    Demo {
        /// Decides which packets the link drops and delays
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// Score the figures against the link, over many paths and kinds of receiver
    Accuracy(accuracy::Options),
    /// Check both ends' reports against the truth, in scenes drawn at random
    Soak(soak::Options),
    /// Measure what least-bpf costs, beside no tool, tcpdump and bpftrace
    Bench(bench::Options),
}

fn main() -> ExitCode {
    let outcome = match Experiment::parse() {
        Experiment::Demo { seed } => demo::run(seed, DEMO_TRANSFER_LIMIT).map(drop),
        Experiment::Accuracy(options) => accuracy::run(&options),
        Experiment::Soak(options) => soak::run(&options),
        Experiment::Bench(options) => bench::run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("least-lab: {error:#}");
            ExitCode::FAILURE
        }
    }
}
