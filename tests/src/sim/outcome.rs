//! What happened in one transfer, beside what least-bpf made of it.

use std::collections::HashSet;
use std::time::Duration;

use least_core::event::Trigger;
use least_core::report::{Figures, Judged, Judgment, TimeoutCause};

use super::Sample;
use crate::wire::{Log, Truth};

/// One data segment on the path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transmission {
    /// When it was sent.
    pub time: Duration,
    /// Its number, from 0.
    pub segment: u32,
    /// Why it was sent again; `None` for an original.
    pub trigger: Option<Trigger>,
    /// When it arrived, if it did.
    pub arrived: Option<Duration>,
}

/// A finished transfer.
pub struct Outcome {
    /// The link's counts.
    pub truth: Truth,
    /// The link's record of every packet.
    pub log: Log,
    /// The data segments, in the order sent.
    pub transmissions: Vec<Transmission>,
    /// The sender's round-trip estimate over time.
    pub samples: Vec<Sample>,
    /// How long it took.
    pub elapsed: Duration,
    /// What least-bpf reports.
    pub figures: Figures,
    /// Its verdict on each retransmission and timeout.
    pub judged: Vec<Judged>,
}

impl Outcome {
    /// Each segment sent again, and why.
    pub fn resent(&self) -> Vec<(u32, Trigger)> {
        let all = self.transmissions.iter();
        all.filter_map(|sent| Some((sent.segment, sent.trigger?)))
            .collect()
    }

    /// How often the timer fired.
    pub fn timeouts(&self) -> usize {
        let fired = |sent: &&Transmission| sent.trigger == Some(Trigger::Timeout);
        self.transmissions.iter().filter(fired).count()
    }

    /// Copies of a segment of which an earlier transmission got through.
    pub fn needless(&self) -> usize {
        let mut through = HashSet::new();
        let is_needless = |sent: &&Transmission| match sent.arrived {
            Some(_) => !through.insert(sent.segment),
            None => through.contains(&sent.segment),
        };
        self.transmissions.iter().filter(is_needless).count()
    }

    /// Lost segments whose next transmission did not wait for the timer.
    pub fn recovered(&self) -> usize {
        let mut missing = HashSet::new();
        let repairs = |sent: &&Transmission| {
            let was_missing = missing.remove(&sent.segment);
            if sent.arrived.is_none() {
                missing.insert(sent.segment);
            }
            was_missing && sent.trigger == Some(Trigger::Fast)
        };
        self.transmissions.iter().filter(repairs).count()
    }

    /// The timeouts whose cause the link's log contradicts, each with its time.
    ///
    /// The log settles two causes. A timeout is spurious if the segment was still on its way, and
    /// is not if no copy ever got through; if it came in time, its ACK was late or lost, and either
    /// reading passes. A lost retransmission must have been lost.
    pub fn misjudged_timeouts(&self) -> Vec<(Duration, TimeoutCause)> {
        let timeouts = self.judged.iter().filter_map(|judged| match judged.what {
            Judgment::Timeout(timeout) => Some((Duration::from_nanos(judged.at), timeout.cause)),
            Judgment::Retransmit(_) => None,
        });
        timeouts
            .filter(|&(time, cause)| self.contradicts(time, cause))
            .collect()
    }

    fn contradicts(&self, time: Duration, cause: TimeoutCause) -> bool {
        let all = &self.transmissions;
        let fired =
            |sent: &Transmission| (sent.time, sent.trigger) == (time, Some(Trigger::Timeout));
        let Some(index) = all.iter().position(fired) else {
            return true;
        };
        let is_same = |sent: &&Transmission| sent.segment == all[index].segment;
        let earlier: Vec<_> = all[..index].iter().filter(is_same).collect();
        let arrived = earlier.iter().filter_map(|sent| sent.arrived).min();
        match cause {
            TimeoutCause::Spurious => arrived.is_none(),
            TimeoutCause::LostRetransmit => arrived.is_some() || earlier.len() < 2,
            _ => arrived.is_some_and(|arrived| arrived > time),
        }
    }
}
