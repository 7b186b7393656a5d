//! The rules that find reports of surplus arrivals, and match them to the ledger.
//!
//! A D-SACK names its segment. Any other report is unnamed, and goes to a copy that can have drawn it.

use std::collections::VecDeque;
use std::ops::Range;

use super::{CopyId, Path, Prover};
use crate::estimator::ablation::Part;
use crate::estimator::classify::{Class, ClassifiedAck, Scoreboard};
use crate::estimator::refined::{MAX_BATCH, ledger::Segment};
use crate::event::{Nanos, Trigger};
use crate::report::Evidence;

/// How long a packet may wait on a busy CPU, however short the round trip.
const MAX_CPU_DELAY: Nanos = 100_000_000;

/// An unnamed report: when it came, and what was in flight then.
#[derive(Clone, Copy)]
pub(super) struct Unnamed {
    pub(super) time: Nanos,
    pub(super) snd_una: i64,
    pub(super) snd_nxt: i64,
}

impl Unnamed {
    pub(super) fn of(ack: &ClassifiedAck) -> Self {
        Self {
            time: ack.time,
            snd_una: ack.acked.start,
            snd_nxt: ack.snd_nxt,
        }
    }
}

/// The report that was matched to a copy.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Report {
    Dsack,
    /// An unnamed one that came when a needless copy was due.
    Due,
    /// An unnamed one that may as well be a neighbouring segment's. The count is the same.
    Nearby,
}

impl Prover {
    pub(super) fn find_surplus(&mut self, ack: &ClassifiedAck, board: &Scoreboard) {
        if !ack.acked.is_empty() && self.ledger.overlapping(ack.acked.clone()).next().is_some() {
            let cpu_delay = if ack.has_sack && self.path.is_short() {
                MAX_CPU_DELAY
            } else {
                0
            };
            self.late_until = ack.time.saturating_add(2 * self.path.srtt + cpu_delay);
        }
        match (ack.class, ack.dsack.clone()) {
            (Class::Dsack, Some(bytes)) if self.path.keeps(Part::Dsack) => self.on_dsack(bytes),
            // Only an arrival draws such an ACK (LEAST, section 4.2).
            (Class::NoNews, _) if self.path.keeps(Part::NoNews) => {
                self.on_unnamed(Unnamed::of(ack), board)
            }
            _ => {}
        }
        if ack.missing != Some(0) {
            self.fack_at_gap = Some(board.fack);
        }
        self.pass_on(board);
    }

    /// Passes on the duplicate ACKs that are left over, and stops waiting for the reports of copies
    /// that later data has passed.
    pub(crate) fn pass_on(&mut self, board: &Scoreboard) {
        while let Some(report) = self.dupacks.left_over(board.snd_una) {
            if self.path.keeps(Part::DuplicateAcks) {
                self.on_unnamed(report, board);
            }
        }
        let is_passed =
            |id: &mut CopyId| board.fack > id.snd_nxt && self.dupacks.pending.is_empty();
        while let Some(id) = self.due.pop_front_if(is_passed) {
            // The copy arrives just after the data below `id.snd_nxt`, whose ACK may be delayed.
            let due_from = id.snd_nxt - 2 * self.path.segment_size;
            if let Some(segment) = self.ledger.at(id.start) {
                segment.copies[id.index].was_awaited = self.fack_at_gap < Some(due_from);
            }
        }
    }

    /// A D-SACK for resent bytes shows the retransmission to have been surplus, and one for other
    /// bytes that the path made the duplicate (RFC 2883, section 5).
    fn on_dsack(&mut self, bytes: Range<i64>) {
        let mut is_explained = false;
        for segment in self.ledger.overlapping(bytes.clone()).take(MAX_BATCH) {
            let copy = segment.last();
            self.path.reports_at_holes += u64::from(copy.follows_hole);
            self.path.timed.part += u64::from(copy.needless == Some(Evidence::Timing));
            is_explained |= segment.dsacks() < segment.copies.len();
            let both = segment.bytes.end.min(bytes.end) - segment.bytes.start.max(bytes.start);
            segment.dsacked = segment.dsacked.saturating_add(both as u32);
        }
        // A keep-alive may carry one old byte (RFC 9293, section 3.8.4).
        self.path.duplications += u64::from(!is_explained && bytes.end - bytes.start > 1);
    }

    fn on_unnamed(&mut self, report: Unnamed, board: &Scoreboard) {
        // A receiver with D-SACK would have named a needless copy.
        if !self.path.has_dsack && self.give_to_due(report) {
            return;
        }
        let path = &mut self.path;
        let top = self.ledger.segments.back().map(|segment| segment.bytes.end);
        let has_hole = top > Some(report.snd_una) || path.has_sack && board.fack > report.snd_una;
        if has_hole || report.time <= self.late_until {
            self.unmatched.0.push_back(report);
            path.reports_at_holes += 1;
            let soon = path
                .ablation
                .scale(Part::Prompt, path.rtt_min as f64 / 32.0) as Nanos;
            path.prompt.add(
                (report.time <= path.last_ack.saturating_add(soon)).into(),
                1,
            );
        } else if !path.has_dsack {
            // With nothing in flight, it answers a keep-alive or a window probe.
            path.duplications += u64::from(report.snd_nxt > report.snd_una);
        }
    }

    /// Gives a report to the oldest needless copy that can have drawn it, if there is one.
    fn give_to_due(&mut self, report: Unnamed) -> bool {
        while let Some(id) = self.due.pop_front() {
            let Some(segment) = self.ledger.at(id.start).filter(|it| it.awaits_report()) else {
                continue;
            };
            if report.time
                < segment.copies[id.index]
                    .left
                    .saturating_add(self.path.rtt_min / 2)
            {
                self.due.push_front(id);
                break;
            }
            // Duplicate ACKs are matched too late to tell whose they are.
            let is_timed = segment.copies[id.index].needless == Some(Evidence::Timing);
            self.path.timed.part += u64::from(is_timed || !self.path.has_sack);
            segment.unnamed += 1;
            return true;
        }
        false
    }
}

/// Unnamed reports that no needless copy accounts for, oldest first. They were drawn by late
/// originals, or by the path's own duplicates.
#[derive(Clone, Default)]
pub(crate) struct Unmatched(pub(super) VecDeque<Unnamed>);

impl Unmatched {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The report for a copy, if there is one. Segments must ask in stream order, and their copies
    /// newest first: those are the likeliest to have been needless.
    pub(crate) fn report_for(
        &mut self,
        segment: &Segment,
        index: usize,
        path: &Path,
    ) -> Option<Report> {
        match (segment.copies.len() - 1 - index).checked_sub(segment.dsacks()) {
            None => return Some(Report::Dsack),
            Some(rank) if rank < segment.unnamed.into() => return Some(Report::Due),
            Some(_) => {}
        }
        while self
            .0
            .pop_front_if(|it| it.snd_nxt <= segment.bytes.start)
            .is_some()
        {}
        let is_needed = segment.copies[index].needless.is_none() && is_too_late(segment, path);
        // A receiver with D-SACK names every duplicate but one that it discards for its old
        // timestamp (PAWS, RFC 7323, section 5.3) while it lacks the data.
        let may_discard = segment
            .first_ack
            .is_none_or(|ack| ack.is_after_paws || ack.is_sack);
        let fits = |report: &mut Unnamed| {
            let is_unnamed = !path.has_dsack || may_discard && report.snd_una < segment.bytes.end;
            is_unnamed
                && report.time <= segment.reports_until()
                && !is_needed
                && !segment.is_remainder
        };
        self.0.pop_front_if(fits).map(|_| Report::Nearby)
    }
}

/// Whether a copy sent after a timeout is known to have come first. For an earlier transmission to
/// arrive after that, the path would have to delay it by as long as the timer ran.
fn is_too_late(segment: &Segment, path: &Path) -> bool {
    let trigger = segment.last().trigger;
    let is_long_after =
        trigger == Trigger::Timeout || trigger == Trigger::AfterTimeout && path.reorderings == 0;
    is_long_after
        && segment.first_ack.is_some_and(|ack| ack.echoes_copy)
        && path.keeps(Part::TooLate)
}
