//! The verdicts on one connection.

use std::collections::VecDeque;

use crate::event::Nanos;
use crate::report::{Evidence, Judged, Judgment, Ruling, Verdict};

/// How many of the latest verdicts are kept whole.
const LATEST: usize = 12;

/// How many retransmissions had one verdict for one reason.
#[derive(Clone, Copy)]
pub(super) struct Tally {
    pub(super) verdict: Verdict,
    pub(super) evidence: Evidence,
    pub(super) count: u64,
}

#[derive(Clone, Default)]
pub(super) struct Verdicts {
    pub(super) tallies: Vec<Tally>,
    /// Newest first.
    pub(super) latest: VecDeque<(Nanos, Judgment)>,
}

impl Verdicts {
    pub(super) fn add(&mut self, judged: &Judged) {
        // Verdicts become final in another order than their events happened in.
        let index = self.latest.partition_point(|&(at, _)| at > judged.at);
        self.latest.insert(index, (judged.at, judged.what));
        self.latest.truncate(LATEST);
        let Judgment::Retransmit(ruling) = judged.what else {
            return;
        };
        let Ruling {
            verdict, evidence, ..
        } = ruling;
        let same = |tally: &&mut Tally| (tally.verdict, tally.evidence) == (verdict, evidence);
        match self.tallies.iter_mut().find(same) {
            Some(tally) => tally.count += 1,
            None => self.tallies.push(Tally {
                verdict,
                evidence,
                count: 1,
            }),
        }
    }

    pub(super) fn total(&self) -> u64 {
        self.tallies.iter().map(|tally| tally.count).sum()
    }
}
