//! The retransmitted segments that await a verdict, and what is known of each.

use std::collections::VecDeque;
use std::ops::Range;

use smallvec::SmallVec;

use crate::event::{Nanos, Trigger};
use crate::report::Evidence;

/// Copies of one segment beyond this many are judged at once. Linux gives up after 15 timeouts.
pub(super) const MAX_COPIES: usize = 64;

/// One retransmission of a segment.
#[derive(Clone, Copy)]
pub(super) struct Copy {
    /// The time of its event, and when pacing let it leave.
    pub(super) sent: Nanos,
    pub(super) left: Nanos,
    /// One past the highest byte sent before it. On a path that keeps order, it arrives there.
    pub(super) high_data: i64,
    pub(super) tsval: Option<u32>,
    pub(super) trigger: Trigger,
    /// Why an earlier transmission must have arrived, if one must.
    pub(super) needless: Option<Evidence>,
    /// Data sent after the copy before it had arrived, and that copy had not (SACK+).
    pub(super) follows_loss: bool,
    /// It only carries what no longer fitted in the copies before it.
    pub(super) is_remainder: bool,
    /// No SACK option had had room to say whether the original arrived.
    pub(super) is_untold: bool,
    /// The place of its report in the ACK stream has passed, and nothing could have hidden one.
    pub(super) is_missed: bool,
}

/// When and how a segment was first acknowledged, cumulatively or by SACK.
#[derive(Clone, Copy, Default)]
pub(super) struct Cover {
    pub(super) time: Nanos,
    /// The timestamp echo names a copy as the first to arrive.
    pub(super) by_echo: bool,
    pub(super) is_selective: bool,
    /// The receiver had taken a newer copy in order, so PAWS may have discarded the original.
    pub(super) after_newer: bool,
}

/// Names a copy, which may have been judged since.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub(super) start: i64,
    pub(super) index: usize,
    pub(super) high_data: i64,
}

/// A segment and its copies.
pub(super) struct Entry {
    pub(super) bytes: Range<i64>,
    /// Oldest first, and never empty.
    pub(super) copies: SmallVec<[Copy; 1]>,
    pub(super) cover: Option<Cover>,
    /// Bytes that D-SACKs have reported. Each time they add up to the segment is one duplicate.
    pub(super) dsacked: u32,
    /// ACKs without news that came where a needless copy was due.
    pub(super) signs: u8,
    /// The smoothed round trip at the last copy.
    pub(super) srtt_us: u32,
}

impl Entry {
    pub(super) fn len(&self) -> u32 {
        (self.bytes.end - self.bytes.start) as u32
    }

    pub(super) fn last(&self) -> &Copy {
        &self.copies[self.copies.len() - 1]
    }

    pub(super) fn dsacks(&self) -> usize {
        ((self.dsacked / self.len()) as usize).min(self.copies.len())
    }

    /// Surplus arrivals that the receiver has reported.
    pub(super) fn reported(&self) -> usize {
        (self.dsacks() + usize::from(self.signs)).min(self.copies.len())
    }

    pub(super) fn needless(&self) -> usize {
        let copies = self.copies.iter();
        copies.filter(|copy| copy.needless.is_some()).count()
    }

    pub(super) fn srtt(&self) -> Nanos {
        Nanos::from(self.srtt_us) * 1000
    }

    /// Until when an ACK without news may be this segment's. The live source reports them as long.
    pub(super) fn quiet_after(&self) -> Nanos {
        let covered = self.cover.map_or(0, |cover| cover.time);
        let patience = 4 * self.srtt() + 100_000_000;
        covered.max(self.last().left).saturating_add(patience)
    }
}

/// Entries in stream order; no two overlap.
#[derive(Default)]
pub(super) struct Ledger {
    pub(super) entries: VecDeque<Entry>,
    /// Where the last search below the top ended.
    cursor: usize,
}

impl Ledger {
    /// The index of the first entry that ends after `offset`.
    fn first_after(&mut self, offset: i64) -> usize {
        let entries = &self.entries;
        let is_below = |index: usize| {
            entries
                .get(index)
                .is_some_and(|entry| entry.bytes.end <= offset)
        };
        let fits = |&index: &usize| !is_below(index) && (index == 0 || is_below(index - 1));
        // New copies go at the top, and ACKs work their way up from where the last one got to.
        let top = entries.len();
        if let Some(index) = [top, top.saturating_sub(1)].into_iter().find(fits) {
            return index;
        }
        let near = [self.cursor, self.cursor + 1, self.cursor.saturating_sub(1)];
        let found = near.into_iter().find(fits);
        self.cursor =
            found.unwrap_or_else(|| entries.partition_point(|entry| entry.bytes.end <= offset));
        self.cursor
    }

    pub(super) fn pop_first(&mut self) -> Option<Entry> {
        self.cursor = self.cursor.saturating_sub(1);
        self.entries.pop_front()
    }

    /// The entries that share a byte with `bytes`.
    pub(super) fn overlapping(&mut self, bytes: Range<i64>) -> impl Iterator<Item = &mut Entry> {
        let first = self.first_after(bytes.start);
        let entries = self.entries.range_mut(first..);
        entries.take_while(move |entry| entry.bytes.start < bytes.end)
    }

    pub(super) fn at(&mut self, offset: i64) -> Option<&mut Entry> {
        self.overlapping(offset..offset + 1).next()
    }

    /// Whether `bytes` is what is left over when the segments just below are resent with less room.
    ///
    /// A sender that holds data out of order itself adds SACK blocks to its headers. They take up
    /// to 36 bytes of each segment, in steps of 4.
    pub(super) fn is_remainder(&mut self, bytes: &Range<i64>) -> bool {
        const LEAST_FULL_SIZE: u32 = 500;
        let len = (bytes.end - bytes.start) as usize;
        if !len.is_multiple_of(4) || len >= LEAST_FULL_SIZE as usize {
            return false;
        }
        let mut edge = bytes.start;
        let above = self.first_after(edge);
        let below = self.entries.range(..above).rev();
        let mut adjoining = below.take_while(|entry| {
            entry.len() >= LEAST_FULL_SIZE
                && std::mem::replace(&mut edge, entry.bytes.start) == entry.bytes.end
        });
        adjoining.nth((len - 1) / 36).is_some()
    }

    pub(super) fn copy(&mut self, slot: Slot) -> Option<&mut Copy> {
        self.at(slot.start)?.copies.get_mut(slot.index)
    }

    /// The entry for a copy of `bytes`, which the caller must add to it. Where the sender has cut
    /// the data anew, that is the first entry that the copy overlaps.
    pub(super) fn entry_for(&mut self, bytes: &Range<i64>) -> &mut Entry {
        let index = self.first_after(bytes.start);
        let next = self.entries.get(index);
        if next.is_none_or(|next| next.bytes.start >= bytes.end) {
            let entry = Entry {
                bytes: bytes.clone(),
                copies: SmallVec::new(),
                cover: None,
                dsacked: 0,
                signs: 0,
                srtt_us: 0,
            };
            match next {
                None => self.entries.push_back(entry),
                Some(_) => self.entries.insert(index, entry),
            }
        }
        &mut self.entries[index]
    }
}
