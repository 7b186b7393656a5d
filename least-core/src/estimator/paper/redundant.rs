//! Figure 7, for a receiver with SACK but without D-SACK.
//!
//! A needless copy changes nothing at the receiver, so it draws an ACK that tells nothing new.

use std::ops::Range;

use crate::estimator::range_set::RangeSet;
use crate::estimator::stream::Heard;

pub(super) struct Redundant {
    /// What the receiver has reported above its cumulative ACK. A timeout does not clear it.
    scoreboard: RangeSet,
    needless: u64,
}

impl Redundant {
    pub(super) fn new(max_ranges: usize) -> Self {
        Self {
            scoreboard: RangeSet::new(max_ranges),
            needless: 0,
        }
    }

    pub(super) fn on_ack(&mut self, heard: &Heard, blocks: impl Iterator<Item = Range<i64>>) {
        let high_ack = heard.ack.max(heard.high_ack);
        self.scoreboard.remove_below(high_ack);
        let mut news = heard.ack > heard.high_ack;
        for block in blocks {
            let above = block.start.max(high_ack)..block.end;
            news |= self.scoreboard.insert(above, |_| ());
        }
        self.needless += u64::from(!news && !heard.unprompted);
    }

    pub(super) fn needless(&self) -> u64 {
        self.needless
    }
}
