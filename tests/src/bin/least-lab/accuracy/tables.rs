//! Prints the scores as Markdown.

use std::cmp::Reverse;

use super::outcome::{Ending, Outcome, Sample};
use super::scenario::{Scenario, Set, value_name};
use super::score::{Figure, RangeScore, Share};
use super::targets::{Check, by_receiver};

const WORST: usize = 10;

type Group<'a> = (String, Vec<Sample<'a>>);

pub(super) fn print(set: Set, samples: &[Sample]) {
    let receivers: Vec<_> = (by_receiver(samples).into_iter())
        .map(|(kind, samples)| (value_name(kind), samples))
        .collect();
    println!(
        "\n# Set {}\n\n\
         A cell is: transfers exact / within 10% / summed absolute error over summed true loss.\n\
         `ss` is retrans - dsack_dups. The range's width is summed, over summed retransmissions.",
        set.name()
    );
    let figures = Figure::all_in(samples);
    scores("All paths", "receiver", &figures, &receivers);
    for (name, samples) in &receivers {
        scores(
            &format!("Receiver {name}"),
            "path",
            &figures,
            &by_path(samples),
        );
    }
    if set == Set::Paths {
        lost_retransmits(&receivers);
        timeouts(&by_path(samples));
    }
    worst(&figures, samples);
}

pub(super) fn print_checks(checks: &[Check]) {
    let rows = checks.iter().map(|check| {
        let verdict = if check.met { "pass" } else { "MISS" };
        let (row, target) = (check.row.clone(), check.target.clone());
        vec![row, target, check.measured.to_string(), verdict.into()]
    });
    let header = ["set and receiver", "target", "measured", "result"];
    table("Targets", &header, rows);
}

/// Accounts for every transfer, and returns how many failed or were miscounted.
pub(super) fn print_problems(outcomes: &[Outcome]) -> usize {
    let count = |ending| outcomes.iter().filter(|o| o.ending() == ending).count();
    println!(
        "\n## Transfers\n\n\
         {} complete, {} died, {} cut short and scored, {} cut short and not scored, {} failed.\n",
        count(Some(Ending::Complete)),
        count(Some(Ending::Died)),
        count(Some(Ending::CutShort)),
        count(Some(Ending::Unsettled)),
        count(None)
    );
    for outcome in outcomes.iter().filter(|o| !o.remarks().is_empty()) {
        println!("- {outcome}");
    }
    outcomes.iter().filter(|o| o.is_faulty()).count()
}

/// In the order of the scenario tables. A kept scenario that has left them comes first.
fn by_path<'a>(samples: &[Sample<'a>]) -> Vec<Group<'a>> {
    let known = Scenario::all();
    let mut samples = samples.to_vec();
    samples.sort_by_key(|sample| {
        let name = &sample.case.scenario;
        (known.iter().position(|known| known.name == *name), name)
    });
    (samples.chunk_by(|a, b| a.case.scenario == b.case.scenario))
        .map(|group| (group[0].case.scenario.clone(), group.to_vec()))
        .collect()
}

fn scores(title: &str, key: &str, figures: &[Figure], groups: &[Group]) {
    let mut header = vec![key, "transfers", "dropped"];
    header.extend(figures.iter().map(|figure| figure.name()));
    header.extend(["range holds", "range width"]);
    let rows = groups.iter().map(|(name, samples)| {
        let dropped: u64 = samples.iter().map(|sample| sample.truth.dropped).sum();
        let mut row = vec![name.clone(), samples.len().to_string(), dropped.to_string()];
        row.extend(figures.iter().map(|figure| {
            let score = figure.score(samples);
            format!("{:.0} / {:.0} / {}", score.exact, score.close, score.error)
        }));
        let range = RangeScore::of(samples);
        row.extend([range.holds.to_string(), range.width.to_string()]);
        row
    });
    table(title, &header, rows);
}

fn lost_retransmits(receivers: &[Group]) {
    let rows = receivers.iter().filter_map(|(name, samples)| {
        let (mut share, mut error) = (Share::default(), 0);
        for sample in samples {
            let said = sample.estimate.lost_retransmits?;
            share.add(said, sample.truth.dropped_retransmissions);
            error += said.abs_diff(sample.truth.dropped_retransmissions);
        }
        let mut row = vec![name.clone()];
        row.extend([share.whole, share.part, error].map(|count| count.to_string()));
        Some(row)
    });
    let header = ["receiver", "dropped", "lost_retransmits", "summed error"];
    table("Lost retransmissions", &header, rows);
}

fn timeouts(paths: &[Group]) {
    let rows = paths.iter().filter_map(|(name, samples)| {
        let mut share = Share::default();
        for sample in samples {
            let timeouts = sample.estimate.timeouts?;
            share.add(timeouts.spurious?, timeouts.total);
        }
        let total = share.whole.to_string();
        Some(vec![name.clone(), total, share.to_string()])
    });
    table("Timeouts", &["path", "timeouts", "spurious"], rows);
}

fn worst(figures: &[Figure], samples: &[Sample]) {
    let error = |sample: &Sample| sample.estimate.lost.abs_diff(sample.truth.dropped);
    let mut misses: Vec<_> = samples.iter().filter(|sample| error(sample) > 0).collect();
    misses.sort_by_key(|sample| Reverse(error(sample)));
    let mut header = vec!["transfer", "dropped"];
    header.extend(figures.iter().map(|figure| figure.name()));
    header.push("range");
    let rows = misses.into_iter().take(WORST).map(|sample| {
        let mut row = vec![sample.case.to_string(), sample.truth.dropped.to_string()];
        row.extend(figures.iter().map(|figure| figure.of(sample).to_string()));
        let (min, max) = (sample.estimate.lost_min, sample.estimate.lost_max);
        row.push(format!("{min}..{max}"));
        row
    });
    table("Worst transfers, by absolute error", &header, rows);
}

/// Pads the cells, so that the table also reads well in a terminal.
pub(super) fn table(title: &str, header: &[&str], rows: impl Iterator<Item = Vec<String>>) {
    println!("\n## {title}\n");
    let mut lines = vec![header.iter().map(|&name| name.to_owned()).collect()];
    lines.extend(rows);
    if lines.len() == 1 {
        return println!("Nothing to show.");
    }
    let widths: Vec<_> = (0..header.len())
        .map(|column| {
            lines
                .iter()
                .map(|line| line[column].len())
                .fold(0, usize::max)
        })
        .collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    for line in lines {
        let cells: Vec<_> = (line.iter().zip(&widths))
            .map(|(cell, &width)| format!("{cell:width$}"))
            .collect();
        println!("| {} |", cells.join(" | "));
    }
}
