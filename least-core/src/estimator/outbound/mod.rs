//! Tells, at the sender, which retransmissions stand for a lost segment.
//!
//! [`classify`] says what each event is. Two estimators read its findings: [`paper`], the published
//! algorithm, and [`refined`], which gives `lost` and its range.

mod classify;
mod paper;
mod refined;

use self::classify::Stream;
pub(crate) use self::classify::{Class, ClassifiedAck};
use self::paper::Paper;
use self::refined::Refined;
pub(crate) use self::refined::{Estimate, Peer};
use crate::event::{Ack, InFlight, Nanos, Retransmit, Seq};
use crate::report::Ruling;
use crate::units::Time;

/// The two outbound estimators of one connection.
pub(crate) struct Estimators {
    stream: Stream,
    pub(crate) paper: Paper,
    pub(crate) refined: Refined,
}

impl Estimators {
    pub(crate) fn new(has_sack: bool, max_ranges: usize) -> Self {
        let max_ranges = max_ranges.max(1);
        Self {
            stream: Stream::new(has_sack, max_ranges),
            paper: Paper::new(has_sack, max_ranges),
            refined: Refined::new(has_sack, max_ranges),
        }
    }

    pub(crate) fn on_retransmit(&mut self, time: Nanos, event: &Retransmit) {
        if !event.range.is_empty() {
            let batch = self.stream.on_retransmit(Time(time), event);
            self.paper.on_retransmit(&batch);
            self.refined.on_retransmit(&batch, &self.stream.scoreboard);
        }
    }

    pub(crate) fn on_ack(&mut self, time: Nanos, event: &Ack) -> ClassifiedAck {
        let ack = self.stream.on_ack(Time(time), event);
        if ack.class != Class::Invalid {
            self.paper.on_ack(&ack);
            self.refined.on_ack(&ack, &self.stream.scoreboard);
        }
        ack
    }

    pub(crate) fn on_abandoned(&mut self, time: Nanos, in_flight: &InFlight) {
        self.stream.on_abandoned(Time(time), in_flight);
    }

    /// Gives every retransmission its final verdict. `snd_una` is the socket's last value, which
    /// makes up for a last ACK that the source did not see.
    pub(crate) fn finish(&mut self, snd_una: Option<Seq>) {
        if let Some(snd_una) = snd_una {
            self.stream.skip_to(snd_una);
        }
        self.refined.finish(&self.stream.scoreboard);
    }

    pub(crate) fn is_sack_invalid(&self) -> bool {
        self.stream.scoreboard.is_sack_invalid()
    }

    /// The counts as they stand. `provisional` gets the verdicts that are not final yet.
    pub(crate) fn estimate(&self, provisional: impl FnMut(&Ruling)) -> Estimate {
        self.refined.estimate(&self.stream, provisional)
    }
}
