//! Without SACK: sets duplicate ACKs against the jumps of the cumulative ACK.
//!
//! A receiver with a hole answers each arrival at once (RFC 5681, section 4.2). A segment that it
//! keeps is later jumped over, so a duplicate ACK that no jump accounts for is a duplicate notice.
//! `refined/mod.rs` defines the words, such as notice and redundant.

use std::collections::VecDeque;

use super::unmatched::Unnamed;
use crate::estimator::outbound::classify::{Class, ClassifiedAck};
use crate::estimator::outbound::refined::{ledger::Ledger, path::Path};
use crate::units::{Offset, segments};

/// What is known of an ACK that repeated the previous ACK's number.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dupack {
    Seen,
    /// The ACK went missing just before a duplicate ACK, so it was a duplicate ACK too.
    Missing,
    /// The ACK may have had another cause. It can account for a jump, but is never a notice.
    Possible,
}

#[derive(Default)]
pub(super) struct Dupacks {
    /// Oldest first.
    pub(super) pending: VecDeque<(Unnamed, Dupack)>,
    /// Whether the last ACK had SACK blocks. Even invalid blocks show that there is a hole.
    had_blocks: bool,
}

impl Dupacks {
    /// Tells whether the ACK jumps over data that the receiver had held.
    pub(super) fn on_ack(
        &mut self,
        ack: &ClassifiedAck,
        ledger: &mut Ledger,
        path: &mut Path,
    ) -> bool {
        let had_blocks = std::mem::replace(&mut self.had_blocks, ack.has_blocks);
        let edge = ack.acked.start;
        let missing = ack.missing.unwrap_or(0);
        self.note(ack.skipped.unwrap_or(0), Dupack::Possible, ack);
        match ack.class {
            Class::Stale => {}
            Class::Duplicate => {
                self.note(missing, Dupack::Missing, ack);
                self.note(1, Dupack::Seen, ack);
            }
            Class::WindowUpdate => self.note(missing + 1, Dupack::Possible, ack),
            _ if ack.acked.end == edge => self.note(missing, Dupack::Possible, ack),
            _ => {}
        }
        let resent_at = ledger.at(edge).map(|segment| segment.last().snd_nxt);
        let asked_for = self.pending.back().map(|(dupack, _)| dupack.flight.start);
        // If the edge was neither resent nor asked for, a wide step is only a delayed ACK.
        if ack.acked.is_empty() || resent_at.is_none() && asked_for != Some(edge) {
            return false;
        }
        if !self.pending.is_empty() {
            self.note(missing, Dupack::Possible, ack);
        }
        // With the size unknown, the jump may account for any number.
        let jumped = segments(ack.acked.len(), path.segment_size) - 1;
        let announced = jumped.min(self.pending.len() as u64);
        let mut dupacks = self.pending.drain(..announced as usize);
        let is_announced = dupacks.any(|(_, kind)| kind == Dupack::Seen);
        if resent_at.is_none() && announced > 1 && missing == 0 {
            path.reorderings += 1;
        }
        // GRO and thinning take duplicate ACKs away. The last segment was held all the same if it
        // left before the edge was resent, or if no retransmission of it can have arrived yet.
        let was_held = match ledger.at(ack.acked.end - 1) {
            Some(last) => ack.time.since(last.first().left) < path.rtt_min / 10 * 9,
            None => resent_at >= Some(ack.acked.end),
        };
        let jumps = is_announced || was_held || had_blocks;
        if jumps && resent_at.is_some() {
            path.unannounced.add(jumped - announced, jumped);
        }
        jumps
    }

    fn note(&mut self, count: u16, kind: Dupack, ack: &ClassifiedAck) {
        let dupack = (Unnamed::of(ack), kind);
        self.pending.extend((0..count).map(|_| dupack));
    }

    /// Gives a duplicate ACK that no jump can account for, now that all up to `snd_una` has come.
    pub(super) fn left_over(&mut self, snd_una: Offset) -> Option<Unnamed> {
        let is_passed = |(dupack, _): &mut (Unnamed, _)| dupack.flight.end <= snd_una;
        let mut passed = std::iter::from_fn(|| self.pending.pop_front_if(is_passed));
        Some(passed.find(|(_, kind)| *kind != Dupack::Possible)?.0)
    }
}
