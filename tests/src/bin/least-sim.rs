//! Runs the simulator from the command line.

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::Parser;
use least_tests::sim::grid::Case;
use least_tests::sim::{Score, papers};

/// Simulated TCP senders, watched by the real estimators. Needs no privileges.
#[derive(Parser)]
#[command(name = "least-sim")]
enum Task {
    /// Repeat the papers' experiments, and print each result beside the published one
    Papers {
        /// Draw the SACK+ paper's model against the simulator
        #[arg(long, value_name = "FILE")]
        svg: Option<std::path::PathBuf>,
    },
    /// List the transfers of the grid where `lost` is further off than `lost_paper`, the range
    /// misses the truth, or a timeout is misjudged
    Faults,
    /// Print every packet and verdict of one transfer of the grid
    Show {
        /// As `faults` names it, such as sack1/dsack/mobile/17
        case: String,
    },
}

fn faults(out: &mut dyn Write) -> io::Result<()> {
    for case in Case::all() {
        let outcome = case.setup().run();
        let (score, figures) = (Score::of(&outcome), &outcome.figures);
        if score.lost.error > score.lost_paper.error || score.outside + score.misjudged > 0 {
            writeln!(
                out,
                "{case} dropped {} lost_paper {} lost {} range {} {} misjudged {:?}",
                score.dropped,
                figures.lost_paper,
                figures.lost,
                figures.lost_min,
                figures.lost_max,
                outcome.misjudged_timeouts(),
            )?;
        }
    }
    Ok(())
}

fn show(out: &mut dyn Write, name: &str) -> Result<()> {
    let case = Case::all()
        .find(|case| case.to_string() == name)
        .with_context(|| format!("no case {name:?}; name one like sack1/dsack/mobile/17"))?;
    let outcome = case.setup().run();
    write!(out, "{}", outcome.log)?;
    for judged in &outcome.judged {
        writeln!(out, "{:9.3} ms {:?}", judged.at as f64 / 1e6, judged.what)?;
    }
    Ok(writeln!(out, "{:?}\n{:?}", outcome.truth, outcome.figures)?)
}

fn main() -> Result<()> {
    let out = &mut io::stdout().lock();
    match Task::parse() {
        Task::Papers { svg } => {
            papers::report(out)?;
            Ok(svg.map_or(Ok(()), |file| {
                std::fs::write(file, papers::recovery_plot::draw())
            })?)
        }
        Task::Faults => Ok(faults(out)?),
        Task::Show { case } => show(out, &case),
    }
}
