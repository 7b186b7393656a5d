//! The rules that match the receiver's reports of surplus arrivals to the ledger.

use std::ops::Range;

use super::ledger::Slot;
use super::receiver::Receiver;
use super::signs::Sign;
use super::{MAX_BATCH, Refined};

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
            self.traits.promptness += if sign.is_prompt { 1 } else { -2 };
            self.signs.push(sign, self.max_ranges);
        } else if sign.high_data > sign.ack && !self.traits.dsack {
            self.traits.duplications += 1;
        }
    }

    /// Stops waiting for the reports of needless copies that later data has passed.
    pub(super) fn pass_due(&mut self) {
        let Receiver {
            front,
            front_at_gap,
            ..
        } = self.receiver;
        let is_passed = |slot: &mut Slot| front > slot.high_data && self.dupacks.is_empty();
        while let Some(slot) = self.due.pop_front_if(is_passed) {
            // Only old data is answered at once, and a lost ACK shows a little later.
            if let Some(entry) = self.ledger.at(slot.start)
                && entry.cover.is_some_and(|cover| !cover.is_selective)
                && front_at_gap < slot.high_data - 2 * i64::from(entry.len())
                && let Some(copy) = entry.copies.get_mut(slot.index)
            {
                copy.is_missed = true;
            }
        }
    }
}
