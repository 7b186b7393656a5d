mod dsack;
mod limits;
mod properties;
mod reno;
mod sack;

use super::{Estimate, Refined};
use crate::estimator::script::{Script, Steps};
use crate::event::{Kind, Nanos};
use crate::report::{Evidence, Verdict};

/// All that the estimator has to say at the end.
#[derive(Debug, PartialEq)]
struct Outcome {
    /// `lost_min`, `lost` and `lost_max`.
    lost: [u64; 3],
    verdicts: Vec<(Verdict, Evidence)>,
    warnings: Vec<&'static str>,
}

fn feed(refined: &mut Refined, time: Nanos, kind: &Kind) {
    match kind {
        Kind::Retransmit(copy) => refined.on_retransmit(time, copy),
        Kind::Ack(ack) => refined.on_ack(time, ack),
        other => panic!("not a packet: {other:?}"),
    }
}

fn range(estimate: Estimate) -> [u64; 3] {
    [estimate.lost_min, estimate.lost, estimate.lost_max]
}

fn play(mut refined: Refined, steps: Steps) -> Outcome {
    steps
        .iter()
        .for_each(|(time, kind)| feed(&mut refined, *time, kind));
    refined.finish(None);
    let estimate = refined.settled();
    Outcome {
        lost: range(estimate),
        verdicts: refined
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
    script.run(|steps| play(Refined::new(true, 64), steps))
}

#[track_caller]
fn without_sack(script: &Script) -> Outcome {
    script.run(|steps| play(Refined::new(false, 64), steps))
}

/// Segment 1 was overtaken by the rest of a flight, and is resent at 110 ms.
fn overtaken() -> Script {
    let script = Script::sent(1..9).rtt(10).at(110).ack(1).sack(2..9);
    script.resend(1, crate::event::Trigger::Fast).tsval(110)
}
