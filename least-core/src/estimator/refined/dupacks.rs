//! Without SACK: sets duplicate ACKs against the jumps of the cumulative ACK.
//!
//! A receiver with a hole answers each arrival at once. A segment that it keeps is later jumped
//! over, so a duplicate ACK that no jump accounts for was drawn by a surplus arrival.

use std::collections::VecDeque;

use super::signs::Sign;

#[derive(Default)]
pub(super) struct Dupacks {
    /// Oldest first, each with whether it surely was a duplicate ACK.
    pending: VecDeque<(Sign, bool)>,
}

impl Dupacks {
    pub(super) fn push(&mut self, sign: Sign, is_sure: bool, capacity: usize) {
        if self.pending.len() >= capacity {
            self.pending.pop_front();
        }
        self.pending.push_back((sign, is_sure));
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

    /// Accounts for `segments` that were jumped over, and tells how many had been announced.
    pub(super) fn jump(&mut self, segments: u64) -> u64 {
        let announced = segments.min(self.pending.len() as u64);
        self.pending.drain(..announced as usize);
        announced
    }

    /// Gives a duplicate ACK that no jump can account for any more, now that `ack` has come.
    pub(super) fn left_over(&mut self, ack: i64) -> Option<Sign> {
        loop {
            let (sign, is_sure) = self
                .pending
                .pop_front_if(|(sign, _)| sign.high_data <= ack)?;
            if is_sure {
                return Some(sign);
            }
        }
    }
}
