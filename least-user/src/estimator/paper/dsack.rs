//! Figure 7, for a receiver with D-SACK.
//!
//! The receiver names each duplicate. It counts if the sender had resent those bytes; otherwise
//! the network made it.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::estimator::stream::{Resent, segments};

/// Acknowledged copies are kept for this many bytes, plus twice the widest flight, since their
/// D-SACKs come after the ACK that covered them.
const HISTORY: i64 = 1 << 24;

/// A D-SACK reports one arrival, and GRO merges far fewer packets than this into one.
const MAX_RUNS_PER_DSACK: usize = 512;

pub(super) struct Dsack {
    /// What was resent, by the offset of its end. No two runs overlap.
    runs: BTreeMap<i64, Run>,
    max_runs: usize,
    /// Old runs go in bulk, which costs far less than one at a time.
    prune_at: usize,
    /// The highest end of any run so far.
    top: i64,
    widest_flight: i64,
    needless: u64,
}

#[derive(Clone, Copy)]
struct Run {
    start: i64,
    segment_size: u32,
}

impl Dsack {
    pub(super) fn new(max_runs: usize) -> Self {
        Self {
            runs: BTreeMap::new(),
            max_runs: max_runs.max(1),
            prune_at: 0,
            top: i64::MIN,
            widest_flight: 0,
            needless: 0,
        }
    }

    pub(super) fn on_retransmit(&mut self, copy: &Resent) {
        let (start, segment_size) = (copy.bytes.start, copy.segment_size);
        if start < self.top {
            self.cut_out(&copy.bytes);
        }
        self.top = self.top.max(copy.bytes.end);
        self.runs.insert(
            copy.bytes.end,
            Run {
                start,
                segment_size,
            },
        );

        self.widest_flight = self.widest_flight.max(copy.high_data - copy.high_ack);
        if self.runs.len() >= self.prune_at {
            let horizon = copy.high_ack - HISTORY - 2 * self.widest_flight;
            self.runs = self.runs.split_off(&horizon);
            self.prune_at = self.runs.len() + self.runs.len() / 4 + 16;
        }
        while self.runs.len() > self.max_runs {
            self.runs.pop_first();
        }
    }

    pub(super) fn on_dsack(&mut self, duplicate: Range<i64>) {
        let runs = self.runs.range(duplicate.start + 1..);
        let overlapping = runs.take_while(|(_, run)| run.start < duplicate.end);
        for (&end, run) in overlapping.take(MAX_RUNS_PER_DSACK) {
            let both = run.start.max(duplicate.start)..end.min(duplicate.end);
            self.needless += segments(&both, run.segment_size);
        }
    }

    pub(super) fn needless(&self) -> u64 {
        self.needless
    }

    /// Makes room for a later copy of `bytes`, which may be cut into segments differently.
    fn cut_out(&mut self, bytes: &Range<i64>) {
        while let Some((&end, run)) = self.runs.range_mut(bytes.start + 1..).next()
            && run.start < bytes.end
        {
            let old = *run;
            if end > bytes.end {
                run.start = bytes.end;
            } else if end < bytes.end {
                self.runs.remove(&end);
            }
            if old.start < bytes.start {
                self.runs.insert(bytes.start, old);
            }
            // A run with the same end is left for the new one to overwrite.
            if end >= bytes.end {
                break;
            }
        }
    }
}
