//! The rules that show a copy to have been needless.

use std::ops::Range;

use super::Refined;
use super::ledger::{Copy, Cover, Slot};
use crate::event::{Nanos, Seq, Trigger};
use crate::report::Evidence;

/// How an ACK came to cover some bytes.
#[derive(Clone, Copy)]
pub(super) enum Covering {
    /// The cumulative ACK moved, and `jumped` tells whether over data that the receiver had held.
    Cumulative { echo: Option<u32>, jumped: bool },
    /// A SACK block, and whether it reaches beyond all earlier ones.
    Selective { leads: bool },
    /// The source left the ACK out.
    Unseen,
}

impl Refined {
    /// Marks the segments in `bytes` that the receiver now holds whole.
    pub(super) fn cover(&mut self, bytes: Range<i64>, how: Covering) {
        // A young connection may not have met its shortest round trip. One that has often been
        // reordered is likelier to have been so again.
        let soonest = match self.traits.reorderings {
            ..4 => self.rtt_min / 2,
            _ => self.rtt_min / 10 * 9,
        };
        // Timestamps tick each millisecond, so on a faster path the original may bear the copy's.
        let is_slow = self.rtt_min >= 2_000_000;
        let mut filler_high_data = i64::MIN;
        // While the originals of a resent flight are still coming in, and a copy below has yet to
        // be reported, the copies sent after that one cannot have arrived either.
        let leads = matches!(how, Covering::Selective { leads: true });
        let leader = self
            .leader
            .filter(|_| leads)
            .and_then(|slot| self.ledger.at(slot.start));
        let unreported_since = leader
            .filter(|entry| entry.reported() == 0 && entry.bytes.end > self.receiver.acked)
            .map(|entry| entry.last().left);
        for entry in self.ledger.overlapping(bytes.clone()) {
            if entry.cover.is_some() || !self.receiver.holds(&entry.bytes) {
                continue;
            }
            let at_edge = entry.bytes.start <= bytes.start;
            let by_echo = at_edge
                && matches!(how, Covering::Cumulative { echo: Some(echo), .. }
                if entry.copies.iter().any(|copy| copy.tsval == Some(echo)));
            for (index, copy) in entry.copies.iter_mut().enumerate() {
                let is_behind = unreported_since.is_some_and(|since| since <= copy.left);
                copy.needless = proof(
                    copy,
                    how,
                    at_edge,
                    is_slow,
                    self.now.saturating_sub(soonest),
                )
                .or(is_behind.then_some(Evidence::Order));
                let slot = Slot {
                    start: entry.bytes.start,
                    index,
                    high_data: copy.high_data,
                };
                if copy.needless.is_some() {
                    self.due.push_back(slot);
                    self.leader = if leads { Some(slot) } else { self.leader };
                } else if by_echo {
                    filler_high_data = copy.high_data;
                } else {
                    self.suspects.push_back(slot);
                }
            }
            let first = &entry.copies[0];
            self.traits.reorderings +=
                u64::from(first.needless.is_some() && first.trigger == Trigger::Fast);
            entry.cover = Some(Cover {
                time: self.now,
                by_echo,
                is_selective: matches!(how, Covering::Selective { .. }),
                after_newer: entry.bytes.start < self.newer_than,
            });
            self.expects_until = self
                .expects_until
                .max(self.now.saturating_add(2 * entry.srtt()));
        }
        self.newer_than = self.newer_than.max(filler_high_data);
    }

    /// Whether a byte that has been acknowledged came in its first transmission.
    fn is_original(&mut self, offset: i64) -> bool {
        self.ledger
            .at(offset)
            .is_none_or(|entry| entry.copies[0].needless.is_some())
    }

    /// A copy cannot have arrived before data that was sent ahead of it, unless it overtook that.
    /// So if the original of such data arrives after the copy's segment did, an earlier
    /// transmission covered the segment. Unlike timing, this holds behind a standing queue.
    ///
    /// Only the first `count` suspects were covered before this ACK, which moved `old_front`.
    pub(super) fn try_suspects(&mut self, count: usize, old_front: i64) {
        let front = self.receiver.front;
        if count == 0 || front == old_front {
            return;
        }
        // Without SACK, only the left edge is known to have just arrived.
        let newest = if self.traits.sack {
            front - 1
        } else {
            old_front
        };
        let has_witness = self.is_original(newest);
        for _ in 0..count {
            let is_decided = |slot: &mut Slot| has_witness || slot.high_data <= front;
            let Some(slot) = self.suspects.pop_front_if(is_decided) else {
                break;
            };
            let witness = newest.min(slot.high_data - 1);
            if witness >= old_front
                && self.receiver.holds(&(witness..witness + 1))
                && self.is_original(witness)
                && let Some(copy) = self.ledger.copy(slot)
            {
                copy.needless = Some(Evidence::Order);
                self.due.push_back(slot);
            }
        }
    }
}

/// A copy that left after `latest` cannot have drawn the ACK.
fn proof(
    copy: &Copy,
    how: Covering,
    at_edge: bool,
    is_slow: bool,
    latest: Nanos,
) -> Option<Evidence> {
    let (echo, jumped) = match how {
        Covering::Cumulative { echo, jumped } => (echo, jumped),
        Covering::Selective { .. } => (None, false),
        Covering::Unseen => return None,
    };
    // The echo names the segment that filled the hole at the left edge (RFC 7323, section 4.3).
    let since_filler = echo
        .zip(copy.tsval)
        .map(|(echo, tsval)| Seq(tsval).since(Seq(echo)));
    if at_edge && since_filler.is_some_and(|ticks| ticks > 0) {
        Some(Evidence::TimestampEcho)
    } else if at_edge && since_filler == Some(0) && (is_slow || copy.trigger == Trigger::Timeout) {
        // The original left in an earlier tick, so the copy drew this ACK, however soon it came.
        None
    } else if copy.left > latest {
        Some(Evidence::Timing)
    } else if !at_edge && jumped && since_filler.is_none_or(|ticks| ticks >= 0) {
        Some(Evidence::AckJump)
    } else {
        None
    }
}
