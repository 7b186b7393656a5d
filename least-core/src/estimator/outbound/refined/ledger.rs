//! The retransmitted segments that await a verdict, and what is known of each.
//! `refined/mod.rs` defines the words, such as notice and redundant.

use std::collections::VecDeque;
use std::time::Duration;

use least_ebpf::timers::late_packet_wait;
use smallvec::SmallVec;

use super::overdue::Due;
use super::path::Path;
use crate::event::Trigger;
use crate::report::Evidence;
use crate::units::{Offset, Span, Time, micros};

/// The most segments that one event is set against, which bounds its work. The largest batch that
/// Linux makes has fewer at any MSS from 256 up.
pub(super) const MAX_BATCH: usize = 2048;

/// A segment and its retransmissions.
#[derive(Default)]
pub(crate) struct Segment {
    pub(super) bytes: Span,
    /// Oldest first, and never empty.
    pub(super) retransmissions: SmallVec<[Retransmission; 1]>,
    pub(super) first_ack: Option<FirstAck>,
    /// When the original would have been acknowledged, had it arrived.
    pub(super) due: Due,
    /// Bytes that D-SACKs have named. Each time they add up to the segment is one duplicate.
    pub(super) dsacked: u32,
    /// Such a D-SACK came with the ACK for several other segments.
    pub(super) has_merged_dsack: bool,
    /// Unnamed notices that came just when one was due for a redundant retransmission.
    pub(super) unnamed: u8,
    /// No SACK option had had room to say whether the original arrived.
    pub(super) is_unlisted: bool,
    /// The segment may only carry the bytes that no longer fitted in the retransmissions before it.
    pub(super) is_remainder: bool,
    /// ICMP has said that the original did not fit the path.
    pub(super) was_too_big: bool,
    /// The smoothed round trip at the last retransmission.
    pub(super) srtt_us: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Retransmission {
    /// The time of its event, and when pacing let it leave.
    pub(super) sent: Time,
    pub(super) left: Time,
    /// On a path that keeps order, the retransmission arrives just after the data below this.
    pub(super) snd_nxt: Offset,
    pub(super) tsval: Option<u32>,
    /// The most that the original's timestamp can lie before `tsval`, in ticks.
    pub(super) max_age: u32,
    pub(super) trigger: Trigger,
    /// The proof that an earlier transmission arrived, if there is one.
    pub(super) redundant: Option<Evidence>,
    /// Before this was sent, later data had arrived without the previous transmission.
    pub(super) follows_hole: bool,
    /// The retransmission left before DupThresh later segments were SACKed, so it may
    /// [race](super::flights) an original which is only just late.
    pub(super) may_be_race: bool,
    /// The retransmission was redundant, and no ACK was lost where its D-SACK was due.
    pub(super) was_awaited: bool,
    /// This is a tail loss probe with unacknowledged data below it, which alone explains the timer.
    pub(super) probes_whole_flight: bool,
}

/// The first ACK that covered a segment, cumulatively or by SACK.
#[derive(Clone, Copy, Default)]
pub(super) struct FirstAck {
    pub(super) time: Time,
    pub(super) snd_nxt: Offset,
    pub(super) is_sack: bool,
    /// The ACK dates the segment's first arrival. Else a later arrival drew it, or it went unseen.
    pub(super) is_timely: bool,
    /// The timestamp echo shows that the receiver accepted a retransmission, not the original.
    pub(super) echoes_rtx: bool,
    /// The ACK answers several arrivals: it also covers data sent after the last retransmission,
    /// or has a D-SACK for another segment.
    pub(super) is_merged: bool,
    /// Some data that was sent before the last retransmission had yet to be acknowledged or SACKed.
    pub(super) precedes_older_data: bool,
    /// The ACK came on the peer's data or FIN. A duplicate would have drawn a pure ACK at once.
    pub(super) has_data: bool,
    /// The ACK also covers an original below this segment, which may have drawn it.
    pub(super) covers_original: bool,
    /// Without SACK, the ACK jumps from this segment over data that the receiver had held.
    pub(super) closes_hole: bool,
    /// Without SACK, the ACK jumps over data that the receiver had held, perhaps this segment too.
    pub(super) jumps_held_data: bool,
    /// The receiver had accepted a later timestamp, so PAWS would discard the original.
    pub(super) is_after_paws: bool,
}

/// What has shown of an unbroken run of resent segments.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run {
    /// Some fast retransmit in it was needless.
    pub(super) is_late: bool,
    /// The receiver answered a batch of its packets with one ACK, which has room for only one D-SACK.
    pub(super) has_merged_dsack: bool,
}

/// Names a retransmission, which may have had its verdict and left the ledger since.
#[derive(Clone, Copy)]
pub(super) struct RtxId {
    pub(super) start: Offset,
    pub(super) index: usize,
    pub(super) snd_nxt: Offset,
}

impl Segment {
    pub(super) fn len(&self) -> u32 {
        self.bytes.len() as u32
    }

    /// How often the segment was retransmitted.
    pub(super) fn count(&self) -> usize {
        self.retransmissions.len()
    }

    pub(super) fn first(&self) -> &Retransmission {
        &self.retransmissions[0]
    }

    pub(super) fn last(&self) -> &Retransmission {
        &self.retransmissions[self.count() - 1]
    }

    pub(super) fn id(&self, index: usize) -> RtxId {
        RtxId {
            start: self.bytes.start,
            index,
            snd_nxt: self.retransmissions[index].snd_nxt,
        }
    }

    /// The duplicates that D-SACKs have named, up to one for each retransmission.
    pub(super) fn dsacks(&self) -> usize {
        ((self.dsacked / self.len()) as usize).min(self.count())
    }

    /// What has shown of the run that this segment begins. `above` are the later segments in the ledger.
    pub(super) fn run<'a>(&'a self, above: impl Iterator<Item = &'a Self>) -> Run {
        let mut run = Run::default();
        let mut edge = self.bytes.start;
        for segment in std::iter::once(self).chain(above).take(MAX_BATCH) {
            if segment.bytes.start != edge {
                break;
            }
            edge = segment.bytes.end;
            let rtx = segment.first();
            if rtx.trigger == Trigger::Fast && rtx.follows_hole && !segment.was_too_big {
                run.is_late |= segment.dsacked > 0 || rtx.redundant.is_some();
                run.has_merged_dsack |= segment.has_merged_dsack;
            }
        }
        run
    }

    /// Whether a redundant retransmission has yet to draw its notice.
    pub(super) fn awaits_notice(&self) -> bool {
        let redundant = self.retransmissions.iter().filter_map(|rtx| rtx.redundant);
        self.dsacks() + usize::from(self.unnamed) < redundant.count()
    }

    /// Whether the last retransmission drew `ack`, even if the round trip has doubled. After a
    /// slower ACK or a D-SACK, the receiver may have had the data already.
    pub(super) fn is_answer(&self, ack: FirstAck) -> bool {
        /// Linux's least delay of an ACK (`TCP_DELACK_MIN`), with a few jiffies to spare.
        const ACK_DELAY: Duration = Duration::from_millis(60);
        self.dsacked == 0 && ack.time <= self.last().left + 2 * micros(self.srtt_us) + ACK_DELAY
    }

    /// When the original would have been acknowledged.
    pub(super) fn due_at(&self) -> Time {
        let when_acked = self.first_ack.map(|ack| ack.snd_nxt);
        self.due
            .given(self.last().snd_nxt.max(when_acked.unwrap_or_default()))
    }

    /// When the segment's arrival was acknowledged or would have been, if `rtx` was needed.
    pub(super) fn repaired_at(&self, rtx: &Retransmission, path: &Path) -> Time {
        // A later retransmission that is answered at once was sent because `rtx` or its ACK was lost.
        let last = self.last();
        let answers_later = |time| {
            last.sent > rtx.sent && (last.left..last.left + 2 * path.rtt_min).contains(&time)
        };
        match self.first_ack {
            Some(ack) if ack.is_timely && !answers_later(ack.time) => ack.time,
            Some(ack) => ack.time.min(rtx.left + micros(self.srtt_us)),
            None => path.now,
        }
    }

    /// Until when a notice may be this segment's. The sources pass such ACKs on for as long.
    pub(super) fn notices_until(&self) -> Time {
        let acked = self.first_ack.map_or(Time(0), |ack| ack.time);
        acked.max(self.last().left) + Duration::from_nanos(late_packet_wait(self.srtt_us))
    }
}

/// Segments in stream order; no two overlap.
#[derive(Default)]
pub(crate) struct Ledger {
    pub(super) segments: VecDeque<Segment>,
    /// Where the last search below the top ended.
    cursor: usize,
}

impl Ledger {
    /// The index of the first segment that ends after `offset`.
    pub(super) fn first_after(&mut self, offset: Offset) -> usize {
        let all = &self.segments;
        let ends_below = |segment: &Segment| segment.bytes.end <= offset;
        let is_below = |index| all.get(index).is_some_and(ends_below);
        let fits = |&index: &usize| !is_below(index) && (index == 0 || is_below(index - 1));
        // Retransmissions go at the top, and ACKs work their way up from the cursor.
        let top = [all.len(), all.len().saturating_sub(1)];
        if let Some(index) = top.into_iter().find(fits) {
            return index;
        }
        let near = [self.cursor, self.cursor + 1, self.cursor.saturating_sub(1)];
        let found = near.into_iter().find(fits);
        self.cursor = found.unwrap_or_else(|| all.partition_point(ends_below));
        self.cursor
    }

    /// The segments that share a byte with `bytes`.
    pub(super) fn overlapping(&mut self, bytes: Span) -> impl Iterator<Item = &mut Segment> {
        let first = self.first_after(bytes.start);
        let rest = self.segments.range_mut(first..);
        rest.take_while(move |segment| segment.bytes.start < bytes.end)
    }

    pub(super) fn at(&mut self, offset: Offset) -> Option<&mut Segment> {
        self.overlapping(offset.span(1)).next()
    }

    /// The segment to which the caller must add a retransmission of `bytes`. Where the sender has
    /// changed the bounds of its segments, that is the first segment which overlaps.
    pub(super) fn segment_for(&mut self, bytes: Span) -> &mut Segment {
        let index = self.first_after(bytes.start);
        let next = self.segments.get(index);
        if next.is_none_or(|next| next.bytes.start >= bytes.end) {
            self.segments.insert(index, Segment::default());
            self.segments[index].bytes = bytes;
        }
        &mut self.segments[index]
    }
}
