//! Allman, Eddy and Ostermann: the estimator's accuracy, and sack1 against sack2.

use std::io::{Result, Write};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{median, percent, table};
use crate::sim::grid::Case;
use crate::sim::{Accuracy, Feedback, Outcome, Recovery, Score, Setup};
use crate::wire::script::on_data;
use crate::wire::{Bottleneck, Path, script::Action};

/// The window that section 7.3 starts with.
const WINDOW: u32 = 250;

pub(super) fn accuracy(out: &mut dyn Write) -> Result<()> {
    let rows = [
        ("Reno", Recovery::Reno, Feedback::Cumulative, "56 / 96"),
        ("SACK", Recovery::Sack1, Feedback::Sack, "60 / 91"),
        ("D-SACK", Recovery::Sack1, Feedback::Dsack, "96 / 99"),
    ];
    let rows = rows.map(|(name, recovery, feedback, published)| {
        let mut score = Score::default();
        for path in Path::NAMES {
            for case in Case::cell((recovery, feedback), path) {
                let setup = Setup {
                    segments: 5000,
                    timestamps: true,
                    limited_transmit: false,
                    ..case.setup()
                };
                score.add(&setup.run());
            }
        }
        let cell = |of: Accuracy| {
            let [exact, close] = [of.exact, of.close].map(|n| percent(n, score.transfers));
            let error = percent(of.error, score.dropped);
            format!("{exact:.0} / {close:.0} / {error:.1}")
        };
        let ours = [score.lost_paper, score.lost, score.retransmitted].map(cell);
        [[name, published].map(String::from).as_slice(), &ours].concat()
    });
    let title = "LEAST: % of transfers exact / % within 10% / summed error in % of the loss";
    let columns = [
        "Receiver",
        "Published",
        "`lost_paper`",
        "`lost`",
        "Retransmissions",
    ];
    table(out, title, &columns, rows)
}

/// Section 7.3: the recovery from one shattered window, whose first segment is lost twice.
///
/// The shares are the loss in that window, of later data, and of ACKs.
pub fn shattered(recovery: Recovery, [first, later, acks]: [f64; 3], seed: u64) -> Outcome {
    let path = Path::clean(Duration::from_millis(250)).with(|path| {
        path.reverse.loss = acks;
        path.forward.bottleneck = Some(Bottleneck {
            megabits_per_second: 80.0,
            queue: usize::MAX,
        });
    });
    let setup = Setup {
        initial_window: WINDOW,
        max_window: 100_000,
        segments: 100_000,
        stop_after: Some(WINDOW),
        timestamps: true,
        path,
        seed,
        ..Setup::new(recovery)
    };
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    setup.run_with(on_data(move |segment, transmission| {
        let share = match (segment, transmission) {
            (1, 1 | 2) => 1.0,
            (..=WINDOW, 1) => first,
            _ => later,
        };
        match random.random_bool(share) {
            true => Action::Drop,
            false => Action::Pass,
        }
    }))
}

pub(super) fn needless(out: &mut dyn Write) -> Result<()> {
    const SHARES: [f64; 3] = [0.0, 0.05, 0.1];
    let rows = [0.25, 0.35, 0.45, 0.55, 0.65, 0.75].map(|first| {
        let [sack1, sack2] = [Recovery::Sack1, Recovery::Sack2].map(|recovery| {
            let points = SHARES.map(|later| SHARES.map(|acks| [first, later, acks]));
            median(points.as_flattened().iter().map(|&shares| {
                median((0..30).map(|seed| shattered(recovery, shares, seed).needless() as f64))
            }))
        });
        let ratio = match sack2 {
            0.0 => "none by sack2".into(),
            _ => format!("{:.1}", sack1 / sack2),
        };
        let first = format!("{:.0}%", 100.0 * first);
        vec![first, sack1.to_string(), sack2.to_string(), ratio]
    });
    let title = "LEAST, section 7.3: needless retransmissions (published ratio: 3 to 17)";
    let columns = ["Loss in the first window", "sack1", "sack2", "Ratio"];
    table(out, title, &columns, rows)
}
