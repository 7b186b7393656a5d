//! The refined estimator: a ledger of retransmitted segments, and a verdict on every copy.
//!
//! | Word | Meaning |
//! |---|---|
//! | original, copy | the first transmission of a segment, and a retransmission of it |
//! | needless | a copy is, if an earlier transmission arrived; the copy itself may yet be lost |
//! | surplus | an arrival of data that the receiver had already |
//! | report | an ACK that tells of a surplus: a D-SACK, or an ACK without news |
//! | unlisted | a segment is, if no ACK could tell whether it had arrived |
//! | hidden | a report is, if its ACK was lost or was merged with one that had news |
//!
//! Each copy stands for one surplus or one loss. The ACKs come [classified](super::classify);
//! [`prove`] says which of the two where it can, and [`estimate`] guesses the rest.

mod estimate;
mod flights;
mod ledger;
mod path;
mod prove;
#[cfg(test)]
mod tests;

pub(crate) use self::estimate::Estimate;
use self::estimate::Tally;
pub(crate) use self::flights::Flights;
use self::path::Path;
use self::prove::Prover;
use super::ablation::Ablation;
use super::classify::{Batch, ClassifiedAck, Scoreboard, Stream, segments};
use crate::event::{Nanos, Seq, Totals, Warning};
use crate::report::Ruling;

/// The most segments of one event that are entered, which bounds the work that an event takes.
/// The largest batch that Linux makes has fewer at any MSS from 256 up.
const MAX_BATCH: usize = 2048;
/// The most copies of one segment that are entered. Linux gives up after 15 timeouts.
const MAX_COPIES: usize = 64;
/// How long a quiet segment waits for a D-SACK: once data sent after its copy has arrived, and
/// while the copy may still be stuck on the path.
const RETENTION: Nanos = 1_000_000_000;
const RETENTION_IN_FLIGHT: Nanos = 10_000_000_000;

/// One connection's estimator.
pub(crate) struct Refined {
    max_ranges: usize,
    prover: Prover,
    /// How many copies the ledger holds.
    open_copies: usize,
    /// The final verdicts: their sums, and those not yet taken.
    tally: Tally,
    rulings: Vec<Ruling>,
}

impl Refined {
    /// `sack` tells whether SACK was agreed; `max_ranges` bounds each list kept.
    pub(super) fn new(sack: bool, max_ranges: usize, ablation: Ablation) -> Self {
        let mut prover = Prover::default();
        (prover.path.has_sack, prover.path.ablation, prover.snd_una) = (sack, ablation, i64::MIN);
        Self {
            max_ranges,
            prover,
            open_copies: 0,
            tally: Tally::default(),
            rulings: Vec::new(),
        }
    }

    pub(super) fn on_retransmit(&mut self, batch: &Batch, board: &Scoreboard) {
        let path = &mut self.prover.path;
        path.now = path.now.max(batch.time);
        path.rtt_min = Nanos::from(batch.event.rtt_min_us) * 1000;
        path.srtt = Nanos::from(batch.event.srtt_us) * 1000;
        path.segment_size = batch.original_size;
        self.prover.skip_to(batch.snd_una);
        let size = i64::from(batch.segment_size);
        // Linux merges small segments when it resends them.
        let mut is_same_cut = size < 2 * batch.original_size;
        let mut left_out = segments(&batch.bytes, batch.segment_size);
        for start in batch.bytes.clone().step_by(size as usize).take(MAX_BATCH) {
            let bytes = start..batch.bytes.end.min(start + size);
            let known = self.prover.ledger.overlapping(bytes.clone()).next();
            if known.is_none_or(|segment| segment.copies.len() < MAX_COPIES) {
                is_same_cut &= self.prover.on_copy(bytes, batch, board);
                self.open_copies += 1;
                left_out -= 1;
            }
        }
        if left_out > 0 {
            self.tally.overflow(left_out);
        }
        if !is_same_cut {
            self.tally.counts.warnings.insert(Warning::Resegmented);
        }
        self.on_time(batch.time);
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck, board: &Scoreboard) {
        self.prover.path.now = self.prover.path.now.max(ack.time);
        self.prover.on_ack(ack, board);
        self.on_time(ack.time);
    }

    pub(crate) fn on_totals(&mut self, time: Nanos, totals: &Totals) {
        self.prover.path.has_received_data |= totals.segments_received > 0;
        self.on_time(time);
    }

    /// Takes note that both ends have closed, with all up to `snd_una` acknowledged.
    pub(crate) fn on_close(&mut self, snd_una: Option<Seq>) {
        self.prover.path.last_ack_number = snd_una;
    }

    /// The flights with a hole, among the final verdicts.
    pub(crate) fn flights(&self) -> Flights {
        self.tally.flights.sum()
    }

    /// Takes the flights of all recent connections to this peer, which may prove a loss in the last.
    pub(crate) fn on_flights_to_peer(&mut self, flights: Flights) {
        self.tally.flights_to_peer = flights;
    }

    /// Gives final verdicts on the lowest segments, if no more evidence is to be expected.
    pub(crate) fn on_time(&mut self, time: Nanos) {
        let (now, snd_una) = (self.prover.path.now.max(time), self.prover.snd_una);
        self.prover.path.now = now;
        while let Some(segment) = self.prover.ledger.segments.front() {
            let is_full = self.prover.ledger.segments.len() > self.max_ranges;
            let quiet_for = now.saturating_sub(segment.reports_until());
            let is_quiet = segment.bytes.end <= snd_una && quiet_for > 0;
            let is_passed = snd_una > segment.last().snd_nxt;
            let retention = if is_passed {
                RETENTION
            } else {
                RETENTION_IN_FLIGHT
            };
            if !(is_full || is_quiet && quiet_for > retention) {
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
        if let Some(segment) = self.prover.ledger.pop_first() {
            self.open_copies -= segment.copies.len();
            let keep = |ruling| self.rulings.push(ruling);
            self.tally
                .add(&segment, &mut self.prover.unmatched, &path, keep);
        }
    }

    /// The path to judge by. Reports beyond what the ledger can claim are its duplicates too.
    fn path(&self) -> Path {
        let mut path = self.prover.path;
        path.duplications += self.prover.unmatched.len().saturating_sub(self.open_copies) as u64;
        if path.doubts_timing() {
            path.reorderings = path.reorderings.saturating_sub(path.timed.whole);
        }
        path
    }

    pub(super) fn finish(&mut self, board: &Scoreboard) {
        self.prover.skip_to(board.snd_una);
        self.prover.pass_on(board);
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

    /// Final verdicts since the last call: in stream order, copies of the same bytes oldest first.
    pub(crate) fn take_rulings(&mut self) -> impl Iterator<Item = Ruling> + '_ {
        self.rulings.drain(..)
    }

    /// The lowest byte that awaits a verdict.
    pub(crate) fn first_open(&self) -> Option<Seq> {
        let first = self.prover.ledger.segments.front();
        first.map(|segment| Seq(segment.bytes.start as u32))
    }

    /// The losses and the surplus arrivals among the final verdicts, which never go down.
    pub(crate) fn settled(&self) -> (u64, u64) {
        (self.tally.counts.lost, self.tally.counts.spurious)
    }

    /// The counts as they stand. `provisional` gets the verdicts that the remaining copies would
    /// have now, in the order of [`Refined::take_rulings`].
    pub(super) fn estimate(
        &self,
        stream: &Stream,
        mut provisional: impl FnMut(&Ruling),
    ) -> Estimate {
        let (mut tally, mut reports) = (self.tally.clone(), self.prover.unmatched.clone());
        let path = self.path();
        for segment in &self.prover.ledger.segments {
            tally.add(segment, &mut reports, &path, |ruling| provisional(&ruling));
        }
        let mut estimate = tally.estimate(&path);
        let copies = estimate.lost + estimate.spurious;
        if estimate.warnings.contains(Warning::Resegmented) {
            estimate.lost_max = copies;
        }
        estimate.duplications = path.duplications;
        estimate.unacknowledged = stream.unacknowledged(path.now);
        estimate.lost_max += estimate.unacknowledged;
        for (warning, applies) in [
            (Warning::Unsettled, estimate.unacknowledged > 0),
            (Warning::AcksThinned, copies > 0 && path.is_thinned()),
            (Warning::SackInvalid, stream.scoreboard.is_sack_invalid()),
        ] {
            if applies {
                estimate.warnings.insert(warning);
            }
        }
        estimate
    }
}
