//! Karn and Partridge: four ways to time a retransmitted segment.

use std::io::{Result, Write};
use std::time::Duration;

use super::{median, table};
use crate::sim::{Formula, Outcome, Recovery, Sampling, Setup};
use crate::wire::Path;
use crate::wire::script::{Action, on_data};

/// The round trip after a jump.
pub const SLOW: Duration = Duration::from_secs(1);
/// The segments sent before it.
const BEFORE: u32 = 50;

/// A sender of the paper's day, with one segment in flight so that each is timed.
fn setup(sampling: Sampling, round_trip: Duration) -> Setup {
    Setup {
        sampling,
        formula: Formula::Double,
        max_window: 1,
        segments: 500,
        path: Path::clean(round_trip / 2),
        ..Setup::new(Recovery::TimerOnly)
    }
}

/// A round trip of 100 ms that loses a quarter of the data.
pub fn lossy(sampling: Sampling, seed: u64) -> Outcome {
    let mut setup = setup(sampling, Duration::from_millis(100));
    (setup.path.forward.loss, setup.seed) = (0.25, seed);
    setup.run()
}

/// A lossless path whose round trip jumps by this factor, to [`SLOW`].
pub fn jump(sampling: Sampling, factor: u32) -> Outcome {
    let fast = SLOW / factor;
    setup(sampling, fast).run_with(on_data(move |segment, _| match segment {
        ..=BEFORE => Action::Pass,
        _ => Action::Delay(SLOW - fast),
    }))
}

/// The smoothed round trip at the end.
pub fn smoothed(outcome: &Outcome) -> Duration {
    let last = outcome.samples.last();
    last.map(|sample| sample.smoothed).unwrap_or_default()
}

/// How many samples after a jump it took for the timeout to cover the new round trip.
pub fn samples_to_recover(outcome: &Outcome) -> Option<usize> {
    let mut after = outcome.samples.iter().filter(|s| s.segment >= BEFORE);
    Some(after.position(|sample| 2 * sample.smoothed >= SLOW)? + 1)
}

pub(super) fn report(out: &mut dyn Write) -> Result<()> {
    let rows = [
        (
            Sampling::First,
            "From the first copy",
            "inflates under loss",
        ),
        (Sampling::Last, "From the last copy", "settles too low"),
        (Sampling::Ignore, "Ignore", "sticks after a jump"),
        (Sampling::Karn, "Karn's rule", "recovers within 6 samples"),
    ];
    let rows = rows.map(|(sampling, name, published)| {
        let ms = |outcome: &Outcome| smoothed(outcome).as_secs_f64() * 1e3;
        let under_loss = median((0..31).map(|seed| ms(&lossy(sampling, seed))));
        let jumps = [10, 100].map(|factor| jump(sampling, factor));
        let samples = jumps.each_ref().map(|outcome| {
            samples_to_recover(outcome).map_or("never".into(), |count| count.to_string())
        });
        vec![
            name.into(),
            published.into(),
            format!("{under_loss:.0} ms"),
            format!("{:.0} ms", ms(&jumps[0])),
            jumps[0].needless().to_string(),
            samples.join(" / "),
        ]
    });
    let columns = [
        "Sampling",
        "Published",
        "SRTT at 25% loss (true: 100 ms)",
        "SRTT after a 10-fold jump (true: 1000 ms)",
        "Needless copies after it",
        "Samples to recover, 10-fold / 100-fold",
    ];
    table(out, "Karn and Partridge", &columns, rows)
}
