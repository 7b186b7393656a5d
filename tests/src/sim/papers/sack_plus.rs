//! SACK+: repairing a lost retransmission without a timeout.

use std::io::{Result, Write};
use std::time::Duration;

use least_core::event::Trigger;

use super::recovery_model::Model;
use super::{percent, table};
use crate::sim::{Outcome, Recovery, Setup};
use crate::wire::script::lose_copies;
use crate::wire::{Bottleneck, Path};

/// What Figure 1 drops, as segment (from 0, like the paper) and transmission.
pub const FIGURE_1: &[(u32, u32)] = &[(7, 1), (7, 2)];
/// What Figure 2 drops.
pub const FIGURE_2: &[(u32, u32)] = &[(7, 1), (12, 1), (12, 2)];

pub(super) const LOSSES: [f64; 7] = [0.001, 0.003, 0.01, 0.03, 0.05, 0.1, 0.2];
pub(super) const SENDERS: [Recovery; 3] = [Recovery::Reno, Recovery::Sack1, Recovery::SackPlus];

fn setup(recovery: Recovery) -> Setup {
    let mut path = Path::clean(Duration::from_millis(100));
    path.forward.bottleneck = Some(Bottleneck {
        megabits_per_second: 10.0,
        queue: usize::MAX,
    });
    Setup {
        max_window: 32,
        path,
        ..Setup::new(recovery)
    }
}

/// Runs the exchange of a figure.
pub fn figure(recovery: Recovery, drops: &[(u32, u32)]) -> Outcome {
    let drops = drops.iter().map(|&(segment, copy)| (segment + 1, copy));
    setup(recovery).run_with(lose_copies(drops))
}

/// The segments sent from the first retransmission to the last: `R` is fast, `T` a timeout.
pub fn exchange(outcome: &Outcome) -> String {
    let all = &outcome.transmissions;
    let first = all.iter().position(|sent| sent.trigger.is_some());
    let last = all.iter().rposition(|sent| sent.trigger.is_some());
    let span = first
        .zip(last)
        .map_or(&[][..], |(from, to)| &all[from..=to]);
    let words = span.iter().map(|sent| match sent.trigger {
        None => sent.segment.to_string(),
        Some(Trigger::Fast) => format!("R{}", sent.segment),
        Some(_) => format!("T{}", sent.segment),
    });
    words.collect::<Vec<_>>().join(" ")
}

/// The percentage of random losses that are resent without a timeout, over five transfers.
pub fn recovery_rate(recovery: Recovery, limited_transmit: bool, loss: f64) -> f64 {
    let mut setup = setup(recovery);
    (setup.segments, setup.limited_transmit) = (10_000, limited_transmit);
    setup.path.forward.loss = loss;
    let (mut recovered, mut dropped) = (0, 0);
    for seed in 0..5 {
        let outcome = Setup { seed, ..setup }.run();
        recovered += outcome.recovered() as u64;
        dropped += outcome.truth.dropped;
    }
    percent(recovered, dropped)
}

/// The same by the paper's model.
pub fn predicted_rate(recovery: Recovery, limited_transmit: bool, loss: f64) -> f64 {
    let max_window = setup(recovery).max_window as i32;
    100.0
        * Model {
            recovery,
            limited_transmit,
            max_window,
            loss,
        }
        .recovery_probability()
}

pub(super) fn exchanges(out: &mut dyn Write) -> Result<()> {
    let rows = [
        (1, FIGURE_1, Recovery::Sack1, "R7 15 16 17 ... T7"),
        (1, FIGURE_1, Recovery::SackPlus, "R7 15 16 17 R7"),
        (2, FIGURE_2, Recovery::Sack1, "R7 R12 15 16 17 18 ... T12"),
        (2, FIGURE_2, Recovery::SackPlus, "R7 R12 15 16 17 R12"),
    ];
    let rows = rows.map(|(number, drops, recovery, published)| {
        let outcome = figure(recovery, drops);
        let figures = &outcome.figures;
        vec![
            number.to_string(),
            recovery.name().into(),
            published.into(),
            exchange(&outcome),
            format!("{}, {}", figures.lost, figures.causes.lost_retransmits),
        ]
    });
    let title = "SACK+: segments sent (R: fast retransmission, T: timeout)";
    let columns = [
        "Figure",
        "Sender",
        "Published",
        "Ours",
        "`lost`, `lost_retransmits`",
    ];
    table(out, title, &columns, rows)
}

pub(super) fn probabilities(out: &mut dyn Write) -> Result<()> {
    let rows = LOSSES.map(|loss| {
        let mut row = vec![format!("{:.1}%", 100.0 * loss)];
        for limited in [false, true] {
            for recovery in SENDERS {
                let [simulated, predicted] =
                    [recovery_rate, predicted_rate].map(|rate| rate(recovery, limited, loss));
                row.push(format!("{simulated:.1} ({predicted:.1})"));
            }
        }
        row
    });
    let title =
        "SACK+: % of losses resent without a timeout, and by the model (LT: Limited Transmit)";
    let columns = [
        "Loss",
        "Reno",
        "SACK",
        "SACK+",
        "Reno, LT",
        "SACK, LT",
        "SACK+, LT",
    ];
    table(out, title, &columns, rows)?;
    writeln!(
        out,
        "Published, as curves: a steep fall above 1% loss without LT; LT gains most, SACK next and \
         SACK+ least; above 10% loss Reno with LT beats SACK and SACK+ without."
    )
}
