//! The state that the rules share, and how a retransmission enters it.
//! `refined/mod.rs` defines the words, such as notice and redundant.

use std::collections::VecDeque;

use super::dupacks::Dupacks;
use super::unmatched::Unmatched;
use crate::estimator::outbound::classify::{Batch, Scoreboard};
use crate::estimator::outbound::refined::ledger::{FirstAck, Ledger, Retransmission, RtxId};
use crate::estimator::outbound::refined::overdue::Overdue;
use crate::estimator::outbound::refined::path::Path;
use crate::event::{Retransmit, Trigger};
use crate::report::Evidence;
use crate::units::{Offset, Span, Time, micros};

/// The later segments that must arrive before a hole counts as a loss (RFC 6675, section 2).
const DUPTHRESH: i64 = 3;

/// The ledger, and what the rules remember from one ACK to the next.
#[derive(Default)]
pub(crate) struct Prover {
    pub(crate) ledger: Ledger,
    pub(crate) path: Path,
    pub(crate) unmatched: Unmatched,
    pub(crate) overdue: Overdue,
    /// The cumulative acknowledgment that the ledger has been told of.
    pub(crate) snd_una: Offset,
    /// Retransmissions that are proven redundant, and whose notice is yet to come.
    pub(super) due: VecDeque<RtxId>,
    /// Retransmissions of acknowledged segments that the order of ACKs may yet prove redundant.
    pub(super) suspects: VecDeque<RtxId>,
    /// The last redundant retransmission whose segment was SACKed above all others.
    pub(super) highest_redundant: Option<RtxId>,
    /// The receiver has accepted a timestamp that is newer than the originals below this offset.
    pub(super) paws_below: Option<Offset>,
    /// Until when a late original of an acknowledged segment would be no surprise.
    pub(super) late_until: Time,
    /// The forward ACK just after the last ACK that may follow a lost ACK.
    pub(super) fack_at_gap: Option<Offset>,
    pub(super) dupacks: Dupacks,
    /// One past the last flight that ICMP has called too big.
    pub(crate) too_big_below: Option<Offset>,
}

impl Prover {
    /// Enters one retransmission in the ledger, and tells whether its segment has the same bounds.
    pub(crate) fn enter(&mut self, bytes: Span, batch: &Batch, board: &Scoreboard) -> bool {
        let event = batch.event;
        let is_remainder = self.path.is_two_way && self.is_remainder(bytes);
        let is_below_dupthresh = board.fack - bytes.end <= (DUPTHRESH - 1) * batch.original_size;
        let follows_probe = self.ledger.segments.back().is_some_and(|top| {
            top.bytes.start >= bytes.end && top.last().trigger == Trigger::TailProbe
        });
        let segment = self.ledger.segment_for(bytes);
        let follows_hole = match segment.retransmissions.last() {
            Some(last) => board.fack > last.snd_nxt,
            None => {
                segment.is_unlisted = board.unlisted.covers(bytes);
                segment.was_too_big = Some(bytes.start) < self.too_big_below;
                segment.is_remainder = is_remainder && !segment.was_too_big;
                segment.due = self.overdue.due(bytes.start, batch);
                board.fack > bytes.end || event.trigger == Trigger::Fast && !board.has_sack()
            }
        };
        // TC sees an ACK before the socket does, so the socket may resend what is acknowledged.
        let is_held = board.holds(bytes);
        segment.srtt_us = event.srtt_us;
        segment.retransmissions.push(Retransmission {
            sent: batch.time,
            left: batch.time + micros(event.paced_us),
            snd_nxt: batch.snd_nxt,
            tsval: event.tsval,
            max_age: max_age(event),
            trigger: event.trigger,
            redundant: is_held.then_some(Evidence::Timing),
            follows_hole,
            may_be_race: is_below_dupthresh && !follows_probe,
            was_awaited: false,
            probes_whole_flight: event.trigger == Trigger::TailProbe && bytes.start > batch.snd_una,
        });
        if is_held {
            segment.first_ack.get_or_insert(FirstAck {
                time: batch.time,
                is_sack: bytes.end > board.snd_una,
                ..FirstAck::default()
            });
            self.due.push_back(segment.id(segment.count() - 1));
        }
        segment.bytes == bytes
    }

    /// Whether `bytes` can be what is left over when the segments just below are resent with less
    /// room. A sender that holds data out of order itself adds SACK blocks to its headers, and
    /// takes their length off each segment (RFC 6691): up to 36 bytes, in steps of 4.
    fn is_remainder(&mut self, bytes: Span) -> bool {
        /// The default MSS of 536, less the options (RFC 9293, section 3.7.1).
        const FULL: u32 = 500;
        let len = bytes.len();
        let mut edge = bytes.start;
        let above = self.ledger.first_after(bytes.start);
        let below = self.ledger.segments.range(..above).rev().take_while(|it| {
            it.len() >= FULL && std::mem::replace(&mut edge, it.bytes.start) == it.bytes.end
        });
        let fits = |(count, _)| len % (4 * count) == 0 && len / count <= 36;
        len < FULL.into() && (1..=len / 4).zip(below).any(fits)
    }

    /// Takes note of a cumulative acknowledgment that the source left out, and so proves nothing.
    pub(crate) fn skip_to(&mut self, ack: Offset) {
        if ack > self.snd_una {
            for segment in self.ledger.overlapping(self.snd_una.to(ack)) {
                if segment.bytes.end <= ack && segment.first_ack.is_none() {
                    segment.first_ack.get_or_insert_default().time = self.path.now;
                }
            }
            self.snd_una = ack;
        }
    }

    /// Forgets the oldest entries of each list that is longer than `limit`.
    pub(crate) fn truncate(&mut self, limit: usize) {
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

/// How many milliseconds, and so timestamp ticks, before a retransmission its original can have
/// left: a few round trips, the timer's wait and those before it, and a delayed ACK.
fn max_age(event: &Retransmit) -> u32 {
    /// What a tail loss probe allows for a delayed ACK (RFC 8985, section 7.2).
    const MAX_ACK_DELAY_US: u64 = 200_000;
    let waited = 4 * u64::from(event.srtt_us) + 2 * u64::from(event.timeout_us());
    ((waited + MAX_ACK_DELAY_US) / 1000) as u32
}
