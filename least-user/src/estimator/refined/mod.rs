//! The refined estimator.

use crate::event::{Ack, Nanos, Retransmit, SeqRange, Warnings};
use crate::report::{Evidence, Ruling, Verdict};

#[derive(Clone, Copy, Default)]
pub(crate) struct Estimate {
    pub(crate) lost: u64,
    pub(crate) lost_min: u64,
    pub(crate) lost_max: u64,
    pub(crate) lost_settled: u64,
    pub(crate) spurious_settled: u64,
    pub(crate) warnings: Warnings,
}

pub(crate) struct Refined {
    estimate: Estimate,
    rulings: Vec<Ruling>,
}

impl Refined {
    pub(crate) fn new(_sack: bool, _max_ranges: usize) -> Self {
        Self {
            estimate: Estimate::default(),
            rulings: Vec::new(),
        }
    }
    pub(crate) fn on_retransmit(&mut self, sent: Nanos, copy: &Retransmit) {
        for index in 0..copy.segments().min(65_536) {
            let start = copy.range.start + index * copy.segment_size;
            let end = if index + 1 == copy.segments() {
                copy.range.end
            } else {
                start + copy.segment_size
            };
            self.estimate.lost += 1;
            self.estimate.lost_max += 1;
            self.estimate.lost_settled += 1;
            self.rulings.push(Ruling {
                sent,
                range: SeqRange { start, end },
                trigger: copy.trigger,
                attempt: 1,
                verdict: Verdict::Needed,
                evidence: Evidence::Unanswered,
                certain: false,
            });
        }
    }
    pub(crate) fn on_ack(&mut self, _time: Nanos, _ack: &Ack) {}
    pub(crate) fn on_time(&mut self, _time: Nanos) {}
    pub(crate) fn finish(&mut self) {}
    /// Final verdicts since the last call: in stream order, copies of the same bytes oldest first.
    pub(crate) fn take_rulings(&mut self) -> impl Iterator<Item = Ruling> + '_ {
        self.rulings.drain(..)
    }
    /// The verdicts that the remaining copies would get now, in the same order.
    pub(crate) fn provisional(&self) -> impl Iterator<Item = Ruling> + '_ {
        std::iter::empty()
    }
    pub(crate) fn estimate(&self) -> Estimate {
        self.estimate
    }
}
