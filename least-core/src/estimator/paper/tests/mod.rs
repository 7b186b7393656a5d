mod properties;
mod reno;
mod sack;

use super::Paper;
use crate::estimator::script::Steps;
use crate::event::Kind;

fn play(mut paper: Paper, steps: Steps) -> Paper {
    for (_, kind) in steps {
        feed(&mut paper, &kind);
    }
    paper
}

fn feed(paper: &mut Paper, kind: &Kind) {
    match kind {
        Kind::Retransmit(copy) => paper.on_retransmit(copy),
        Kind::Ack(ack) => paper.on_ack(ack),
        other => panic!("not a packet: {other:?}"),
    }
}
