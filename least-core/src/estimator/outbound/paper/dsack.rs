//! Figure 7, for a receiver with D-SACK.
//!
//! The receiver names each duplicate. A duplicate of resent bytes is a needless retransmission,
//! and any other was made by the network.

use std::collections::VecDeque;

use crate::estimator::outbound::classify::Batch;
use crate::units::{Offset, Span, segments};

/// Acknowledged retransmissions are kept for this many bytes, plus twice the widest flight, since
/// their D-SACKs come after the ACK that covered them.
const HISTORY: i64 = 1 << 24;
/// A D-SACK tells of one arrival, and GRO merges far fewer packets than this into one.
const MAX_RUNS_PER_DSACK: usize = 512;

#[derive(Default)]
pub(super) struct Dsack {
    /// What was resent, in stream order. No two runs overlap.
    runs: VecDeque<Run>,
    widest_flight: i64,
    pub(super) needless: u64,
}

#[derive(Clone, Copy)]
struct Run {
    bytes: Span,
    segment_size: i64,
}

impl Dsack {
    pub(super) fn on_retransmit(&mut self, batch: &Batch, max_runs: usize) {
        let run = Run {
            bytes: batch.bytes,
            segment_size: batch.segment_size,
        };
        match self.runs.back() {
            Some(top) if top.bytes.end > run.bytes.start => self.overwrite(run),
            _ => self.runs.push_back(run),
        }
        self.widest_flight = self.widest_flight.max(batch.snd_nxt - batch.snd_una);
        let horizon = batch.snd_una - HISTORY - 2 * self.widest_flight;
        while self.runs.len() > max_runs
            || self.runs.front().is_some_and(|run| run.bytes.end < horizon)
        {
            self.runs.pop_front();
        }
    }

    pub(super) fn on_dsack(&mut self, duplicate: Span) {
        let runs = self.runs.range(self.first_after(duplicate.start)..);
        let overlapping = runs.take_while(|run| run.bytes.start < duplicate.end);
        for run in overlapping.take(MAX_RUNS_PER_DSACK) {
            self.needless += segments(run.bytes.overlap(duplicate).len(), run.segment_size);
        }
    }

    fn first_after(&self, offset: Offset) -> usize {
        self.runs.partition_point(|run| run.bytes.end <= offset)
    }

    /// Replaces earlier retransmissions of the same bytes, which may have had other bounds.
    fn overwrite(&mut self, new: Run) {
        let mut index = self.first_after(new.bytes.start);
        let old = &mut self.runs[index];
        if old.bytes == new.bytes {
            *old = new;
            return;
        }
        if old.bytes.start < new.bytes.start {
            let mut below = *old;
            below.bytes.end = new.bytes.start;
            self.runs.insert(index, below);
            index += 1;
        }
        let end = self.first_after(new.bytes.end);
        self.runs.drain(index..end.max(index));
        if let Some(above) = self.runs.get_mut(index) {
            above.bytes.start = above.bytes.start.max(new.bytes.end);
        }
        self.runs.insert(index, new);
    }
}
