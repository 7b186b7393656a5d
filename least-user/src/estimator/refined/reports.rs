//! The rules that match the receiver's reports of surplus arrivals to the ledger.

use std::ops::Range;

use super::signs::Sign;
use super::{MAX_BATCH, Refined};
use crate::event::Trigger;

impl Refined {
    pub(super) fn on_dsack(&mut self, duplicate: Range<i64>) {
        self.traits.dsack = true;
        let mut is_explained = false;
        for entry in self.ledger.overlapping(duplicate.clone()).take(MAX_BATCH) {
            is_explained |= entry.dsacks() < entry.copies.len();
            let both = entry.bytes.end.min(duplicate.end) - entry.bytes.start.max(duplicate.start);
            entry.dsacked = entry.dsacked.saturating_add(both as u32);
        }
        // A keep-alive may carry one old byte.
        self.traits.duplications += u64::from(!is_explained && duplicate.end - duplicate.start > 1);
    }

    /// A sign goes to the oldest needless copy that is due, or else waits for a segment to claim it.
    /// One that may be a window update only ever confirms what is already proven.
    pub(super) fn on_sign(&mut self, sign: Sign, may_be_update: bool) {
        // A receiver with D-SACK would have named the copy.
        while !self.traits.dsack
            && let Some(&slot) = self.due.front()
        {
            let entry = self.ledger.at(slot.start);
            let Some(entry) = entry.filter(|entry| entry.reported() < entry.needless()) else {
                self.due.pop_front();
                continue;
            };
            let left = entry.copies.get(slot.index).map_or(0, |copy| copy.left);
            if sign.time < left.saturating_add(self.rtt_min / 2) {
                break;
            }
            entry.signs += 1;
            self.due.pop_front();
            return;
        }
        if may_be_update {
            return;
        }
        let top = self
            .ledger
            .entries
            .back()
            .map_or(i64::MIN, |entry| entry.bytes.end);
        let has_hole = top > sign.ack || self.traits.sack && self.receiver.front > sign.ack;
        // With nothing in flight, it answers a keep-alive or a window probe.
        let is_stray = !has_hole && sign.time > self.expects_until;
        if !is_stray {
            self.signs.push(sign, self.max_ranges);
        } else if sign.high_data > sign.ack && !self.traits.dsack {
            self.traits.duplications += 1;
        }
    }

    /// Stops waiting for the reports of needless copies that later data has passed.
    ///
    /// `left_edge` is the cumulative acknowledgment before the ACK at hand.
    pub(super) fn pass_due(&mut self, left_edge: i64) {
        while let Some(&slot) = self.due.front() {
            let is_passed = self.receiver.front > slot.high_data && self.dupacks.is_empty();
            if !is_passed && self.due.len() <= self.max_ranges {
                break;
            }
            self.due.pop_front();
            let Some(entry) = self.ledger.at(slot.start) else {
                continue;
            };
            let (is_old, len) = (entry.bytes.end <= left_edge, i64::from(entry.len()));
            let Some(copy) = entry.copies.get_mut(slot.index) else {
                continue;
            };
            copy.is_missed = is_passed
                && if self.traits.sack {
                    // Only old data is answered at once, and a lost ACK shows a little later.
                    self.traits.dsack
                        && is_old
                        && self.receiver.front_at_gap < slot.high_data - 2 * len
                } else {
                    // After a timeout the receiver has been idle, and holds no ACK back.
                    copy.trigger == Trigger::AfterTimeout && self.dupacks.are_complete()
                };
        }
    }
}
