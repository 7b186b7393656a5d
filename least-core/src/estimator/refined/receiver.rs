//! What the receiver holds, and how it acknowledges, as far as its ACKs tell.

use std::ops::Range;

use super::numbering::{Numbering, Place};
use crate::estimator::range_set::RangeSet;
use crate::event::{Ack, Nanos};

pub(super) struct Receiver {
    /// The cumulative acknowledgment.
    pub(super) acked: i64,
    /// One past the highest byte acknowledged in any way.
    pub(super) front: i64,
    /// `front` just after the last point where an ACK may have gone missing.
    pub(super) front_at_gap: i64,
    scoreboard: RangeSet,
    /// Data on which the SACK option had no room to report.
    pub(super) untold: RangeSet,
    numbering: Numbering,
}

impl Receiver {
    pub(super) fn new(max_ranges: usize) -> Self {
        Self {
            acked: i64::MIN,
            front: i64::MIN,
            front_at_gap: i64::MIN,
            scoreboard: RangeSet::new(max_ranges),
            untold: RangeSet::new(max_ranges),
            numbering: Numbering::default(),
        }
    }

    pub(super) fn place(&mut self, ack: &Ack) -> Place {
        self.numbering.place(ack)
    }

    /// Whether a lost ACK would show.
    pub(super) fn is_numbered(&self) -> bool {
        self.numbering.is_trusted()
    }

    pub(super) fn holds(&self, bytes: &Range<i64>) -> bool {
        bytes.end <= self.acked
            || self
                .scoreboard
                .covers(&(bytes.start.max(self.acked)..bytes.end))
    }

    /// Takes a cumulative acknowledgment, and gives how many of its bytes no SACK had reported.
    pub(super) fn advance(&mut self, ack: i64) -> i64 {
        let unreported = ack.saturating_sub(self.acked) - self.scoreboard.remove_below(ack);
        self.untold.remove_below(ack);
        self.acked = ack;
        self.front = self.front.max(ack);
        unreported
    }

    /// Takes a SACK block, and gives the span of the bytes that are news, and their number.
    pub(super) fn sack(&mut self, block: Range<i64>) -> Option<(Range<i64>, i64)> {
        let mut news: Option<(Range<i64>, i64)> = None;
        self.scoreboard
            .insert(block.start.max(self.acked)..block.end, |part| {
                let (span, bytes) = news.get_or_insert((part.clone(), 0));
                span.end = part.end;
                *bytes += part.end - part.start;
            });
        self.front = self.front.max(self.scoreboard.end().unwrap_or(i64::MIN));
        news
    }
}

/// How much of the time the receiver sits on an ACK, by delaying, compressing or merging.
///
/// A surplus arrival draws an ACK at once. If one was being held, that bears news, and so is no sign.
#[derive(Clone, Copy, Default)]
pub(super) struct Tempo {
    /// The time before ACKs with news of several segments, and before all ACKs.
    holding: Nanos,
    observed: Nanos,
    has_held: bool,
}

impl Tempo {
    /// Pauses longer than `limit` tell nothing of an arrival amid traffic.
    pub(super) fn note(&mut self, gap: Nanos, was_held: bool, limit: Nanos) {
        self.has_held |= was_held;
        if gap <= limit {
            self.observed = self.observed.saturating_add(gap);
            self.holding = self.holding.saturating_add(if was_held { gap } else { 0 });
        }
    }

    /// Whether any ACK has had news of several segments.
    pub(super) fn has_held(&self) -> bool {
        self.has_held
    }

    /// Hidden signs for each one seen. Nothing tells when in a gap the first held segment came,
    /// so half of the gap counts.
    pub(super) fn odds(&self) -> f64 {
        let share = self.holding as f64 / self.observed.max(1) as f64 / 2.0;
        share / (1.0 - share)
    }
}
