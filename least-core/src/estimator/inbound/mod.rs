//! Estimates, at the receiving end, how many of the peer's segments the path lost.
//!
//! | Word | Meaning |
//! |---|---|
//! | hole | sequence numbers that were passed over |
//! | gap | IP IDs that were passed over |
//! | original, copy | the first transmission of a segment, and a retransmission of it |
//! | filler | the packet that first brings some of a hole's bytes |
//!
//! A hole alone proves nothing: the source may have missed the packet, or seen it out of turn. The
//! proof of a loss is a filler that is a copy, and whose original never comes. [`holes`] finds those.
//! A lost copy and a lost tail leave no hole, and [`gaps`] finds them where the peer's IP IDs count
//! this connection's packets alone. [`tally`] weighs the two against the socket's own counters.

mod classify;
mod gaps;
mod holes;
mod tally;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use self::classify::{Classified, Stream};
use self::gaps::Gaps;
use self::holes::Holes;
use self::tally::Counts;
pub(crate) use self::tally::Tally;
use crate::event::{Arrival, Nanos, Status};

/// How long a late packet is waited for before a verdict is final.
const RETENTION: Nanos = 2_000_000_000;
const MIN_RTO: Nanos = least_ebpf::timers::MIN_RTO_US as Nanos * 1000;
/// The most unordered arrivals that wait for the hole or the gap that they belong in.
const MAX_UNORDERED: usize = 1024;

/// One connection's estimator.
pub(crate) struct Estimator {
    stream: Stream,
    gaps: Gaps,
    holes: Holes,
    /// Arrivals that the source passed on without moving past them, oldest first.
    unordered: VecDeque<Classified>,
    /// The final verdicts, and the most losses that they have added up to.
    settled: Counts,
    settled_lost: u64,
    max_open: usize,
}

impl Estimator {
    /// `max_open` bounds each list kept.
    pub(crate) fn new(max_open: usize) -> Self {
        Self {
            stream: Stream::default(),
            gaps: Gaps::default(),
            holes: Holes::default(),
            unordered: VecDeque::new(),
            settled: Counts::default(),
            settled_lost: 0,
            max_open: max_open.max(1),
        }
    }

    pub(crate) fn on_arrival(&mut self, time: Nanos, event: &Arrival) {
        let arrival = self.stream.classify(time, event);
        if event.is_unordered {
            self.settled += self.holes.on_data(&arrival);
            self.gaps.on_late(&arrival);
            if self.unordered.len() == MAX_UNORDERED {
                self.unordered.pop_front();
            }
            self.unordered.push_back(arrival);
        } else {
            self.on_ordered(&arrival);
        }
        if let Some(rcv_nxt) = event.rcv_nxt {
            self.holes.close_below(self.stream.offset(rcv_nxt));
        }
        self.on_time(time);
    }

    fn on_ordered(&mut self, arrival: &Classified) {
        let open = self.holes.open_segments(arrival.full_size);
        self.settled += gaps::jump(arrival);
        self.settled += self.holes.on_pause(arrival);
        self.settled += self.holes.on_hole(arrival);
        self.settled += self.holes.on_data(arrival);
        self.gaps
            .on_arrival(arrival, open, self.holes.was_recent(arrival.time));
        // An unordered packet's bytes and its IP ID can be reported missing by different arrivals.
        for early in &self.unordered {
            self.holes.on_early(early, &arrival.hole);
            if arrival.event.id_step > 0 {
                self.gaps.on_late(early);
            }
        }
        self.unordered
            .retain(|early| !arrival.is_past(early) && arrival.time - early.time < RETENTION);
    }

    /// Takes what the receiving socket has to say.
    pub(crate) fn on_status(&mut self, status: &Status) {
        self.stream.on_status(status);
        if let Some(rcv_nxt) = status.rcv_nxt {
            self.holes.close_below(self.stream.offset(rcv_nxt));
        }
    }

    /// Takes note that the source has missed packets, so that what it lacks is no sign of loss.
    pub(crate) fn on_source_gaps(&mut self) {
        self.stream.has_source_gaps = true;
    }

    pub(crate) fn on_time(&mut self, time: Nanos) {
        self.stream.now = self.stream.now.max(time);
        self.settled += self.gaps.settle(&self.stream, self.max_open);
        self.settled += self.holes.settle(&self.stream, self.max_open);
    }

    /// Takes note that nothing more will arrive.
    pub(crate) fn finish(&mut self, time: Nanos) {
        self.stream.has_ended = true;
        self.on_time(time);
    }

    /// Makes [`Estimator::settled`] catch up with the final verdicts.
    pub(crate) fn commit(&mut self) {
        let all = self.counts();
        let lost = self.settled.lost(&all, &self.stream);
        self.settled_lost = self.settled_lost.max(lost);
    }

    /// The losses among the final verdicts, which never go down.
    pub(crate) fn settled(&self) -> u64 {
        self.settled_lost
    }

    fn counts(&self) -> Counts {
        let mut counts = self.settled;
        counts += self.gaps.open(&self.stream);
        counts += self.holes.open(&self.stream);
        counts
    }

    /// The figures as they stand.
    pub(crate) fn tally(&self) -> Tally {
        self.counts().tally(&self.stream)
    }
}
