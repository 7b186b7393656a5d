//! The last runs of lost segments, and what the path was doing at each.

use std::collections::VecDeque;

use crate::estimator::{Class, ClassifiedAck};
use crate::event::{Nanos, Retransmit, Seq, Trigger};
use crate::report::Ruling;

/// The runs that are kept, and so the stretch of a long connection that its cause describes.
const MAX_RUNS: usize = 128;
/// The most holes and flights that await their verdicts. Older ones are passed over.
const MAX_PENDING: usize = 512;
/// Every path carries a segment of this size (RFC 9293, section 3.7.1).
const ALWAYS_FITS: u32 = 536;

/// The ACK that first showed a hole.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    time: Nanos,
    /// A running count of the bytes that had arrived by then.
    arrived: i64,
}

impl Sighting {
    /// The bytes that arrived until a `later` one, and the nanoseconds that they took.
    pub(super) fn until(self, later: Self) -> (f64, f64) {
        let time = later.time.saturating_sub(self.time);
        ((later.arrived - self.arrived) as f64, time as f64)
    }
}

/// Originals that were lost in a row.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) segments: u32,
    /// The segments that arrived between the run before and this one.
    pub(super) distance: Option<f64>,
    pub(super) sighting: Option<Sighting>,
    /// The smoothed round trip, and the segments in flight, when its repair began.
    pub(super) srtt: Nanos,
    outstanding: u32,
}

impl Run {
    /// Whether it took nearly all that was in flight, and that was more than a short burst.
    pub(super) fn is_flight(&self) -> bool {
        self.segments >= 8 && self.segments >= self.outstanding / 4 * 3
    }
}

/// The data in flight at a first retransmission.
#[derive(Clone, Copy)]
struct Flight {
    end: Seq,
    srtt: Nanos,
    outstanding: u32,
}

#[derive(Clone, Default)]
pub(super) struct Runs {
    runs: VecDeque<Run>,
    /// Where the last run ended.
    end: Option<i64>,
    sightings: VecDeque<(i64, Sighting)>,
    flights: VecDeque<Flight>,
    pub(super) rtt_min: Nanos,
    /// The largest segment resent.
    pub(super) segment_size: u32,
    /// The segment that the timer last resent: where, how large, and how often in a row.
    stuck: Option<(Seq, u32, u32)>,
    /// A segment that was stuck got through once it was made smaller.
    has_shrunk: bool,
}

impl Runs {
    pub(super) fn on_retransmit(&mut self, copy: &Retransmit) {
        let (start, size) = (copy.range.start, copy.range.len() / copy.segments());
        self.segment_size = self.segment_size.max(size);
        self.rtt_min = Nanos::from(copy.rtt_min_us) * 1000;
        let is_new = self
            .flights
            .back()
            .is_none_or(|last| !start.before(last.end));
        if is_new {
            keep(
                &mut self.flights,
                MAX_PENDING,
                Flight {
                    end: copy.snd_nxt,
                    srtt: Nanos::from(copy.srtt_us) * 1000,
                    outstanding: copy.outstanding,
                },
            );
        }
        if copy.trigger == Trigger::Timeout {
            let before = self.stuck.filter(|stuck| stuck.0 == start);
            let (largest, count) = before.map_or((size, 0), |(_, largest, count)| (largest, count));
            // Packetization layer path MTU discovery (RFC 4821) does so after a few timeouts.
            self.has_shrunk |= count >= 2 && size < largest;
            self.stuck = Some((start, size, count.saturating_add(1)));
        }
    }

    pub(super) fn on_ack(&mut self, time: Nanos, ack: &ClassifiedAck) {
        self.stuck
            .take_if(|stuck| Seq(ack.acked.end as u32).after(stuck.0));
        // Without SACK, only the first duplicate ACK of a recovery tells how much has arrived.
        let is_recovering = |last: &Flight| Seq(ack.acked.end as u32).before(last.end);
        let is_blind =
            ack.class == Class::Duplicate && self.flights.back().is_some_and(is_recovering);
        if let Some((start, arrived)) = ack.hole.filter(|_| !is_blind)
            && self.sightings.back().is_none_or(|last| last.0 < start)
        {
            keep(
                &mut self.sightings,
                MAX_PENDING,
                (start, Sighting { time, arrived }),
            );
        }
    }

    /// Takes each lost original, in stream order.
    pub(super) fn on_loss(&mut self, ruling: &Ruling) {
        let before = self
            .end
            .replace(ruling.offset + i64::from(ruling.range.len()));
        if let Some(run) = self
            .runs
            .back_mut()
            .filter(|_| before == Some(ruling.offset))
        {
            run.segments = run.segments.saturating_add(1);
            return;
        }
        while self
            .sightings
            .pop_front_if(|it| it.0 < ruling.offset)
            .is_some()
        {}
        while self
            .flights
            .pop_front_if(|it| !ruling.range.start.before(it.end))
            .is_some()
        {}
        let Some(flight) = self.flights.front() else {
            return;
        };
        let size = f64::from(self.segment_size.max(1));
        let run = Run {
            segments: 1,
            // Distances are whole segments, from one up. Less a half, they are nearly exponential.
            distance: before.map(|end| ((ruling.offset - end) as f64 / size - 0.5).max(0.1)),
            sighting: self
                .sightings
                .pop_front_if(|it| it.0 == ruling.offset)
                .map(|it| it.1),
            srtt: flight.srtt,
            outstanding: flight.outstanding,
        };
        keep(&mut self.runs, MAX_RUNS, run);
    }

    pub(super) fn recent(&self) -> Vec<Run> {
        self.runs.iter().copied().collect()
    }

    /// Whether the timer has fired twice or more, and no ACK has come of it.
    pub(super) fn is_silent(&self) -> bool {
        self.stuck.is_some_and(|(_, _, count)| count >= 2)
    }

    /// `mean_acked` is the mean size of the segments that got through before.
    pub(super) fn is_black_hole(&self, mean_acked: Option<u32>) -> bool {
        let is_first_large = |(_, size, _): (Seq, u32, u32)| {
            size > ALWAYS_FITS && mean_acked.is_some_and(|mean| mean <= size / 2)
        };
        self.has_shrunk || self.is_silent() && self.stuck.is_some_and(is_first_large)
    }
}

/// Adds `item` to a list of the last `most`.
fn keep<T>(list: &mut VecDeque<T>, most: usize, item: T) {
    if list.len() == most {
        list.pop_front();
    }
    list.push_back(item);
}
