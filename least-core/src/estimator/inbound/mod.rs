//! Estimates, at the receiving end, how many of the peer's segments the path lost.
//!
//! | Word | Meaning |
//! |---|---|
//! | hole | sequence numbers that were passed over |
//! | gap | IP IDs that were passed over |
//! | original | the first transmission of a segment; any later one is a retransmission |
//! | filler | the packet that first brings some of a hole's bytes |
//!
//! A hole alone proves nothing: the source may have missed the packet, or seen it out of turn. The
//! proof of a loss is a filler that is a retransmission, and whose original never comes. [`holes`]
//! finds those. A lost retransmission and a lost tail leave no hole, and [`gaps`] finds them where the
//! peer's IP IDs count this connection's packets alone. [`tally`] weighs the two against the socket's
//! own counters.

mod classify;
mod gaps;
mod holes;
mod tally;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use self::classify::{Classified, RETENTION, Stream};
use self::gaps::Gaps;
use self::holes::Holes;
use self::tally::Counts;
pub(crate) use self::tally::Tally;
use crate::event::{Arrival, Nanos, Status};
use crate::report::LossTimes;
use crate::units::{Time, segments};

/// The most unordered arrivals that wait for the hole or the gap that they belong in.
const MAX_UNORDERED: usize = 1024;

/// One connection's estimator.
#[derive(Default)]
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
            max_open: max_open.max(1),
            ..Self::default()
        }
    }

    pub(crate) fn on_arrival(&mut self, time: Nanos, event: &Arrival) {
        let arrival = self.stream.classify(Time(time), event);
        if event.is_unordered {
            self.holes
                .on_data(arrival.payload, &arrival, &mut self.settled);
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
        let open = segments(self.holes.open_bytes, arrival.full_size);
        self.holes.on_pause(arrival, &mut self.settled);
        self.holes.on_hole(arrival, &mut self.settled);
        self.holes.on_data(arrival.old, arrival, &mut self.settled);
        let had_hole = Some(arrival.time) <= self.holes.recovering_until;
        self.gaps.on_arrival(arrival, open, had_hole);
        gaps::count_jump(arrival, &mut self.settled);
        // An unordered packet's bytes and its IP ID can be shown missing by different arrivals.
        self.unordered.retain(|early| {
            self.holes.on_early(early.payload.overlap(arrival.hole));
            if arrival.event.id_step > 0 {
                self.gaps.on_late(early);
            }
            !arrival.is_past(early) && arrival.time.since(early.time) < RETENTION
        });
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
        self.stream.now = self.stream.now.max(Time(time));
        let stream = &self.stream;
        self.gaps.settle(stream, self.max_open, &mut self.settled);
        self.holes.settle(stream, self.max_open, &mut self.settled);
    }

    /// Takes note that nothing more will arrive.
    pub(crate) fn finish(&mut self, time: Nanos) {
        self.stream.has_ended = true;
        self.on_time(time);
    }

    /// Makes [`Estimator::settled`] catch up with the final verdicts.
    pub(crate) fn commit(&mut self) {
        let lost = self.settled.lost(&self.counts(), &self.stream);
        self.settled_lost = self.settled_lost.max(lost);
    }

    /// The losses among the final verdicts, which never go down.
    pub(crate) fn settled(&self) -> u64 {
        self.settled_lost
    }

    fn counts(&self) -> Counts {
        let mut counts = self.settled;
        self.gaps.add_open(&self.stream, &mut counts);
        self.holes.add_open(&self.stream, &mut counts);
        counts
    }

    pub(crate) fn tally(&self) -> Tally {
        self.counts().tally(&self.stream)
    }

    pub(crate) fn times(&self) -> LossTimes {
        let counts = self.counts();
        LossTimes {
            timeline: counts.timeline,
            delays: counts.delays,
            settled: self.settled.delays,
        }
    }
}
