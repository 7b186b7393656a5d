//! What a sender's state amounts to when its connection ends.

use least_core::units::{Offset, Time};

use super::Sender;
use crate::event::{InFlight, SeqRange, Status, Totals};
use crate::source::capture::vantage::Vantage;

impl Sender {
    /// Whether the capture lacks data that the path did not lose. Away from the sender a hole may
    /// be a loss, but only if the receiver asks for it too.
    pub(crate) fn has_gaps(&self) -> bool {
        if self.vantage != Vantage::Sender && self.has_hole() {
            self.holes.any_within(Offset(i64::MIN)..self.una)
        } else {
            self.holes.any_unfilled()
        }
    }

    /// The data that awaits its ACK, if the capture shows the ACKs.
    pub(crate) fn in_flight(&self) -> Option<InFlight> {
        (self.has_acks() && self.una < self.nxt).then(|| {
            let segments = self.flight.outstanding(self.una, self.sizing.full());
            InFlight::new(SeqRange::new(self.una.seq().0, self.nxt.seq().0), segments)
        })
    }

    pub(crate) fn status(&self, now: Time) -> Status {
        let mut status = Status::default();
        status.zero_window_ms = self.window.closed_ms(now);
        status.past_window = self.window.resent;
        if self.vantage != Vantage::Sender {
            self.upstream.describe(&mut status);
        }
        // With no handshake and no progress, what got through before the capture is unknown.
        let is_known = self.sack.is_some() || self.una > self.start;
        if is_known && let Some(in_flight) = self.in_flight() {
            let originals = self.segments_sent.saturating_sub(self.segments_resent);
            let acked = originals.saturating_sub(in_flight.segments.into());
            let bytes = (self.una - self.start).max(0) as u64;
            status.mean_acked = Some((bytes / acked.max(1)) as u32);
        }
        status
    }

    pub(crate) fn totals(&self, peer: &Sender) -> Totals {
        let is_acked = self.has_acks() && self.has_data;
        let is_at_sender = self.vantage == Vantage::Sender;
        // Holes that are still open were lost upstream. The inbound estimator adds them back.
        let mut missing = 0;
        if !is_at_sender && !self.has_gaps() {
            missing = self.holes.segments_from(self.una, self.sizing.full());
        }
        let whole_rtt = self.upstream.rtt.filter(|_| !is_at_sender);
        Totals {
            segments_sent: self.segments_sent.saturating_sub(missing),
            segments_received: peer.segments_sent,
            snd_una: is_acked.then_some(self.una.seq()),
            control_retransmits: self.control_retransmits,
            rtt_min: whole_rtt.or(self.flight.rtt_min()),
            limited_transmit: self.limited_transmit.is_used,
            avoidable_timeouts: (is_acked && is_at_sender)
                .then(|| self.limited_transmit.avoidable_timeouts()),
            ..Totals::default()
        }
    }
}
