//! Estimates, at the receiving end, how many of the peer's segments the path lost.
//!
//! | Word | Meaning |
//! |---|---|
//! | hole | sequence numbers that were passed over |
//! | gap | IPv4 identifications that were passed over |
//! | original, copy | the first transmission of a segment, and a retransmission of it |
//!
//! [`classify`] says what an arrival is. Where the peer numbers its packets, [`gaps`] proves which
//! never came. Elsewhere [`holes`] proves whether an original or a copy filled each hole. Both add
//! up to a [`Tally`]: what is proven is `lost_min`, what is likely `lost`, and what is possible
//! `lost_max`.

mod classify;
mod gaps;
mod holes;
#[cfg(test)]
mod tests;

use std::ops::AddAssign;

use self::classify::Stream;
use self::gaps::Gaps;
use self::holes::Holes;
use crate::event::{Arrival, Nanos, Seq};

/// How long a late packet is waited for before a verdict is final.
const RETENTION: Nanos = 2_000_000_000;
/// No stack's retransmission timer runs for less, give or take a tick.
const MIN_RTO: Nanos = 190_000_000;

/// The counts that the verdicts add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) lost_min: u64,
    pub(crate) lost: u64,
    pub(crate) lost_max: u64,
    pub(crate) duplicates: u64,
    pub(crate) reordered: u64,
    /// Numbered segments that the receiver got, and that the source did not see.
    pub(crate) unseen: u64,
    /// When the first loss showed.
    pub(crate) since: Option<Nanos>,
    /// More was open at once than there was room for.
    pub(crate) is_overfull: bool,
}

impl Tally {
    /// So many losses at `time`: the proven ones, the likely ones with those, and all possible.
    fn of(time: Nanos, [lost_min, lost, lost_max]: [u64; 3]) -> Self {
        Self {
            lost_min,
            lost,
            lost_max,
            since: (lost > 0).then_some(time),
            ..Self::default()
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.lost_min += other.lost_min;
        self.lost += other.lost;
        self.lost_max += other.lost_max;
        self.duplicates += other.duplicates;
        self.reordered += other.reordered;
        self.unseen += other.unseen;
        self.since = self.since.into_iter().chain(other.since).min();
        self.is_overfull |= other.is_overfull;
    }
}

/// One connection's estimator.
pub(crate) struct Estimator {
    stream: Stream,
    gaps: Gaps,
    holes: Holes,
    /// The final verdicts.
    settled: Tally,
    max_open: usize,
}

impl Estimator {
    /// `max_open` bounds each list kept.
    pub(crate) fn new(max_open: usize) -> Self {
        let (stream, gaps, holes, settled) = Default::default();
        Self {
            stream,
            gaps,
            holes,
            settled,
            max_open: max_open.max(1),
        }
    }

    pub(crate) fn on_arrival(&mut self, time: Nanos, event: &Arrival) {
        let arrival = self.stream.classify(time, event);
        self.settled += self.holes.on_arrival(&arrival);
        self.gaps
            .on_arrival(&arrival, self.holes.was_troubled(arrival.time));
        self.on_time(time);
    }

    /// Takes the receiver's word that it has all below `rcv_nxt`.
    pub(crate) fn on_received(&mut self, rcv_nxt: Seq) {
        self.holes.close_below(self.stream.offset(rcv_nxt));
    }

    pub(crate) fn on_time(&mut self, time: Nanos) {
        self.stream.now = self.stream.now.max(time);
        self.settled += self.gaps.settle(&self.stream, self.max_open);
        self.settled += self.holes.settle(&self.stream, self.max_open);
    }

    /// The losses among the final verdicts, which never go down.
    pub(crate) fn settled(&self) -> u64 {
        self.settled.lost
    }

    /// The counts as they stand.
    pub(crate) fn tally(&self) -> Tally {
        let mut tally = self.settled;
        tally += self.gaps.open(&self.stream);
        tally += self.holes.open(&self.stream);
        tally
    }
}
