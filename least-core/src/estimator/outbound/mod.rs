//! Pure state machines that tell lost segments from needless retransmissions.
//!
//! [`classify`] says what each event is. Two estimators read its findings: [`paper`], the published
//! algorithm, and [`refined`], which gives `lost` and its range.

pub mod ablation;
mod classify;
#[cfg(test)]
pub(crate) mod nonsense;
mod paper;
#[cfg(test)]
mod playback;
mod range_set;
mod refined;
#[cfg(test)]
pub(crate) mod script;

use self::classify::Stream;
pub(crate) use self::classify::{Class, ClassifiedAck, segments};
use self::paper::Paper;
use self::refined::Refined;
pub(crate) use self::refined::{Estimate, Flights};
use crate::TrackerOptions;
use crate::event::{Ack, InFlight, Nanos, Retransmit, Seq};
use crate::report::Ruling;

/// Both estimators of one connection, on one stream.
pub(crate) struct Estimators {
    stream: Stream,
    pub(crate) paper: Paper,
    pub(crate) refined: Refined,
}

impl Estimators {
    /// `sack` tells whether SACK was agreed.
    pub(crate) fn new(sack: bool, options: &TrackerOptions) -> Self {
        let max_ranges = options.max_ranges.max(1);
        Self {
            stream: Stream::new(sack, max_ranges),
            paper: Paper::new(sack, max_ranges),
            refined: Refined::new(sack, max_ranges, options.ablation),
        }
    }

    pub(crate) fn on_retransmit(&mut self, time: Nanos, event: &Retransmit) {
        if !event.range.is_empty() {
            let batch = self.stream.on_retransmit(time, event);
            self.paper.on_retransmit(&batch);
            self.refined.on_retransmit(&batch, &self.stream.scoreboard);
        }
    }

    pub(crate) fn on_ack(&mut self, time: Nanos, event: &Ack) -> ClassifiedAck {
        let ack = self.stream.on_ack(time, event);
        if ack.class != Class::Invalid {
            self.paper.on_ack(&ack);
            self.refined.on_ack(&ack, &self.stream.scoreboard);
        }
        ack
    }

    pub(crate) fn on_abandoned(&mut self, time: Nanos, in_flight: &InFlight) {
        self.stream.on_abandoned(time, in_flight);
    }

    /// Gives every copy its final verdict. `snd_una` is the sender's last word, which makes up for
    /// a last ACK that passed unseen.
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
