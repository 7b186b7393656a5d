//! Figure 3, for a receiver without SACK.
//!
//! After a timeout the sender goes back and resends data that may well have arrived. Each such
//! copy draws a duplicate ACK, so those are counted for as long as the "RTO event" lasts.
//!
//! The figure gives a segment a single number. Here that is the offset just past its last byte,
//! the one reading under which the figure's comparisons do what section 4.1 says of them.

use super::is_prompted;
use crate::estimator::classify::{Batch, ClassifiedAck, segments};
use crate::event::Trigger;

#[derive(Default)]
pub(super) struct Reno {
    /// Needless copies in the events that have ended.
    needless: u64,
    event: Option<RtoEvent>,
    high_data: i64,
    /// The number of the last ACK, and the highest before it.
    last_ack: Option<(i64, i64)>,
}

struct RtoEvent {
    /// An ACK beyond this ends the event.
    recovered: i64,
    /// The highest data sent when the timer last fired.
    recovered_orig: i64,
    /// The segment that the timer last resent.
    rto_segment: i64,
    retransmits: u64,
    duplicate_acks: u64,
}

impl RtoEvent {
    /// Duplicate ACKs have other causes too, but no more copies were needless than were sent.
    fn needless(&self) -> u64 {
        self.duplicate_acks.min(self.retransmits)
    }
}

impl Reno {
    pub(super) fn on_retransmit(&mut self, copy: &Batch) {
        self.end_event_if_passed(copy.snd_una);
        self.on_new_data(copy.snd_nxt, copy.snd_una);
        let by_timer = copy.event.trigger == Trigger::Timeout;
        let count = segments(&copy.bytes, copy.segment_size);
        let size = i64::from(copy.segment_size);
        let rto_segment = copy.bytes.end.min(copy.bytes.start + size);
        match &mut self.event {
            Some(event) => {
                // The figure counts the segments that end short of the recovery point.
                event.retransmits += if copy.bytes.end < event.recovered {
                    count
                } else {
                    ((event.recovered - 1 - copy.bytes.start) / size).max(0) as u64
                };
                if by_timer {
                    event.recovered = copy.snd_nxt;
                    event.recovered_orig = copy.snd_nxt;
                    event.rto_segment = rto_segment;
                }
            }
            None if by_timer => {
                self.event = Some(RtoEvent {
                    recovered: copy.snd_nxt,
                    recovered_orig: copy.snd_nxt,
                    rto_segment,
                    retransmits: count,
                    duplicate_acks: 0,
                });
            }
            None => {}
        }
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck) {
        let (high_ack, number) = (ack.acked.start, ack.acked.end);
        self.end_event_if_passed(high_ack);
        self.on_new_data(ack.snd_nxt, high_ack);
        self.count_duplicates(high_ack, ack.skipped.unwrap_or(0).into());
        self.end_event_if_passed(number);
        // The figure compares an ACK with the one before, even if that was out of order.
        let before = match self.last_ack.replace((number, high_ack)) {
            Some((last, highest)) if highest == high_ack && ack.skipped.is_none() => last,
            _ => high_ack,
        };
        if number == before && is_prompted(ack) {
            self.count_duplicates(number, 1);
        }
    }

    /// Includes an event that is still open, which the figure would never add.
    pub(super) fn needless(&self) -> u64 {
        self.needless + self.event.as_ref().map_or(0, RtoEvent::needless)
    }

    /// New data draws the event out, since the last duplicate ACKs come just ahead of its ACK.
    fn on_new_data(&mut self, high_data: i64, high_ack: i64) {
        if let Some(event) = &mut self.event
            && high_data > self.high_data
            && high_ack <= event.recovered_orig
        {
            event.recovered = high_data;
        }
        self.high_data = high_data;
    }

    /// Duplicates that still ask for the timer's segment were drawn by data sent before it.
    fn count_duplicates(&mut self, ack: i64, duplicates: u64) {
        if let Some(event) = &mut self.event
            && ack >= event.rto_segment
        {
            event.duplicate_acks += duplicates;
        }
    }

    fn end_event_if_passed(&mut self, ack: i64) {
        if let Some(event) = self.event.take_if(|event| ack > event.recovered) {
            self.needless += event.needless();
        }
    }
}
