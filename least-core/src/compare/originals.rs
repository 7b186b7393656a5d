//! The bounds of the segments in flight, which tell whether a sender resends what it first sent.

use std::collections::VecDeque;

use crate::units::{Offset, Span, segments};

/// The most runs that are kept. Only a file without ACKs has so many.
const MAX_RUNS: usize = 4096;

/// Segments of one size, of which the last may be shorter.
struct Run {
    bytes: Span,
    size: i64,
}

/// In stream order.
#[derive(Default)]
pub(super) struct Originals(VecDeque<Run>);

impl Originals {
    pub(super) fn push(&mut self, bytes: Span, size: i64) {
        if let Some(last) = self.0.back_mut()
            && last.bytes.end == bytes.start
            && last.size == size
            && last.bytes.len() % size == 0
        {
            last.bytes.end = bytes.end;
            return;
        }
        if self.0.len() == MAX_RUNS {
            self.0.pop_front();
        }
        self.0.push_back(Run { bytes, size });
    }

    pub(super) fn forget_below(&mut self, acked: Offset) {
        while self.0.pop_front_if(|run| run.bytes.end < acked).is_some() {}
    }

    /// How many segments a count can be off by, if `bytes` are resent in segments of `size`. That is
    /// none if each has the bounds of an original, and else all of either kind.
    pub(super) fn mismatch(&self, bytes: Span, size: i64) -> u64 {
        let first = self.0.partition_point(|run| run.bytes.end <= bytes.start);
        let runs = self
            .0
            .range(first..)
            .take_while(|run| run.bytes.start < bytes.end);
        let mut originals = 0;
        let mut has_same_bounds = true;
        for run in runs {
            let shared = run.bytes.overlap(bytes);
            let is_original_bound =
                |at: Offset| at == run.bytes.end || (at - run.bytes.start) % run.size == 0;
            let is_resent_bound = |at: Offset| at == bytes.end || (at - bytes.start) % size == 0;
            let is_bound = |at| is_original_bound(at) && is_resent_bound(at);
            has_same_bounds &= is_bound(shared.start) && is_bound(shared.end);
            has_same_bounds &= run.size == size || shared.len() <= run.size.min(size);
            originals += segments(shared.len(), run.size);
        }
        if has_same_bounds {
            return 0;
        }
        originals.max(segments(bytes.len(), size))
    }
}
