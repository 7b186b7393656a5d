mod dsack;
mod limits;
mod middleboxes;
mod one_host;
mod properties;
mod reno;
mod sack;

use super::Estimate;
use crate::estimator::Estimators;
use crate::report::{Evidence, Verdict};
use crate::testing::script::{Script, Steps};

/// All that the estimator has to say at the end.
#[derive(Debug, PartialEq)]
struct Outcome {
    /// `lost_min`, `lost` and `lost_max`.
    lost: [u64; 3],
    verdicts: Vec<(Verdict, Evidence)>,
    warnings: Vec<&'static str>,
}

fn range(estimate: Estimate) -> [u64; 3] {
    [estimate.lost_min, estimate.lost, estimate.lost_max]
}

fn play(sack: bool, max_ranges: usize, steps: Steps) -> Outcome {
    let mut estimators = Estimators::after(sack, max_ranges, &steps);
    estimators.finish(None);
    let estimate = estimators.estimate(|_| ());
    Outcome {
        lost: range(estimate),
        verdicts: estimators
            .refined
            .take_rulings()
            .map(|ruling| (ruling.verdict, ruling.evidence))
            .collect(),
        warnings: estimate
            .warnings
            .iter()
            .map(|warning| warning.code())
            .collect(),
    }
}

#[track_caller]
fn with_sack(script: &Script) -> Outcome {
    script.run(|steps| play(true, 64, steps))
}

#[track_caller]
fn without_sack(script: &Script) -> Outcome {
    script.run(|steps| play(false, 64, steps))
}

/// Segment 1 was overtaken by the rest of a flight, and is resent at 110 ms.
fn overtaken() -> Script {
    let script = Script::sent(1..9).rtt(10).at(110).ack(1).sack(2..9);
    script.resend(1, crate::event::Trigger::Fast).tsval(110)
}
