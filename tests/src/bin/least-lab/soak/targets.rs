//! What a run must reach, and the table that ends it.

use std::collections::BTreeMap;

use least_tests::incident::Verdict;

use super::claims::{Kind, PLAIN_LOSS};
use super::figures::{Direction, Sums};
use super::score::{Outcome, Score};

/// The least share of connections whose range holds the truth.
const LEAST_IN_RANGE: f64 = 0.995;
/// The most summed error, and the least summed `lost_min`, as shares of the true loss.
pub(super) const MOST_ERROR: f64 = 0.02;
const LEAST_PROVEN: f64 = 0.7;
/// The most scenes with a wrong cause, as a share of those that name any.
const MOST_WRONG_CAUSES: f64 = 0.03;
/// The least share of the faults that a watched end can see which a finding names.
const LEAST_NAMED: f64 = 0.9;
/// The least share of scenes whose truth is known. Below it a run shows too little.
const LEAST_SCORED: f64 = 0.95;

pub(super) struct Target {
    name: String,
    wanted: String,
    got: String,
    /// `None` if no scene of the run bears on it.
    is_met: Option<bool>,
}

impl Target {
    pub(super) fn is_missed(&self) -> bool {
        self.is_met == Some(false)
    }

    fn none_of(name: &str, count: usize) -> Self {
        Self {
            name: name.to_owned(),
            wanted: "0".to_owned(),
            got: count.to_string(),
            is_met: Some(count == 0),
        }
    }

    fn at_least(name: String, part: u64, whole: u64, least: f64) -> Self {
        Self {
            name,
            wanted: format!(">= {:.1}%", least * 100.0),
            got: share(part, whole),
            is_met: (whole > 0).then_some(part as f64 >= least * whole as f64),
        }
    }

    fn at_most(name: String, part: u64, whole: u64, most: f64) -> Self {
        Self {
            name,
            wanted: format!("<= {:.1}%", most * 100.0),
            got: share(part, whole),
            is_met: (whole > 0).then_some(part as f64 <= most * whole as f64),
        }
    }
}

fn share(part: u64, whole: u64) -> String {
    match whole {
        0 => format!("{part} of 0"),
        _ => format!(
            "{:.2}%, {part} of {whole}",
            part as f64 * 100.0 / whole as f64
        ),
    }
}

fn scores(outcomes: &[Outcome]) -> impl Iterator<Item = &Score> {
    outcomes.iter().filter_map(Outcome::score)
}

fn verdicts(outcomes: &[Outcome]) -> impl Iterator<Item = &Verdict> {
    outcomes.iter().filter_map(|outcome| match outcome {
        Outcome::Judged(verdict) => Some(verdict),
        _ => None,
    })
}

fn scenes_with(outcomes: &[Outcome], kind: Kind) -> usize {
    let has_it = |score: &&Score| score.wrong_claims.iter().any(|claim| claim.kind == kind);
    scores(outcomes).filter(has_it).count()
}

/// The targets that leave nothing to chance.
pub(super) fn of_claims(outcomes: &[Outcome]) -> Vec<Target> {
    let with = |kind| scenes_with(outcomes, kind);
    let failed = outcomes
        .iter()
        .filter(|it| matches!(it, Outcome::Failed(_)));
    let scored = (scores(outcomes).count() + verdicts(outcomes).count()) as u64;
    let with_absent = verdicts(outcomes).filter(|it| !it.absent.is_empty());
    let all = outcomes.len() as u64;
    vec![
        Target::none_of("scenes that ended in an error", failed.count()),
        Target::at_least("scenes scored".to_owned(), scored, all, LEAST_SCORED),
        Target::none_of(
            "scenes with proven loss where nothing was dropped",
            with(Kind::FalseLoss),
        ),
        Target::none_of(
            "scenes that name something absent",
            with(Kind::NamesAbsent) + with_absent.count(),
        ),
        Target::none_of(
            &format!("scenes with SACK, {PLAIN_LOSS} drops or more, and no `loss`"),
            with(Kind::MissedLoss),
        ),
    ]
}

/// The targets on patterns, and on sums over many connections.
pub(super) fn of_estimates(outcomes: &[Outcome]) -> Vec<Target> {
    let misread = scenes_with(outcomes, Kind::MisreadsPattern);
    let mut targets = vec![
        Target::none_of("scenes with acks_thinned where none were", misread),
        of_causes(outcomes),
        of_named_faults(outcomes),
    ];
    for direction in Direction::BOTH {
        let name = direction.name();
        let all: Sums = scores(outcomes)
            .flat_map(|score| score.comparisons(direction))
            .collect();
        let held: Sums = scores(outcomes)
            .filter(|score| score.is_held_to_accuracy(direction))
            .flat_map(|score| score.comparisons(direction))
            .collect();
        let in_range = format!("{name}: connections whose range holds");
        let error = format!("{name}, Linux with D-SACK: summed error");
        let proven = format!("{name}, Linux with D-SACK: summed lost_min");
        targets.extend([
            Target::at_least(in_range, all.in_range, all.flows, LEAST_IN_RANGE),
            Target::at_most(error, held.error, held.dropped, MOST_ERROR),
            Target::at_least(proven, held.lost_min, held.dropped, LEAST_PROVEN),
        ]);
    }
    targets
}

fn of_causes(outcomes: &[Outcome]) -> Target {
    let naming = scores(outcomes).filter(|it| it.names_a_cause).count()
        + verdicts(outcomes).filter(|it| it.names_a_cause).count();
    let wrong = scenes_with(outcomes, Kind::WrongCause)
        + verdicts(outcomes)
            .filter(|it| !it.wrong_causes.is_empty())
            .count();
    let name = "scenes whose cause is wrong, of those with one".to_owned();
    Target::at_most(name, wrong as u64, naming as u64, MOST_WRONG_CAUSES)
}

fn of_named_faults(outcomes: &[Outcome]) -> Target {
    let losses: Vec<_> = scores(outcomes).flat_map(|score| &score.is_named).collect();
    let mut visible = losses.len() as u64;
    let mut named = losses.into_iter().filter(|&&is_named| is_named).count() as u64;
    for verdict in verdicts(outcomes) {
        visible += verdict.visible;
        named += verdict.visible - verdict.missed.len() as u64;
    }
    let name = "visible faults that a finding names".to_owned();
    Target::at_least(name, named, visible, LEAST_NAMED)
}

pub(super) fn print(targets: &[Target]) {
    println!();
    for target in targets {
        let verdict = match target.is_met {
            Some(true) => "met",
            Some(false) => "MISSED",
            None => "no data",
        };
        let Target {
            name, wanted, got, ..
        } = target;
        println!("{verdict:8}{name:52}{wanted:>9}   {got}");
    }
}

/// Prints the figures that have no target.
pub(super) fn print_remarks(outcomes: &[Outcome]) {
    let clean: Vec<_> = scores(outcomes).filter(|it| it.dropped == 0).collect();
    let has_lost = |score: &Score| Direction::BOTH.iter().any(|&it| score.sums(it).lost > 0);
    let is_cleared = |score: &Score| score.conclusions.iter().all(|it| it == "no_loss");
    println!(
        "\nOf {} scenes with no data dropped, {} gave lost > 0, and {} concluded no_loss at every end.",
        clean.len(),
        clean.iter().filter(|score| has_lost(score)).count(),
        clean.iter().filter(|score| is_cleared(score)).count(),
    );
    for direction in Direction::BOTH {
        let comparisons = scores(outcomes).flat_map(|score| score.comparisons(direction));
        let lossy: Sums = comparisons.filter(|it| it.dropped > 0).collect();
        let held = share(lossy.in_range, lossy.flows);
        let name = direction.name();
        println!("Among connections that lost data, the {name} range holds for {held}.");
    }
    println!(
        "In {} scenes with plain loss, an end that only received it did not conclude `loss`.",
        scenes_with(outcomes, Kind::MissedInboundLoss)
    );
    let wrong = scores(outcomes).flat_map(|score| &score.wrong_claims);
    print_counts("Wrong claims, in reports", wrong.map(|it| &it.what));
    let unchecked = scores(outcomes).flat_map(|score| &score.unchecked_warnings);
    print_counts("Warnings that were not checked, in scenes", unchecked);
}

fn print_counts<'a>(title: &str, names: impl Iterator<Item = &'a String>) {
    let mut counts = BTreeMap::<_, u64>::new();
    for name in names {
        *counts.entry(name).or_default() += 1;
    }
    if !counts.is_empty() {
        println!("{title}:");
    }
    for (name, count) in counts {
        println!("{count:6}  {name}");
    }
}
