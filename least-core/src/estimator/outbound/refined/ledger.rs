//! The retransmitted segments that await a verdict, and what is known of each.

use std::collections::VecDeque;
use std::ops::Range;

use least_ebpf::timers::late_packet_wait;
use smallvec::SmallVec;

use crate::event::{Nanos, Trigger};
use crate::report::Evidence;

/// A segment and its copies.
#[derive(Default)]
pub(crate) struct Segment {
    pub(super) bytes: Range<i64>,
    /// Oldest first, and never empty.
    pub(super) copies: SmallVec<[Copy; 1]>,
    pub(super) first_ack: Option<FirstAck>,
    /// Bytes that D-SACKs have named. Each time they add up to the segment is one duplicate.
    pub(super) dsacked: u32,
    /// Unnamed reports that came when a needless copy was due.
    pub(super) unnamed: u8,
    /// No SACK option had had room to say whether the original arrived.
    pub(super) is_unlisted: bool,
    /// It may only carry what no longer fitted in the copies before it.
    pub(super) is_remainder: bool,
    /// The smoothed round trip at the last copy.
    pub(super) srtt_us: u32,
}

/// One retransmission of a segment.
#[derive(Clone, Copy)]
pub(super) struct Copy {
    /// The time of its event, and when pacing let it leave.
    pub(super) sent: Nanos,
    pub(super) left: Nanos,
    /// One past the highest byte sent before it. On a path that keeps order, it arrives there.
    pub(super) snd_nxt: i64,
    pub(super) tsval: Option<u32>,
    /// The most that the original's timestamp can lie before `tsval`, in ticks.
    pub(super) max_age: u32,
    pub(super) trigger: Trigger,
    /// The proof that an earlier transmission arrived, if there is one.
    pub(super) needless: Option<Evidence>,
    /// When it was sent, data sent after the transmission before it had arrived.
    pub(super) follows_hole: bool,
    /// The retransmission was needless, and no ACK was lost where its D-SACK was due.
    pub(super) was_awaited: bool,
    /// It is a tail probe, and data below it was unacknowledged too. That alone explains the timer.
    pub(super) probes_flight: bool,
}

/// The first ACK that covered a segment, cumulatively or by SACK.
#[derive(Clone, Copy, Default)]
pub(super) struct FirstAck {
    pub(super) time: Nanos,
    pub(super) is_sack: bool,
    /// Its timestamp echo shows that a copy was the first to be accepted.
    pub(super) echoes_copy: bool,
    /// It answers several arrivals: it also covers data sent after the last copy, or has a D-SACK
    /// for another segment.
    pub(super) is_merged: bool,
    /// Some data that was sent before the last copy had yet to be acknowledged in any way.
    pub(super) is_early: bool,
    /// The ACK came on the peer's data or FIN. A duplicate would have drawn a pure ACK at once.
    pub(super) has_data: bool,
    /// The ACK also covers an original below this segment, which may have drawn it.
    pub(super) follows_original: bool,
    /// Without SACK, the ACK jumps from this segment over data that the receiver had held.
    pub(super) closes_hole: bool,
    /// Without SACK, it jumps over data that the receiver had held, and this may be some of it.
    pub(super) is_jump: bool,
    /// The receiver had accepted a later timestamp than the original's, and so would discard that.
    pub(super) is_after_paws: bool,
}

/// Names a copy, which may have had its verdict since.
#[derive(Clone, Copy)]
pub(super) struct CopyId {
    pub(super) start: i64,
    pub(super) index: usize,
    pub(super) snd_nxt: i64,
}

impl Segment {
    pub(super) fn len(&self) -> u32 {
        (self.bytes.end - self.bytes.start) as u32
    }

    pub(super) fn last(&self) -> &Copy {
        &self.copies[self.copies.len() - 1]
    }

    pub(super) fn id(&self, index: usize) -> CopyId {
        CopyId {
            start: self.bytes.start,
            index,
            snd_nxt: self.copies[index].snd_nxt,
        }
    }

    /// Duplicates that D-SACKs have named. No more count than copies were sent.
    pub(super) fn dsacks(&self) -> usize {
        ((self.dsacked / self.len()) as usize).min(self.copies.len())
    }

    /// Whether a needless copy has yet to be reported.
    pub(super) fn awaits_report(&self) -> bool {
        let needless = self.copies.iter().filter(|copy| copy.needless.is_some());
        self.dsacks() + usize::from(self.unnamed) < needless.count()
    }

    /// By when the last copy has drawn its ACK, if it arrived: a round trip that has doubled, and
    /// Linux's least delay of an ACK (`TCP_DELACK_MIN`) with a few jiffies to spare.
    pub(super) fn answered_by(&self) -> Nanos {
        const ACK_DELAY: Nanos = 60_000_000;
        let round_trip = 2 * Nanos::from(self.srtt_us) * 1000;
        self.last().left.saturating_add(round_trip + ACK_DELAY)
    }

    /// Until when a report may be this segment's. The sources pass such ACKs on for as long.
    pub(super) fn reports_until(&self) -> Nanos {
        let acked = self.first_ack.map_or(0, |ack| ack.time);
        let wait = late_packet_wait(self.srtt_us);
        acked.max(self.last().left).saturating_add(wait)
    }
}

/// Segments in stream order; no two overlap.
#[derive(Default)]
pub(super) struct Ledger {
    pub(super) segments: VecDeque<Segment>,
    /// Where the last search below the top ended.
    cursor: usize,
}

impl Ledger {
    /// The index of the first segment that ends after `offset`.
    pub(super) fn first_after(&mut self, offset: i64) -> usize {
        let all = &self.segments;
        let is_below = |index| {
            all.get(index)
                .is_some_and(|it: &Segment| it.bytes.end <= offset)
        };
        let fits = |&index: &usize| !is_below(index) && (index == 0 || is_below(index - 1));
        // New copies go at the top, and ACKs work their way up from where the last one got to.
        if let Some(index) = [all.len(), all.len().saturating_sub(1)]
            .into_iter()
            .find(fits)
        {
            return index;
        }
        let near = [self.cursor, self.cursor + 1, self.cursor.saturating_sub(1)];
        let found = near.into_iter().find(fits);
        self.cursor = found.unwrap_or_else(|| all.partition_point(|it| it.bytes.end <= offset));
        self.cursor
    }

    pub(super) fn pop_first(&mut self) -> Option<Segment> {
        self.cursor = self.cursor.saturating_sub(1);
        self.segments.pop_front()
    }

    /// The segments that share a byte with `bytes`.
    pub(super) fn overlapping(&mut self, bytes: Range<i64>) -> impl Iterator<Item = &mut Segment> {
        let first = self.first_after(bytes.start);
        let rest = self.segments.range_mut(first..);
        rest.take_while(move |segment| segment.bytes.start < bytes.end)
    }

    pub(super) fn at(&mut self, offset: i64) -> Option<&mut Segment> {
        self.overlapping(offset..offset + 1).next()
    }

    /// The segment for a copy of `bytes`, which the caller must add to it. Where the sender has cut
    /// the data anew, that is the first one that the copy overlaps.
    pub(super) fn segment_for(&mut self, bytes: &Range<i64>) -> &mut Segment {
        let index = self.first_after(bytes.start);
        let next = self.segments.get(index);
        if next.is_none_or(|next| next.bytes.start >= bytes.end) {
            let segment = Segment {
                bytes: bytes.clone(),
                ..Segment::default()
            };
            self.segments.insert(index, segment);
        }
        &mut self.segments[index]
    }
}
