//! Round-trip estimation and the retransmission timer.

use std::time::Duration;

use super::{Formula, Sampling, Setup};

const INITIAL: Duration = Duration::from_secs(1);
const CEILING: Duration = Duration::from_secs(60);

/// One round trip that the sender took into its estimate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// The segment that was timed.
    pub segment: u32,
    /// The smoothed round trip afterwards.
    pub smoothed: Duration,
}

/// The oldest segment that an ACK newly covers.
pub(super) struct Timed {
    pub(super) segment: u32,
    pub(super) since_first: Duration,
    pub(super) since_last: Duration,
    /// A retransmission may have drawn the ACK.
    pub(super) is_ambiguous: bool,
}

pub(super) struct Timer {
    sampling: Sampling,
    formula: Formula,
    deviation: Duration,
    backoff: u32,
    /// When the running timer was set.
    pub(super) started: Option<Duration>,
    pub(super) samples: Vec<Sample>,
}

impl Timer {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            sampling: setup.sampling,
            formula: setup.formula,
            deviation: Duration::ZERO,
            backoff: 1,
            started: None,
            samples: Vec::new(),
        }
    }

    pub(super) fn smoothed(&self) -> Option<Duration> {
        self.samples.last().map(|sample| sample.smoothed)
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        let timeout = match (self.smoothed(), self.formula) {
            (None, _) => INITIAL,
            (Some(smoothed), Formula::Double) => 2 * smoothed,
            (Some(smoothed), Formula::Deviation { floor }) => {
                floor.max(smoothed + 4 * self.deviation)
            }
        };
        Some(self.started? + CEILING.min(timeout * self.backoff))
    }

    /// Backs off and starts again; tells how long it had run.
    pub(super) fn fire(&mut self, now: Duration) -> Duration {
        self.backoff = self.backoff.saturating_mul(2);
        now - self.started.replace(now).unwrap_or(now)
    }

    pub(super) fn on_progress(&mut self, timed: &Timed) {
        let sample = match self.sampling {
            Sampling::First => timed.since_first,
            Sampling::Last => timed.since_last,
            _ if !timed.is_ambiguous => timed.since_first,
            Sampling::Ignore => {
                self.backoff = 1;
                return;
            }
            Sampling::Karn => return,
        };
        self.backoff = 1;
        let smoothed;
        (smoothed, self.deviation) = match self.smoothed() {
            None => (sample, sample / 2),
            Some(old) => (
                (7 * old + sample) / 8,
                (3 * self.deviation + old.abs_diff(sample)) / 4,
            ),
        };
        let segment = timed.segment;
        self.samples.push(Sample { segment, smoothed });
    }
}
