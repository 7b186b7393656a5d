//! The rules that find duplicate notices, and match them to the ledger.
//!
//! A D-SACK names its segment. An unnamed notice goes to the oldest redundant retransmission that
//! can have drawn it. Failing that it stays unmatched, and may be a late original's.
//! `refined/mod.rs` defines the words, such as notice and redundant.

use std::time::Duration;

use super::prover::Prover;
use super::unmatched::Unnamed;
use crate::estimator::outbound::classify::{Class, ClassifiedAck, Scoreboard};
use crate::estimator::outbound::refined::ledger::{MAX_BATCH, RtxId};
use crate::report::Evidence;
use crate::units::Span;

/// How long a packet may wait on a busy CPU, however short the round trip.
const MAX_CPU_DELAY: Duration = Duration::from_millis(100);
/// A packet that the path duplicates arrives twice in a row, within this share of a round trip.
const PROMPT: f64 = 1.0 / 32.0;

impl Prover {
    pub(super) fn find_notices(&mut self, ack: &ClassifiedAck, board: &Scoreboard) {
        if !ack.acked.is_empty() && self.ledger.overlapping(ack.acked).next().is_some() {
            self.late_until = ack.time + 2 * self.path.srtt;
            if ack.has_sack && self.path.is_short() {
                self.late_until = self.late_until + MAX_CPU_DELAY;
            }
        }
        match (ack.class, ack.dsack) {
            (Class::Dsack, Some(bytes)) => {
                self.on_dsack(bytes, ack.acked.len() > self.path.segment_size)
            }
            // Only an arrival draws such an ACK (LEAST, section 4.2).
            (Class::NoNews, _) => self.on_unnamed(Unnamed::of(ack), board),
            _ => {}
        }
        if ack.missing != Some(0) {
            self.fack_at_gap = Some(board.fack);
        }
        self.expire(board);
    }

    /// Takes the duplicate ACKs that no jump accounts for as notices, and stops waiting for the
    /// notices of retransmissions that later data has passed.
    pub(crate) fn expire(&mut self, board: &Scoreboard) {
        while let Some(notice) = self.dupacks.left_over(board.snd_una) {
            self.on_unnamed(notice, board);
        }
        let is_passed = |id: &mut RtxId| board.fack > id.snd_nxt && self.dupacks.pending.is_empty();
        while let Some(id) = self.due.pop_front_if(is_passed) {
            // The notice follows the ACK for the last two segments below, which may be delayed.
            let due_from = id.snd_nxt - 2 * self.path.segment_size;
            if let Some(segment) = self.ledger.at(id.start) {
                segment.retransmissions[id.index].was_awaited = self.fack_at_gap < Some(due_from);
            }
        }
    }

    /// A D-SACK for resent bytes shows a needless retransmission. A D-SACK for other bytes shows
    /// that the path made the duplicate (RFC 2883, section 5).
    fn on_dsack(&mut self, bytes: Span, is_merged: bool) {
        let mut is_explained = false;
        for segment in self.ledger.overlapping(bytes).take(MAX_BATCH) {
            self.path.has_notice_at_hole |= segment.last().follows_hole;
            if segment.last().redundant == Some(Evidence::Timing) {
                self.path.timed.part += 1;
            }
            segment.has_merged_dsack |= is_merged;
            is_explained |= segment.dsacks() < segment.count();
            let named = segment.bytes.overlap(bytes).len() as u32;
            segment.dsacked = segment.dsacked.saturating_add(named);
        }
        // A keep-alive may carry one old byte (RFC 9293, section 3.8.4).
        if !is_explained && bytes.len() > 1 {
            self.path.duplications += 1;
        }
    }

    fn on_unnamed(&mut self, notice: Unnamed, board: &Scoreboard) {
        // A receiver with D-SACK would have named a redundant retransmission.
        if !self.path.has_dsack && self.give_to_due(notice) {
            return;
        }
        let path = &mut self.path;
        let snd_una = notice.flight.start;
        let top = self.ledger.segments.back().map(|segment| segment.bytes.end);
        let has_hole = top > Some(snd_una) || path.has_sack && board.fack > snd_una;
        if has_hole || notice.time <= self.late_until {
            self.unmatched.0.push_back(notice);
            path.has_notice_at_hole = true;
            let soon = path.share_of_rtt(PROMPT);
            path.prompt.observe(notice.time <= path.last_ack + soon);
        } else if !path.has_dsack && !notice.flight.is_empty() {
            // With nothing in flight, the ACK would answer a keep-alive or a window probe.
            path.duplications += 1;
        }
    }

    /// Gives a notice to the oldest redundant retransmission that can have drawn it, if any can.
    fn give_to_due(&mut self, notice: Unnamed) -> bool {
        while let Some(id) = self.due.pop_front() {
            let Some(segment) = self.ledger.at(id.start).filter(|it| it.awaits_notice()) else {
                continue;
            };
            let rtx = &segment.retransmissions[id.index];
            if notice.time < rtx.left + self.path.rtt_min / 2 {
                self.due.push_front(id);
                break;
            }
            // Without SACK, duplicate ACKs are matched too late to tell whose they are.
            if rtx.redundant == Some(Evidence::Timing) || !self.path.has_sack {
                self.path.timed.part += 1;
            }
            segment.unnamed += 1;
            return true;
        }
        false
    }
}
