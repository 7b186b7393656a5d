//! Plays events to the estimators, for tests.

use crate::estimator::Estimators;
use crate::event::{Kind, Nanos};

impl Estimators {
    /// With room for `max_ranges`, and after these events.
    pub(crate) fn after(sack: bool, max_ranges: usize, steps: &[(Nanos, Kind)]) -> Self {
        let mut estimators = Self::new(sack, max_ranges);
        steps
            .iter()
            .for_each(|(time, kind)| estimators.feed(*time, kind));
        estimators
    }

    pub(crate) fn feed(&mut self, time: Nanos, kind: &Kind) {
        match kind {
            Kind::Retransmit(rtx) => self.on_retransmit(time, rtx),
            Kind::Ack(ack) => drop(self.on_ack(time, ack)),
            Kind::Abandoned(in_flight) => self.on_abandoned(time, in_flight),
            other => panic!("not a packet: {other:?}"),
        }
    }
}
