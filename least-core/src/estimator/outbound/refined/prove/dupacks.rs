//! Without SACK: sets duplicate ACKs against the jumps of the cumulative ACK.
//!
//! A receiver with a hole answers each arrival at once (RFC 5681, section 4.2). A segment that it
//! keeps is later jumped over, so a duplicate ACK that no jump accounts for reports a surplus.

use std::collections::VecDeque;

use super::surplus::Unnamed;
use super::{Ledger, Path};
use crate::estimator::ablation::Part;
use crate::estimator::classify::{Class, ClassifiedAck};

/// What is known of an ACK that repeated the number of the one before.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Dupack {
    Seen,
    /// It went missing between two duplicate ACKs, so it was a third.
    Missing,
    /// It may have been some other ACK. It can account for a jump, and reports nothing.
    Possible,
}

#[derive(Default)]
pub(super) struct Dupacks {
    /// Oldest first.
    pub(super) pending: VecDeque<(Unnamed, Dupack)>,
    /// Whether the last ACK had SACK blocks. Even invalid ones show that there is a hole.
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
        let (edge, end) = (ack.acked.start, ack.acked.end);
        let missing = ack
            .missing
            .filter(|_| path.keeps(Part::MissingAcks))
            .unwrap_or(0);
        self.note(ack.skipped.unwrap_or(0), Dupack::Possible, ack);
        match ack.class {
            Class::Stale => {}
            Class::Duplicate => {
                self.note(missing, Dupack::Missing, ack);
                self.note(1, Dupack::Seen, ack);
            }
            Class::WindowUpdate => self.note(missing + 1, Dupack::Possible, ack),
            _ if end == edge => self.note(missing, Dupack::Possible, ack),
            _ => {}
        }
        let resent_at = ledger.at(edge).map(|segment| segment.last().snd_nxt);
        let was_asked_for = self
            .pending
            .back()
            .is_some_and(|(it, _)| it.snd_una == edge);
        // Otherwise no hole has closed, and a wide step is a delayed ACK.
        if end <= edge || resent_at.is_none() && !was_asked_for {
            return false;
        }
        if !self.pending.is_empty() {
            self.note(missing, Dupack::Possible, ack);
        }
        // With the size unknown, the jump may account for any number.
        let jumped = ((end - edge) as u64).div_ceil(path.segment_size.max(1) as u64) - 1;
        let announced = jumped.min(self.pending.len() as u64);
        let dupacks = self.pending.drain(..announced as usize);
        let is_announced = dupacks.into_iter().any(|(_, kind)| kind == Dupack::Seen);
        path.reorderings += u64::from(resent_at.is_none() && announced > 1 && missing == 0);
        // GRO and thinning take duplicate ACKs away. The last segment was held all the same if it
        // is older than the copy at the edge, and no copy of it can have arrived.
        let is_old = match ledger.at(end - 1) {
            Some(last) => ack.time.saturating_sub(last.copies[0].left) < path.rtt_min / 10 * 9,
            None => resent_at >= Some(end),
        };
        let jumps = is_announced || is_old || had_blocks;
        if jumps && resent_at.is_some() {
            path.unannounced.add(jumped - announced, jumped);
        }
        jumps
    }

    fn note(&mut self, count: u16, kind: Dupack, ack: &ClassifiedAck) {
        self.pending
            .extend((0..count).map(|_| (Unnamed::of(ack), kind)));
    }

    /// Gives a duplicate ACK that no jump can account for, now that all up to `snd_una` has come.
    pub(super) fn left_over(&mut self, snd_una: i64) -> Option<Unnamed> {
        let next = || self.pending.pop_front_if(|(it, _)| it.snd_nxt <= snd_una);
        let (report, _) = std::iter::from_fn(next).find(|(_, kind)| *kind != Dupack::Possible)?;
        Some(report)
    }
}
