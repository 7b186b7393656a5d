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
}

impl Add<Duration> for Time {
    type Output = Self;

    /// Saturates, since a damaged file can hold any time.
    fn add(self, wait: Duration) -> Self {
        let nanos = u64::try_from(wait.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

/// A position in a byte stream. It never wraps, and its low 32 bits are the sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(pub i64);

impl Offset {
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
