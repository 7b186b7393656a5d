//! The last runs of lost segments, and what the path was doing at each.
//!
//! A verdict comes long after the loss. So the ACK that showed each hole, and the sender's state at
//! each flight's first retransmission, are kept until the verdicts reach them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::estimator::outbound::{Class, ClassifiedAck};
use crate::event::{Retransmit, Seq};
use crate::report::Ruling;
use crate::units::{Offset, Time, micros};

/// The runs that are kept, and so the stretch of a long connection that its cause describes.
const MAX_RUNS: usize = 128;
/// The most holes and flights that await their verdicts. The oldest are forgotten.
const MAX_PENDING: usize = 512;
/// A shorter run is a burst, even if it is all that was in flight.
const MIN_FLIGHT: u32 = 8;

/// The ACK that first showed a hole.
#[derive(Clone, Copy)]
pub(super) struct HoleAck {
    hole: Offset,
    time: Time,
    /// A running count of the bytes that had arrived by then.
    arrived: i64,
}

impl HoleAck {
    /// The bytes that arrived until a `later` ACK, and the nanoseconds that they took.
    pub(super) fn until(self, later: Self) -> (f64, f64) {
        let time = later.time.since(self.time).as_nanos();
        ((later.arrived - self.arrived) as f64, time as f64)
    }
}

/// Originals that were lost in a row.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) segments: u32,
    /// The segments that arrived between the previous run and this one.
    pub(super) distance: Option<f64>,
    pub(super) ack: Option<HoleAck>,
    pub(super) flight: Flight,
}

impl Run {
    /// Whether the run took three quarters of what was in flight.
    pub(super) fn is_flight(&self) -> bool {
        self.segments >= MIN_FLIGHT.max(self.flight.outstanding / 4 * 3)
    }
}

/// The sender's state at the first retransmission of a flight.
#[derive(Clone, Copy)]
pub(super) struct Flight {
    end: Seq,
    pub(super) srtt: Duration,
    outstanding: u32,
    /// The most timeouts in a row before the flight was repaired.
    pub(super) backoff: u32,
}

#[derive(Clone, Default)]
pub(super) struct Runs {
    pub(super) recent: VecDeque<Run>,
    /// Where the last run ended.
    end: Option<Offset>,
    hole_acks: VecDeque<HoleAck>,
    flights: VecDeque<Flight>,
    pub(super) rtt_min: Duration,
    /// The largest segment resent.
    pub(super) segment_size: u32,
}

impl Runs {
    /// `backoff` counts the timeouts since the cumulative ACK last moved.
    pub(super) fn on_retransmit(&mut self, rtx: &Retransmit, backoff: u32) {
        let start = rtx.range.start;
        let size = rtx.range.len() / rtx.segments();
        self.segment_size = self.segment_size.max(size);
        self.rtt_min = micros(rtx.rtt_min_us);
        if !self.is_recovering(start) {
            let flight = Flight {
                end: rtx.snd_nxt,
                srtt: micros(rtx.srtt_us),
                outstanding: rtx.outstanding,
                backoff: 0,
            };
            keep(&mut self.flights, MAX_PENDING, flight);
        }
        if let Some(flight) = self.flights.back_mut() {
            flight.backoff = flight.backoff.max(backoff);
        }
    }

    /// Whether `seq` lies below the end of the last flight that had a retransmission.
    fn is_recovering(&self, seq: Seq) -> bool {
        self.flights.back().is_some_and(|last| seq.before(last.end))
    }

    pub(super) fn on_ack(&mut self, time: Time, ack: &ClassifiedAck) {
        let number = ack.acked.end.seq();
        // Without SACK, only the first duplicate ACK of a recovery tells how much has arrived.
        if let Some((hole, arrived)) = ack.hole
            && !(ack.class == Class::Duplicate && self.is_recovering(number))
            && self.hole_acks.back().is_none_or(|last| last.hole < hole)
        {
            let ack = HoleAck {
                hole,
                time,
                arrived,
            };
            keep(&mut self.hole_acks, MAX_PENDING, ack);
        }
    }

    /// Takes each lost original, in stream order.
    pub(super) fn on_loss(&mut self, ruling: &Ruling) {
        let start = Offset(ruling.offset);
        let before = self.end.replace(start.span(ruling.range.len()).end);
        if let Some(run) = self.recent.back_mut().filter(|_| before == Some(start)) {
            run.segments = run.segments.saturating_add(1);
            return;
        }
        while self.hole_acks.pop_front_if(|it| it.hole < start).is_some() {}
        let has_ended = |flight: &mut Flight| !start.seq().before(flight.end);
        while self.flights.pop_front_if(has_ended).is_some() {}
        let Some(&flight) = self.flights.front() else {
            return;
        };
        let size = f64::from(self.segment_size.max(1));
        let run = Run {
            segments: 1,
            // Distances are whole segments, from one up. Less a half, they are nearly exponential.
            distance: before.map(|end| ((start - end) as f64 / size - 0.5).max(0.1)),
            ack: self.hole_acks.pop_front_if(|ack| ack.hole == start),
            flight,
        };
        keep(&mut self.recent, MAX_RUNS, run);
    }
}

/// Adds `item` to a list of the last `most`.
fn keep<T>(list: &mut VecDeque<T>, most: usize, item: T) {
    if list.len() == most {
        list.pop_front();
    }
    list.push_back(item);
}
