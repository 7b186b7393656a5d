//! Figure 3, for a receiver without SACK.
//!
//! After a timeout the sender goes back and resends data that may well have arrived. Each such
//! retransmission draws a duplicate ACK, so those are counted while the "RTO event" lasts.
//!
//! The figure gives a segment a single number. Here that is the offset just past its last byte,
//! the one reading under which the figure's comparisons do what section 4.1 says of them.

use crate::estimator::outbound::classify::{Batch, ClassifiedAck};
use crate::event::Trigger;
use crate::units::{Offset, segments};

#[derive(Default)]
pub(super) struct Reno {
    /// Needless retransmissions in the events that have ended.
    needless: u64,
    event: Option<RtoEvent>,
    high_data: Offset,
    /// The number of the last ACK, and the highest before it.
    last_ack: Option<(Offset, Offset)>,
}

struct RtoEvent {
    /// An ACK beyond this ends the event.
    recovered: Offset,
    /// The highest data sent when the timer last fired.
    recovered_orig: Offset,
    /// The segment that the timer last resent.
    rto_segment: Offset,
    retransmits: u64,
    duplicate_acks: u64,
}

impl RtoEvent {
    /// Duplicate ACKs have other causes too, but each retransmission draws one at most.
    fn needless(&self) -> u64 {
        self.duplicate_acks.min(self.retransmits)
    }
}

impl Reno {
    pub(super) fn on_retransmit(&mut self, batch: &Batch) {
        self.end_event_if_passed(batch.snd_una);
        self.on_new_data(batch.snd_nxt, batch.snd_una);
        let by_timer = batch.event.trigger == Trigger::Timeout;
        let count = segments(batch.bytes.len(), batch.segment_size);
        let size = batch.segment_size;
        let rto_segment = batch.bytes.end.min(batch.bytes.start + size);
        match &mut self.event {
            Some(event) => {
                // The figure counts the segments that end short of the recovery point.
                event.retransmits += if batch.bytes.end < event.recovered {
                    count
                } else {
                    ((event.recovered - 1 - batch.bytes.start) / size).max(0) as u64
                };
                if by_timer {
                    event.recovered = batch.snd_nxt;
                    event.recovered_orig = batch.snd_nxt;
                    event.rto_segment = rto_segment;
                }
            }
            None if by_timer => {
                self.event = Some(RtoEvent {
                    recovered: batch.snd_nxt,
                    recovered_orig: batch.snd_nxt,
                    rto_segment,
                    retransmits: count,
                    duplicate_acks: 0,
                });
            }
            None => {}
        }
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck) {
        let high_ack = ack.acked.start;
        let number = ack.acked.end;
        self.end_event_if_passed(high_ack);
        self.on_new_data(ack.snd_nxt, high_ack);
        self.count_duplicates(high_ack, ack.skipped.unwrap_or(0).into());
        self.end_event_if_passed(number);
        // The figure compares an ACK with the one before, even if that was out of order.
        let before = match self.last_ack.replace((number, high_ack)) {
            Some((last, highest)) if highest == high_ack && ack.skipped.is_none() => last,
            _ => high_ack,
        };
        if number == before && ack.is_prompted {
            self.count_duplicates(number, 1);
        }
    }

    /// Includes an event that is still open, which the figure would never add.
    pub(super) fn needless(&self) -> u64 {
        self.needless + self.event.as_ref().map_or(0, RtoEvent::needless)
    }

    /// New data draws the event out, since the last duplicate ACKs come just ahead of its ACK.
    fn on_new_data(&mut self, high_data: Offset, high_ack: Offset) {
        if let Some(event) = &mut self.event
            && high_data > self.high_data
            && high_ack <= event.recovered_orig
        {
            event.recovered = high_data;
        }
        self.high_data = high_data;
    }

    /// Duplicates that still ask for the timer's segment were drawn by data sent before it.
    fn count_duplicates(&mut self, ack: Offset, duplicates: u64) {
        if let Some(event) = &mut self.event
            && ack >= event.rto_segment
        {
            event.duplicate_acks += duplicates;
        }
    }

    fn end_event_if_passed(&mut self, ack: Offset) {
        if let Some(event) = self.event.take_if(|event| ack > event.recovered) {
            self.needless += event.needless();
        }
    }
}
