//! Stage 2: what the ACKs prove of each copy.
//!
//! [`needless`] shows that an earlier transmission arrived, and [`surplus`] that the data arrived
//! once more than it had to. [`proof`] puts the two together, and what it leaves open is the range.

mod dupacks;
mod needless;
pub(super) mod proof;
pub(super) mod surplus;

use std::collections::VecDeque;
use std::ops::Range;

use self::dupacks::Dupacks;
use self::surplus::Unmatched;
use super::ledger::{Copy, CopyId, FirstAck, Ledger};
use super::path::Path;
use crate::estimator::classify::{Batch, ClassifiedAck, Scoreboard};
use crate::event::{Nanos, Trigger};
use crate::report::Evidence;

/// The sequence number that a FIN takes. It is in no segment of the ledger, and is no data.
const FIN: i64 = 1;

/// The ledger, and what the rules remember from one ACK to the next.
#[derive(Default)]
pub(super) struct Prover {
    pub(super) ledger: Ledger,
    pub(super) path: Path,
    pub(super) unmatched: Unmatched,
    /// The cumulative acknowledgment that the ledger has been told of.
    pub(super) snd_una: i64,
    /// Copies that are proven needless, and whose report is yet to come.
    due: VecDeque<CopyId>,
    /// Copies of acknowledged segments that [`Prover::by_order`] may yet prove needless.
    suspects: VecDeque<CopyId>,
    /// The last needless copy whose segment was SACKed ahead of all others.
    leader: Option<CopyId>,
    /// The receiver has accepted a copy that is newer than the originals below this offset.
    paws_below: Option<i64>,
    /// Until when a late original of an acknowledged segment would be no surprise.
    late_until: Nanos,
    /// The forward ACK just after the last ACK that may follow a lost one.
    fack_at_gap: Option<i64>,
    dupacks: Dupacks,
}

impl Prover {
    /// Enters one copy in the ledger, and tells whether its segment has the same bounds.
    pub(super) fn on_copy(&mut self, bytes: Range<i64>, batch: &Batch, board: &Scoreboard) -> bool {
        let is_remainder = self.path.is_two_way && self.is_remainder(&bytes);
        let (segment, event) = (self.ledger.segment_for(&bytes), batch.event);
        let follows_hole = match segment.copies.last() {
            Some(last) => board.fack > last.snd_nxt,
            None => {
                segment.is_unlisted = board.is_unlisted(&bytes);
                segment.is_remainder = is_remainder;
                board.fack > bytes.end || event.trigger == Trigger::Fast && !board.has_sack()
            }
        };
        // TC sees an ACK before the socket does, which may even drop it.
        let is_held = board.holds(&bytes);
        segment.srtt_us = event.srtt_us;
        segment.copies.push(Copy {
            sent: batch.time,
            left: batch
                .time
                .saturating_add(Nanos::from(event.paced_us) * 1000),
            snd_nxt: batch.snd_nxt,
            tsval: event.tsval,
            max_age: needless::max_age(event),
            trigger: event.trigger,
            needless: is_held.then_some(Evidence::Timing),
            follows_hole,
            was_awaited: false,
            probes_flight: event.trigger == Trigger::TailProbe && bytes.start > batch.snd_una,
        });
        if is_held {
            let (time, is_sack) = (batch.time, bytes.end > board.snd_una);
            segment.first_ack.get_or_insert(FirstAck {
                time,
                is_sack,
                ..FirstAck::default()
            });
            self.due.push_back(segment.id(segment.copies.len() - 1));
        }
        segment.bytes == bytes
    }

    /// Whether `bytes` can be what is left over when the segments just below are resent with less
    /// room. A sender that holds data out of order itself adds SACK blocks to its headers, and
    /// takes their length off each segment (RFC 6691): up to 36 bytes, in steps of 4.
    fn is_remainder(&mut self, bytes: &Range<i64>) -> bool {
        // The default MSS of 536, less the options (RFC 9293, section 3.7.1).
        const FULL: u32 = 500;
        let len = bytes.end - bytes.start;
        let (mut edge, above) = (bytes.start, self.ledger.first_after(bytes.start));
        let below = self.ledger.segments.range(..above).rev().take_while(|it| {
            it.len() >= FULL && std::mem::replace(&mut edge, it.bytes.start) == it.bytes.end
        });
        let fits = |(count, _)| len % (4 * count) == 0 && len / count <= 36;
        len < FULL.into() && (1..=len / 4).zip(below).any(fits)
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck, board: &Scoreboard) {
        self.skip_to(ack.acked.start);
        self.snd_una = board.snd_una;
        self.path.ignores_blocks = board.ignores_blocks();
        let is_paws_armed = Some(ack.acked.start) < self.paws_below;
        self.path.on_ack(ack, is_paws_armed);
        let jumps = !ack.has_sack && self.dupacks.on_ack(ack, &mut self.ledger, &mut self.path);
        self.find_needless(ack, jumps, board);
        self.find_surplus(ack, board);
        self.path.last_ack = ack.time;
    }

    /// Takes note of a cumulative acknowledgment that the source left out, and so proves nothing.
    pub(super) fn skip_to(&mut self, ack: i64) {
        if ack > self.snd_una {
            let first_ack = FirstAck {
                time: self.path.now,
                ..FirstAck::default()
            };
            let segments = self.ledger.overlapping(self.snd_una..ack);
            for segment in segments.filter(|segment| segment.bytes.end <= ack) {
                segment.first_ack.get_or_insert(first_ack);
            }
            self.snd_una = ack;
        }
    }

    /// Forgets the oldest entries of each list that is longer than `limit`.
    pub(super) fn truncate(&mut self, limit: usize) {
        fn keep_last<T>(list: &mut VecDeque<T>, limit: usize) {
            while list.len() > limit {
                list.pop_front();
            }
        }
        keep_last(&mut self.due, limit);
        keep_last(&mut self.suspects, limit);
        keep_last(&mut self.unmatched.0, limit);
        keep_last(&mut self.dupacks.pending, limit);
    }
}
