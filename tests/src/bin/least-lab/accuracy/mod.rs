//! Scores the live binary's figures against what the link really dropped.

mod both_ends;
mod case;
mod causes;
mod delays;
mod outcome;
mod plot;
mod scenario;
mod score;
mod tables;
mod targets;
mod transfer;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::parallel::in_parallel;
use case::Selection;
use outcome::Outcome;
use scenario::Set;

/// A transfer mostly waits, so a core can carry several.
const JOBS_PER_CORE: usize = 3;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    selection: Selection,
    /// Transfers for each path, congestion control and receiver [default: 1 to 4, by the set]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// Repeat the links' random choices of an earlier run [default: a fresh one]
    #[arg(long)]
    seed: Option<u64>,
    /// Labs to run at once [default: 3 for each core]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Score `least-bpf read` on tcpdump's capture at the watched end, in place of the watch
    #[arg(long)]
    capture: bool,
    /// Also record and capture each transfer over the link at both ends, and score `least-bpf compare`
    #[arg(long)]
    compare: bool,
    /// Have another least-bpf binary watch the same transfers over the link, and score it too
    #[arg(long, value_name = "BINARY")]
    baseline: Option<PathBuf>,
    /// Draw the distribution of the errors on the ten paths
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Save each transfer's recording (NAME.least), packet log (NAME.log) and truth (NAME.json)
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// Run no transfer: score today's binary on the recordings that --keep saved
    #[arg(long, value_name = "DIR", conflicts_with_all = ["keep", "seed", "rounds", "baseline"])]
    rescore: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let jobs = match options.jobs {
        Some(jobs) => jobs.get(),
        None => thread::available_parallelism()?.get() * JOBS_PER_CORE,
    };
    let outcomes = measure(options, options.keep.as_deref(), jobs)?;
    let samples: Vec<_> = outcomes.iter().filter_map(Outcome::sample).collect();
    let mut checks = Vec::new();
    for &set in Set::value_variants() {
        let mut own = samples.clone();
        own.retain(|sample| sample.case.set() == set);
        if !own.is_empty() {
            tables::print(set, &own);
            causes::print(&own);
            both_ends::print(&own);
            if set == Set::Delays {
                delays::print(&own);
            }
            checks.extend(targets::check(set, &own));
        }
    }
    checks.extend(targets::check_both_ends(&samples));
    tables::print_checks(&checks);
    let faulty = tables::print_problems(&outcomes);
    if let Some(file) = &options.svg {
        let mut paths = samples.clone();
        paths.retain(|sample| sample.case.set() == Set::Paths);
        fs::write(file, plot::draw(&paths))
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    let missed = checks.iter().filter(|check| !check.met).count();
    ensure!(!samples.is_empty(), "no transfer could be scored");
    ensure!(
        missed + faulty == 0,
        "targets missed: {missed}; transfers that failed or were miscounted: {faulty}"
    );
    Ok(())
}

fn measure(options: &Options, keep: Option<&Path>, jobs: usize) -> Result<Vec<Outcome>> {
    if let Some(directory) = &options.rescore {
        let mut kept = transfer::load(directory)?;
        kept.retain(|kept| options.selection.admits(&kept.case));
        ensure!(
            !kept.is_empty(),
            "{} holds no such transfers; make them with --keep",
            directory.display()
        );
        println!("{} recordings from {}.", kept.len(), directory.display());
        return Ok(in_parallel(&kept, jobs, |kept| {
            kept.replay(directory, options.capture)
        }));
    }
    if let Some(directory) = keep {
        fs::create_dir_all(directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
    }
    let seed = options.seed.unwrap_or_else(|| rand::random::<u32>().into());
    let cases = options.selection.cases(options.rounds, seed)?;
    println!("{} transfers, {jobs} at once, --seed {seed}.", cases.len());
    let observers = transfer::Observers {
        keep,
        capture: options.capture,
        compare: options.compare,
        baseline: options.baseline.as_deref(),
    };
    let done = AtomicUsize::new(0);
    Ok(in_parallel(&cases, jobs, |(case, scenario)| {
        let outcome = transfer::run(case, scenario, observers);
        let done = done.fetch_add(1, Ordering::Relaxed) + 1;
        eprintln!("[{done}/{}] {outcome}", cases.len());
        outcome
    }))
}
