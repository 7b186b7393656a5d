//! Figure 7, for a receiver with D-SACK.
//!
//! The receiver names each duplicate. It counts if the sender had resent those bytes; otherwise
//! the network made it.

use std::collections::VecDeque;
use std::ops::Range;

use crate::estimator::classify::{Batch, segments};

/// Acknowledged copies are kept for this many bytes, plus twice the widest flight, since their
/// D-SACKs come after the ACK that covered them.
const HISTORY: i64 = 1 << 24;

/// A D-SACK reports one arrival, and GRO merges far fewer packets than this into one.
const MAX_RUNS_PER_DSACK: usize = 512;

pub(super) struct Dsack {
    /// What was resent, in stream order. No two runs overlap.
    runs: VecDeque<Run>,
    max_runs: usize,
    widest_flight: i64,
    needless: u64,
}

#[derive(Clone)]
struct Run {
    bytes: Range<i64>,
    segment_size: u32,
}

impl Dsack {
    pub(super) fn new(max_runs: usize) -> Self {
        Self {
            runs: VecDeque::new(),
            max_runs: max_runs.max(1),
            widest_flight: 0,
            needless: 0,
        }
    }

    pub(super) fn on_retransmit(&mut self, copy: &Batch) {
        let run = Run {
            bytes: copy.bytes.clone(),
            segment_size: copy.segment_size,
        };
        match self.runs.back() {
            Some(top) if top.bytes.end > run.bytes.start => self.overwrite(run),
            _ => self.runs.push_back(run),
        }
        self.widest_flight = self.widest_flight.max(copy.snd_nxt - copy.snd_una);
        let horizon = copy.snd_una - HISTORY - 2 * self.widest_flight;
        while self.runs.len() > self.max_runs
            || self.runs.front().is_some_and(|run| run.bytes.end < horizon)
        {
            self.runs.pop_front();
        }
    }

    pub(super) fn on_dsack(&mut self, duplicate: Range<i64>) {
        let runs = self.runs.range(self.first_after(duplicate.start)..);
        let overlapping = runs.take_while(|run| run.bytes.start < duplicate.end);
        for run in overlapping.take(MAX_RUNS_PER_DSACK) {
            let both = run.bytes.start.max(duplicate.start)..run.bytes.end.min(duplicate.end);
            self.needless += segments(&both, run.segment_size);
        }
    }

    pub(super) fn needless(&self) -> u64 {
        self.needless
    }

    fn first_after(&self, offset: i64) -> usize {
        self.runs.partition_point(|run| run.bytes.end <= offset)
    }

    /// Puts a later copy in the place of earlier ones, which may have been cut differently.
    fn overwrite(&mut self, new: Run) {
        let mut index = self.first_after(new.bytes.start);
        let old = &mut self.runs[index];
        if old.bytes == new.bytes {
            *old = new;
            return;
        }
        if old.bytes.start < new.bytes.start {
            let below = Run {
                bytes: old.bytes.start..new.bytes.start,
                ..old.clone()
            };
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
