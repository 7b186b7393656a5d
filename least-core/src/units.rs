//! Points in time and in a byte stream. A length of time is a [`Duration`], and one of bytes an `i64`.

use std::ops::{Add, Sub};
use std::time::Duration;

use crate::seq::Seq;

/// A point on a source's clock, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// The time since `earlier`, or zero if that is later: events from two CPUs can swap places.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// The first and the last of this time and those of `between`.
    pub(crate) fn widen(self, between: Option<[Self; 2]>) -> [Self; 2] {
        let [first, last] = between.unwrap_or([self; 2]);
        [first.min(self), last.max(self)]
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    /// Saturates, since a damaged file can hold any time.
    fn add(self, wait: Duration) -> Self {
        let nanos = u64::try_from(wait.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    /// Saturates too.
    fn sub(self, wait: Duration) -> Self {
        let nanos = u64::try_from(wait.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_sub(nanos))
    }
}

/// A position in a byte stream. It never wraps, and its low 32 bits are the sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(pub i64);

impl Offset {
    /// Lies before every position.
    pub(crate) const MIN: Self = Self(i64::MIN);

    pub(crate) fn to(self, end: Self) -> Span {
        Span { start: self, end }
    }

    /// The `len` bytes that begin here.
    pub(crate) fn span(self, len: impl Into<i64>) -> Span {
        self.to(self + len.into())
    }

    /// The first position of `seq` that lies no more than `max_lag` bytes before this one.
    pub(crate) fn locate_ahead(self, seq: Seq, max_lag: i64) -> Self {
        let lowest = self - max_lag;
        lowest + i64::from(seq.0.wrapping_sub(lowest.seq().0))
    }

    /// The sequence number at this position.
    pub fn seq(self) -> Seq {
        Seq(self.0 as u32)
    }

    /// The position of `seq`, which must lie within 2 GiB of this one.
    pub fn locate(self, seq: Seq) -> Self {
        self + i64::from(seq.since(self.seq()))
    }
}

impl Add<i64> for Offset {
    type Output = Self;

    fn add(self, bytes: i64) -> Self {
        Self(self.0 + bytes)
    }
}

impl Sub<i64> for Offset {
    type Output = Self;

    fn sub(self, bytes: i64) -> Self {
        Self(self.0 - bytes)
    }
}

impl Sub for Offset {
    type Output = i64;

    fn sub(self, earlier: Self) -> i64 {
        self.0 - earlier.0
    }
}

/// The bytes of a stream from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Span {
    pub(crate) start: Offset,
    pub(crate) end: Offset,
}

impl Span {
    /// The number of bytes; negative if the ends are the wrong way round.
    pub(crate) fn len(self) -> i64 {
        self.end - self.start
    }

    pub(crate) fn is_empty(self) -> bool {
        self.end <= self.start
    }

    /// The bytes that are in `other` too.
    pub(crate) fn overlap(self, other: Self) -> Self {
        self.start.max(other.start).to(self.end.min(other.end))
    }
}

/// How many segments of `size` it takes to carry so many `bytes`.
pub(crate) fn segments(bytes: i64, size: i64) -> u64 {
    (bytes.max(0) as u64).div_ceil(size.max(1) as u64)
}

/// A length of time that an event gives in microseconds.
pub(crate) fn micros(count: u32) -> Duration {
    Duration::from_micros(count.into())
}
