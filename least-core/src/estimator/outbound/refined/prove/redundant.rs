//! The rules that show a retransmission to be redundant: an earlier transmission had arrived.
//!
//! Each rule shows that the first ACK for a segment was not drawn by the retransmission. The ACK
//! echoes an older timestamp, comes too soon, jumps over the segment, or comes ahead of the ACK for
//! data that was sent earlier.

use std::time::Duration;

use super::prover::Prover;
use crate::estimator::outbound::classify::{ClassifiedAck, FIN, Scoreboard};
use crate::estimator::outbound::refined::ledger::{FirstAck, Retransmission, RtxId, Segment};
use crate::estimator::outbound::refined::path::Path;
use crate::event::{Seq, Trigger};
use crate::report::Evidence;
use crate::units::{Offset, Span, Time};

/// A round trip as TCP times it includes some time in the two hosts, which a packet may be spared.
const HOST_DELAY: Duration = Duration::from_micros(100);
/// Timestamps tick each millisecond at the fastest that RFC 7323 recommends (section 5.4).
const TICK: Duration = Duration::from_millis(1);
/// The shortest round trip seen may exceed the shortest possible by this share. The margins are
/// our own choice; no standard gives one.
const TIMING_MARGIN: f64 = 0.5;
/// A path that has reordered so often is likely to do so again, and gets the narrow margin.
const OFTEN_REORDERED: u64 = 4;
const NARROW_TIMING_MARGIN: f64 = 0.1;

impl Prover {
    /// `jumps` tells that, without SACK, the ACK jumps over data that the receiver had held.
    pub(super) fn find_redundant(&mut self, ack: &ClassifiedAck, jumps: bool, board: &Scoreboard) {
        let suspects = self.suspects.len();
        let acked = (!ack.acked.is_empty()).then_some(&ack.acked);
        for &bytes in acked.into_iter().chain(&board.newly_sacked) {
            // A hole that closes with no retransmission was a late original.
            let was_hole =
                bytes.start < ack.old_fack && !board.unlisted.covers(bytes.start.span(1));
            if was_hole && self.ledger.at(bytes.start).is_none() {
                self.path.reorderings += 1;
                self.path.self_closed += 1;
            }
            self.on_covered(bytes, ack, jumps, board);
        }
        if suspects > 0 && board.fack > ack.old_fack {
            self.by_order(suspects, ack, board);
        }
    }

    /// Tries the rules on the segments in `bytes` that the receiver now holds whole.
    fn on_covered(&mut self, bytes: Span, ack: &ClassifiedAck, jumps: bool, board: &Scoreboard) {
        let is_sack = bytes.start >= board.snd_una;
        let is_highest = is_sack && bytes.start >= ack.old_fack;
        let in_transit_since = self.in_transit_since(board).filter(|_| is_highest);
        let paws_below = self.paws_below;
        let edge_end = self.ledger.at(bytes.start).map(|segment| segment.bytes.end);
        let has_original_above =
            edge_end.is_some_and(|end| end + FIN < bytes.end && self.ledger.at(end).is_none());
        let mut covers_original = false;
        let mut last_end = bytes.start;
        for segment in self.ledger.overlapping(bytes) {
            if segment.first_ack.is_some() || !board.holds(segment.bytes) {
                continue;
            }
            let at_edge = !is_sack && segment.bytes.start <= bytes.start;
            let originals_below = segment.bytes.start - last_end;
            last_end = segment.bytes.end;
            covers_original |= !is_sack && originals_below > 0;
            let is_stretch = if at_edge {
                has_original_above && segment.bytes.end < segment.first().snd_nxt
            } else {
                !is_sack && originals_below > self.path.segment_size
            };
            let cover = Cover {
                ack,
                is_sack,
                at_edge,
                jumps,
                is_stretch,
                in_transit_since,
            };
            let echoed = cover.read_echo(segment, &mut self.path);
            self.paws_below = self.paws_below.max(echoed);
            cover.try_rules(segment, &mut self.path);
            for (index, rtx) in segment.retransmissions.iter().enumerate() {
                if rtx.redundant.is_some() {
                    self.due.push_back(segment.id(index));
                    if is_highest {
                        self.highest_redundant = Some(segment.id(index));
                    }
                } else if echoed.is_none() {
                    self.suspects.push_back(segment.id(index));
                }
            }
            segment.first_ack = Some(FirstAck {
                covers_original,
                echoes_rtx: echoed.is_some() && has_own_timestamp(segment.last(), &self.path),
                is_after_paws: Some(segment.bytes.start) < paws_below,
                ..cover.describe(segment, board.fack, &mut self.path)
            });
            // Even a guess will do here, since `covers_original` only ever withholds a proof.
            covers_original |= !is_sack && segment.first().redundant.is_some();
        }
    }

    /// When `highest_redundant` left, if it has yet to arrive. Then every later retransmission is
    /// in transit too, and what is SACKed meanwhile is an original.
    fn in_transit_since(&mut self, board: &Scoreboard) -> Option<Time> {
        let start = self.highest_redundant?.start;
        let segment = self.ledger.at(start).filter(|_| start >= board.snd_una)?;
        segment.awaits_notice().then(|| segment.last().left)
    }

    /// Data that was sent ahead of a retransmission arrives ahead of it (RFC 8985, section 3.1). So
    /// if the original of such data arrives only after the segment was acknowledged, the
    /// retransmission was still in transit then. Unlike timing, this holds behind a standing queue.
    ///
    /// Only the first `count` suspects were acknowledged before this ACK.
    fn by_order(&mut self, count: usize, ack: &ClassifiedAck, board: &Scoreboard) {
        // Without SACK, only the left edge is known to have just arrived.
        let newest = if ack.has_sack {
            board.fack - 1 - FIN
        } else {
            ack.old_fack
        };
        let has_witness = self.came_as_original(newest);
        for _ in 0..count {
            let is_decided = |id: &mut RtxId| has_witness || id.snd_nxt <= board.fack;
            let Some(id) = self.suspects.pop_front_if(is_decided) else {
                break;
            };
            let witness = newest.min(id.snd_nxt - 1 - FIN);
            if witness >= ack.old_fack
                && board.holds(witness.span(1))
                && self.came_as_original(witness)
                && let Some(segment) = self.ledger.at(id.start)
            {
                segment.retransmissions[id.index].redundant = Some(Evidence::Order);
                self.due.push_back(id);
            }
        }
    }

    /// Whether an acknowledged byte was never resent, or its original is proven to have arrived.
    fn came_as_original(&mut self, offset: Offset) -> bool {
        let is_proof = |evidence| evidence != Evidence::Untold;
        let segment = self.ledger.at(offset);
        segment.is_none_or(|segment| segment.first().redundant.is_some_and(is_proof))
    }
}

/// How an ACK covers a segment for the first time.
struct Cover<'a> {
    ack: &'a ClassifiedAck,
    is_sack: bool,
    /// The segment was the one that the cumulative ACK had been asking for.
    at_edge: bool,
    jumps: bool,
    /// The ACK is also the first for originals that were owed one long before: for two in order, or
    /// for one above a hole (RFC 5681, section 4.2).
    is_stretch: bool,
    /// Retransmissions that left from this time on cannot have arrived yet.
    in_transit_since: Option<Time>,
}

impl Cover<'_> {
    /// If the ACK echoes a retransmission of the segment, gives that retransmission's `snd_nxt`.
    /// A peer may echo nonsense, so its echoes are trusted only from the first plausible one on.
    fn read_echo(&self, segment: &Segment, path: &mut Path) -> Option<Offset> {
        let mut all = segment.retransmissions.iter();
        let is_plausible = |rtx| {
            self.age(rtx)
                .is_some_and(|age| age >= 0 && age as u32 <= rtx.max_age)
        };
        path.echoes_timestamps |= all.clone().any(is_plausible);
        let echoed = all.find(|rtx| self.at_edge && self.age(rtx) == Some(0))?;
        Some(echoed.snd_nxt)
    }

    /// By how many ticks the ACK's echo is older than a retransmission's timestamp.
    fn age(&self, rtx: &Retransmission) -> Option<i32> {
        Some(Seq(rtx.tsval?).since(Seq(self.ack.echo?)))
    }

    /// Marks the segment's retransmissions that are redundant.
    fn try_rules(&self, segment: &mut Segment, path: &mut Path) {
        // With a stretch ACK and no hole, the timer fired for a stalled receiver or a lost ACK, and
        // the segment is as likely to have come as its neighbours. An echo does not refute that: a
        // receiver that owes an ACK echoes a duplicate too (RFC 7323, section 4.3).
        let has_hole = segment.first().follows_hole || self.ack.old_fack > segment.bytes.end;
        let was_stalled = self.is_stretch && self.ack.has_sack && !has_hole;
        for rtx in &mut segment.retransmissions {
            rtx.redundant = if self.at_edge {
                self.by_echo(rtx, path)
            } else {
                self.by_jump(rtx).or(self.by_timing(rtx, path))
            };
            if self.in_transit_since.is_some_and(|since| since <= rtx.left) {
                rtx.redundant.get_or_insert(Evidence::Order);
            }
            if was_stalled {
                rtx.redundant.get_or_insert(Evidence::Untold);
            }
            match rtx.redundant {
                Some(Evidence::Timing) => path.timed.whole += 1,
                Some(_) => path.has_redundant_rtx = true,
                None => {}
            }
        }
        let first = segment.first();
        if first.redundant.is_some() && first.follows_hole && !segment.is_unlisted {
            path.reorderings += 1;
        }
    }

    /// The ACK that moves the left edge echoes the transmission that did so (RFC 3522, section
    /// 3.2). Where the echo cannot tell the transmissions apart, timing decides.
    fn by_echo(&self, rtx: &Retransmission, path: &Path) -> Option<Evidence> {
        match self.age(rtx).filter(|_| path.echoes_timestamps) {
            Some(1..) => Some(Evidence::TimestampEcho),
            Some(0) if has_own_timestamp(rtx, path) => None,
            _ => self.by_timing(rtx, path),
        }
    }

    /// An ACK that comes sooner than a round trip after a retransmission was not drawn by it.
    fn by_timing(&self, rtx: &Retransmission, path: &Path) -> Option<Evidence> {
        let margin = match path.reorderings {
            ..OFTEN_REORDERED => TIMING_MARGIN,
            _ => NARROW_TIMING_MARGIN,
        };
        let margin = path.share_of_rtt(margin);
        let soonest = rtx.left + path.rtt_min.saturating_sub(margin.max(HOST_DELAY));
        // A retransmission is traced once its send returns. An ACK from before that shows the trace
        // to be late, and so tells nothing of the round trip.
        let is_too_soon = (rtx.sent..soonest).contains(&self.ack.time);
        is_too_soon.then_some(Evidence::Timing)
    }

    /// Without SACK, the ACK that closes a hole jumps over what the receiver held (LEAST, section
    /// 4.1). But a retransmission that is older than the echo may be what had brought the segment.
    fn by_jump(&self, rtx: &Retransmission) -> Option<Evidence> {
        let is_later = self.age(rtx).is_none_or(|age| age >= 0);
        (self.jumps && is_later).then_some(Evidence::AckJump)
    }

    /// What the proofs need to know of the ACK. Also counts it in `path` if it was held back.
    fn describe(&self, segment: &Segment, fack: Offset, path: &mut Path) -> FirstAck {
        let last = segment.last();
        let is_merged = !self.is_sack && (self.ack.old_fack..fack).contains(&last.snd_nxt);
        // A segment that fills a hole is acknowledged at once (RFC 5681, section 4.2).
        if self.at_edge && last.redundant.is_none() && last.follows_hole {
            path.merged.observe(is_merged);
        }
        // An ACK has room for one D-SACK, so a later duplicate erases the notice of an earlier one.
        let is_other = |duplicate: Span| duplicate.overlap(segment.bytes).is_empty();
        FirstAck {
            time: self.ack.time,
            snd_nxt: self.ack.snd_nxt,
            is_sack: self.is_sack,
            is_timely: !is_merged && self.ack.dsack.is_none_or(is_other),
            precedes_older_data: fack + FIN < last.snd_nxt,
            has_data: !self.ack.is_pure,
            is_merged: is_merged || self.ack.dsack.is_some_and(is_other),
            closes_hole: self.jumps && self.at_edge,
            jumps_held_data: self.jumps && !self.at_edge,
            ..FirstAck::default()
        }
    }
}

/// Whether a retransmission's timestamp differs from the original's. On a short path a fast
/// retransmit leaves within the same tick, while a timer always waits for longer.
fn has_own_timestamp(rtx: &Retransmission, path: &Path) -> bool {
    path.rtt_min >= 2 * TICK || !matches!(rtx.trigger, Trigger::Fast | Trigger::Other)
}
