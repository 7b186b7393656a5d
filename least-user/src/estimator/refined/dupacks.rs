//! Without SACK: sets duplicate ACKs against the jumps of the cumulative ACK.
//!
//! A receiver with a hole answers each arrival at once. A segment that it keeps is later jumped
//! over, so a duplicate ACK that no jump accounts for was drawn by a surplus arrival.

use std::collections::VecDeque;

use super::signs::Sign;

#[derive(Default)]
pub(super) struct Dupacks {
    /// Oldest first, each with whether it was seen, or only a gap where it may have been.
    pending: VecDeque<(Sign, bool)>,
}

impl Dupacks {
    pub(super) fn push(&mut self, sign: Sign, was_seen: bool, capacity: usize) {
        if self.pending.len() >= capacity {
            self.pending.pop_front();
        }
        self.pending.push_back((sign, was_seen));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether the last ACK was a duplicate that asked for `offset`.
    pub(super) fn asked_for(&self, offset: i64) -> bool {
        self.pending
            .back()
            .is_some_and(|(sign, _)| sign.ack == offset)
    }

    /// Accounts for up to `segments` that were jumped over, and tells for how many it could.
    pub(super) fn jump(&mut self, segments: usize) -> usize {
        let backed = segments.min(self.pending.len());
        self.pending.drain(..backed);
        backed
    }

    /// Gives a duplicate ACK that no jump can account for any more, now that `ack` has come.
    pub(super) fn left_over(&mut self, ack: i64) -> Option<Sign> {
        loop {
            let (sign, was_seen) = self
                .pending
                .pop_front_if(|(sign, _)| sign.high_data <= ack)?;
            if was_seen {
                return Some(sign);
            }
        }
    }
}
