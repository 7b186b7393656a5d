//! What loss cost the application: the time for which it held the stream up.
//!
//! A *delay* lasts from when a lost segment would have arrived until its repair did. TCP delivers in
//! order, so all later data waits meanwhile, and delays that overlap are one.

use std::time::Duration;

use super::sum::{Add, most};
use super::timeline::Timeline;
use crate::units::Time;

/// Some delays, summed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Delays {
    /// How many there were.
    pub count: u64,
    /// Their lengths added up.
    pub total: Duration,
    /// The length of the longest.
    pub longest: Duration,
}

impl Delays {
    /// One delay of this length.
    #[doc(hidden)]
    pub fn one(length: Duration) -> Self {
        Self {
            count: 1,
            total: length,
            longest: length,
        }
    }
}

impl Add for Delays {
    fn add(&mut self, more: &Self) {
        self.count.add(&more.count);
        self.total.add(&more.total);
        most(&mut self.longest, &more.longest);
    }
}

/// Delays counted by their length.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DelayHistogram {
    /// For each bound, the delays up to it and above the one before. The last has all longer ones.
    pub counts: [u64; Self::BOUNDS_MS.len() + 1],
    /// Their lengths added up.
    pub total: Duration,
}

impl DelayHistogram {
    /// A fast retransmit takes a round trip, a timer a little over 200 ms, and each back-off twice that.
    pub const BOUNDS_MS: [u64; 10] = [1, 5, 25, 100, 190, 300, 1000, 3000, 10_000, 60_000];

    fn count(&mut self, length: Duration) {
        let is_exceeded = |&bound: &u64| length > Duration::from_millis(bound);
        self.counts[Self::BOUNDS_MS.partition_point(is_exceeded)] += 1;
        self.total.add(&length);
    }
}

impl Add for DelayHistogram {
    fn add(&mut self, more: &Self) {
        self.counts.add(&more.counts);
        self.total.add(&more.total);
    }
}

/// When one direction of a connection lost data, and what that cost.
#[derive(Clone, Copy)]
pub(crate) struct LossTimes {
    pub(crate) timeline: Timeline,
    /// The delays by all verdicts, and by the final ones alone.
    pub(crate) delays: DelayCounter,
    pub(crate) settled: DelayCounter,
}

/// Joins the waits for single segments into delays. They must come in stream order.
#[derive(Clone, Copy, Default)]
pub(crate) struct DelayCounter {
    ended: Delays,
    histogram: DelayHistogram,
    /// The end of the last delay that has ended.
    ended_at: Time,
    /// The delay that the next segment may still prolong.
    current: Option<[Time; 2]>,
}

impl DelayCounter {
    /// Adds the wait for one segment.
    pub(crate) fn add(&mut self, [from, until]: [Time; 2]) {
        if self.current.is_some_and(|[_, end]| from > end) {
            self.end();
        }
        self.prolong([from, until]);
    }

    /// Adds a wait that is known to overlap the current delay, whatever its times say.
    pub(crate) fn prolong(&mut self, [from, until]: [Time; 2]) {
        if until > self.ended_at {
            let from = from.clamp(self.ended_at, until);
            self.current = Some(until.widen(Some(from.widen(self.current))));
        }
    }

    /// Takes note that no later segment can prolong the current delay.
    pub(crate) fn end(&mut self) {
        if let Some([from, until]) = self.current.take() {
            self.ended.add(&Delays::one(until.since(from)));
            self.histogram.count(until.since(from));
            self.ended_at = until;
        }
    }

    /// All delays so far.
    pub(crate) fn sum(mut self) -> Delays {
        self.end();
        self.ended
    }

    /// The delays that have ended, unless there is none.
    pub(crate) fn histogram(&self) -> Option<Box<DelayHistogram>> {
        (self.ended.count > 0).then(|| Box::new(self.histogram))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(times: [u64; 2]) -> [Time; 2] {
        times.map(|time| Time(time * 1_000_000))
    }

    #[test]
    fn waits_that_overlap_are_one_delay() {
        let mut counter = DelayCounter::default();
        for wait in [[10, 20], [15, 30], [5, 12], [100, 305], [20, 310]] {
            counter.add(ms(wait));
        }
        // The last wait reaches back no further than the end of the first delay.
        let sum = counter.sum();
        assert_eq!(
            (sum.count, sum.total.as_millis(), sum.longest.as_millis()),
            (2, 25 + 280, 280)
        );
        assert_eq!(counter.histogram().unwrap().counts[..4], [0, 0, 1, 0]);
    }
}
