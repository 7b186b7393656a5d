//! Stage 1: says what an arrival is, in offsets that never wrap.

use std::ops::Range;

use crate::event::{Arrival, Nanos, Seq};

/// An arrival, set against those before it.
pub(super) struct Classified<'a> {
    pub(super) event: &'a Arrival,
    pub(super) time: Nanos,
    /// What it passed over.
    pub(super) hole: Range<i64>,
    /// Its payload below the highest byte seen before: it fills a hole, or is a duplicate.
    pub(super) old: Range<i64>,
    /// The payload of each of its packets, and of a full one.
    pub(super) size: i64,
    pub(super) full_size: i64,
    /// The shortest round trip; 0 if unknown.
    pub(super) rtt: Nanos,
    pub(super) pause: Nanos,
}

impl Classified<'_> {
    /// How many full segments the hole has room for.
    pub(super) fn hole_segments(&self) -> u64 {
        ((self.hole.end - self.hole.start) as u64).div_ceil(self.full_size as u64)
    }
}

#[derive(Default)]
pub(super) struct Stream {
    /// One past the highest byte before the last arrival.
    top: Option<i64>,
    full_size: i64,
    rtt: Nanos,
    pub(super) now: Nanos,
}

impl Stream {
    pub(super) fn classify<'a>(&mut self, time: Nanos, event: &'a Arrival) -> Classified<'a> {
        /// A source may go back by this much, when it has had to ask the socket.
        const MAX_LAG: u32 = 1 << 24;
        let old = self.top.unwrap_or(event.expected.0.into());
        let step = event.expected.0.wrapping_sub(old as u32);
        let top = if step.wrapping_neg() <= MAX_LAG {
            self.offset(event.expected)
        } else {
            old + i64::from(step)
        };
        (self.top, self.now) = (Some(top), self.now.max(time));
        let start = self.offset(event.range.start);
        let size = i64::from(event.range.len().div_ceil(event.segments.max(1)));
        self.full_size = self.full_size.max(size);
        self.rtt = Nanos::from(event.rtt_min_us) * 1000;
        Classified {
            event,
            time: self.now,
            hole: top..start.max(top),
            old: start.min(top)..top.min(start + i64::from(event.range.len())),
            size: size.max(1),
            full_size: self.full_size.max(event.segment_size.into()).max(1),
            rtt: self.rtt,
            pause: Nanos::from(event.pause_us) * 1000,
        }
    }

    /// The offset of a sequence number near the last arrival.
    pub(super) fn offset(&self, seq: Seq) -> i64 {
        let top = self.top.unwrap_or(seq.0.into());
        top + i64::from(seq.since(Seq(top as u32)))
    }

    /// Whether what went missing at `then` would have come by now if it were only late. This is
    /// how long a source watches a connection that has closed.
    pub(super) fn is_overdue(&self, then: Nanos) -> bool {
        self.now.saturating_sub(then) >= (4 * self.rtt + 100_000_000).min(super::RETENTION)
    }
}
