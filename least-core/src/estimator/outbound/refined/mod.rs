//! The refined estimator: a ledger of retransmitted segments, and a verdict on each retransmission.
//!
//! | Word | Meaning |
//! |---|---|
//! | original | the first transmission of a segment; any later one is a retransmission, `rtx` |
//! | redundant | of a retransmission: an earlier transmission arrived. It may itself be lost |
//! | duplicate | an arrival of data that the receiver had already |
//! | (duplicate) notice | an ACK that reveals a duplicate: a D-SACK, or an ACK without news |
//! | unnamed | of a notice: it is no D-SACK, and so does not say which segment came twice |
//! | hidden | of a notice: its ACK was lost, or was merged with an ACK that had news |
//! | unlisted | of a segment: no ACK had room to tell whether it had arrived |
//!
//! Each retransmission stands for one duplicate or one loss. The ACKs come
//! [classified](super::classify); [`prove`] says which of the two where it can, and [`estimate`]
//! guesses the rest.

mod estimate;
mod flights;
mod ledger;
mod overdue;
mod path;
mod peer;
mod prove;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub(crate) use self::estimate::Estimate;
use self::estimate::Tally;
use self::flights::Flights;
use self::ledger::MAX_BATCH;
use self::path::Path;
pub(crate) use self::peer::Peer;
use self::prove::Prover;
use super::classify::{Batch, ClassifiedAck, Scoreboard, Stream};
use crate::event::{Nanos, Seq, Totals, Warning};
use crate::report::Ruling;
use crate::units::{Offset, Time, micros, segments};

/// The most retransmissions of one segment that are entered. Linux gives up after 15 timeouts.
const MAX_RETRANSMISSIONS: usize = 64;
/// How much longer than usual an acknowledged segment waits for a D-SACK: once data sent after its
/// retransmission has arrived, and while the retransmission may still be stuck on the path.
const RETENTION: Duration = Duration::from_secs(1);
const RETENTION_IN_FLIGHT: Duration = Duration::from_secs(10);

/// One connection's estimator.
#[derive(Default)]
pub(crate) struct Refined {
    max_ranges: usize,
    prover: Prover,
    /// How many retransmissions the ledger holds.
    open: usize,
    /// The sums of the final verdicts.
    tally: Tally,
    /// The final verdicts that have not been taken yet.
    rulings: Vec<Ruling>,
    /// The flights that [`Refined::share`] has passed on.
    shared: Flights,
    answers_too_big: bool,
}

impl Refined {
    pub(super) fn new(has_sack: bool, max_ranges: usize) -> Self {
        let mut prover = Prover::default();
        prover.path.has_sack = has_sack;
        prover.snd_una = Offset::MIN;
        Self {
            max_ranges,
            prover,
            ..Self::default()
        }
    }

    /// Takes note that the peer has sent nothing for so long before the next retransmission.
    pub(crate) fn on_quiet(&mut self, quiet: Duration) {
        self.prover.overdue.quiet = quiet;
    }

    /// Takes note that the next retransmission answers an ICMP "too big".
    pub(crate) fn on_too_big(&mut self) {
        self.answers_too_big = true;
    }

    pub(super) fn on_retransmit(&mut self, batch: &Batch, board: &Scoreboard) {
        if std::mem::take(&mut self.answers_too_big) {
            self.prover.too_big_below = Some(batch.snd_nxt);
        }
        let path = &mut self.prover.path;
        path.now = path.now.max(batch.time);
        path.rtt_min = micros(batch.event.rtt_min_us);
        path.srtt = micros(batch.event.srtt_us);
        path.segment_size = batch.original_size;
        self.prover.skip_to(batch.snd_una);
        let size = batch.segment_size;
        // Linux merges small segments when it resends them.
        let mut has_same_bounds = size < 2 * batch.original_size;
        let count = segments(batch.bytes.len(), size);
        let mut left_out = count;
        for index in (0..count as i64).take(MAX_BATCH) {
            let start = batch.bytes.start + index * size;
            let bytes = start.span(size).overlap(batch.bytes);
            let known = self.prover.ledger.overlapping(bytes).next();
            if known.is_none_or(|segment| segment.count() < MAX_RETRANSMISSIONS) {
                has_same_bounds &= self.prover.enter(bytes, batch, board);
                self.open += 1;
                left_out -= 1;
            }
        }
        self.prover.overdue.quiet = Duration::ZERO;
        if left_out > 0 {
            self.tally.counts.lost += left_out;
            self.tally.counts.warnings.insert(Warning::LedgerFull);
        }
        if !has_same_bounds {
            self.tally.counts.warnings.insert(Warning::Resegmented);
        }
        self.on_time(batch.time.0);
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck, board: &Scoreboard) {
        self.prover.path.now = self.prover.path.now.max(ack.time);
        self.prover.on_ack(ack, board);
        self.prover.overdue.on_ack(ack, board);
        self.on_time(ack.time.0);
    }

    pub(crate) fn on_totals(&mut self, time: Nanos, totals: &Totals) {
        self.prover.path.has_received_data |= totals.segments_received > 0;
        self.on_time(time);
    }

    /// Takes note that both ends have closed, with all up to `snd_una` acknowledged.
    pub(crate) fn on_close(&mut self, snd_una: Option<Seq>) {
        self.prover.path.fin_ack = snd_una;
    }

    /// Adds what this connection has shown to what is known of its peer, and learns the rest.
    pub(crate) fn share(&mut self, peer: &mut Peer) {
        let flights = self.tally.flights.sum();
        peer.count(self.shared, flights);
        self.shared = flights;
        self.tally.flights_to_peer = peer.flights;
        let path = &mut self.prover.path;
        peer.has_dsack |= path.has_dsack;
        path.has_dsack = path.has_sack && peer.has_dsack;
    }

    /// Gives final verdicts on the lowest segments, if no more evidence is to be expected.
    pub(crate) fn on_time(&mut self, time: Nanos) {
        let now = self.prover.path.now.max(Time(time));
        self.prover.path.now = now;
        while let Some(segment) = self.prover.ledger.segments.front() {
            let is_full = self.prover.ledger.segments.len() > self.max_ranges;
            let until = segment.notices_until();
            let is_quiet = segment.bytes.end <= self.prover.snd_una && now > until;
            let is_passed = self.prover.snd_una > segment.last().snd_nxt;
            let is_due = now > until + RETENTION_IN_FLIGHT || is_passed && now > until + RETENTION;
            if !(is_full || is_quiet && is_due) {
                break;
            }
            if !is_quiet {
                self.tally.counts.warnings.insert(Warning::LedgerFull);
            }
            self.settle_first();
        }
        self.prover.truncate(self.max_ranges);
    }

    fn settle_first(&mut self) {
        let path = self.path();
        if let Some(segment) = self.prover.ledger.segments.pop_front() {
            self.open -= segment.count();
            let unmatched = &mut self.prover.unmatched;
            let keep = |ruling: &Ruling| self.rulings.push(*ruling);
            let above = self.prover.ledger.segments.iter();
            self.tally.add(&segment, above, unmatched, &path, keep);
        }
    }

    /// The path to judge by. Notices beyond what the ledger can claim count as its own duplicates.
    fn path(&self) -> Path {
        let mut path = self.prover.path;
        path.duplications += self.prover.unmatched.0.len().saturating_sub(self.open) as u64;
        if path.doubts_timing() {
            path.reorderings = path.reorderings.saturating_sub(path.timed.whole);
        }
        path
    }

    pub(super) fn finish(&mut self, board: &Scoreboard) {
        self.prover.skip_to(board.snd_una);
        self.prover.expire(board);
        while let Some(segment) = self.prover.ledger.segments.front() {
            if segment.first_ack.is_none() {
                self.tally.counts.warnings.insert(Warning::Unsettled);
            }
            self.settle_first();
        }
    }

    pub(crate) fn has_rulings(&self) -> bool {
        !self.rulings.is_empty()
    }

    /// The final verdicts since the last call: in stream order, and for each segment oldest first.
    pub(crate) fn take_rulings(&mut self) -> impl Iterator<Item = Ruling> + '_ {
        self.rulings.drain(..)
    }

    /// The lowest byte that awaits a verdict.
    pub(crate) fn first_open(&self) -> Option<Seq> {
        Some(self.prover.ledger.segments.front()?.bytes.start.seq())
    }

    /// The losses and the duplicates among the final verdicts, which never go down.
    pub(crate) fn settled(&self) -> (u64, u64) {
        (self.tally.counts.lost, self.tally.counts.spurious)
    }

    /// The counts as they stand. `ruled` gets the verdicts that the retransmissions in the ledger
    /// would have now, in the order of [`Refined::take_rulings`].
    pub(super) fn estimate(&self, stream: &Stream, mut ruled: impl FnMut(&Ruling)) -> Estimate {
        let mut tally = self.tally.clone();
        let mut unmatched = self.prover.unmatched.clone();
        let path = self.path();
        let mut above = self.prover.ledger.segments.iter();
        while let Some(segment) = above.next() {
            tally.add(segment, above.clone(), &mut unmatched, &path, &mut ruled);
        }
        let mut estimate = tally.estimate(&path);
        let retransmitted = estimate.lost + estimate.spurious;
        if estimate.warnings.contains(Warning::Resegmented) {
            estimate.lost_max = retransmitted;
        }
        estimate.unacknowledged = stream.unacknowledged(path.now);
        estimate.lost_max += estimate.unacknowledged;
        for (warning, applies) in [
            (Warning::Unsettled, estimate.unacknowledged > 0),
            (Warning::AcksThinned, retransmitted > 0 && path.is_thinned()),
            (Warning::SackInvalid, stream.scoreboard.is_sack_invalid()),
        ] {
            if applies {
                estimate.warnings.insert(warning);
            }
        }
        estimate
    }
}
