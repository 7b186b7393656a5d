//! Stage 2: what the ACKs prove of each retransmission.
//!
//! [`redundant`] shows that an earlier transmission arrived, and [`notices`] that the data arrived
//! twice. [`proof`] puts the two together, and what it leaves open is the range.

mod dupacks;
mod notices;
mod proof;
mod prover;
mod redundant;
mod unmatched;

pub(super) use self::proof::{Case, Proof};
pub(super) use self::prover::Prover;
pub(super) use self::unmatched::{Notice, Unmatched};
use crate::estimator::outbound::classify::{ClassifiedAck, Scoreboard};

impl Prover {
    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck, board: &Scoreboard) {
        self.skip_to(ack.acked.start);
        self.snd_una = board.snd_una;
        self.path.ignores_blocks = board.ignores_blocks();
        let is_paws_armed = Some(ack.acked.start) < self.paws_below;
        self.path.on_ack(ack, is_paws_armed);
        let jumps = !ack.has_sack && self.dupacks.on_ack(ack, &mut self.ledger, &mut self.path);
        self.find_redundant(ack, jumps, board);
        self.find_notices(ack, board);
        self.path.last_ack = ack.time;
    }
}
