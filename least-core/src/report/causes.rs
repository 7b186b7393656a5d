//! Why segments were resent, and what that cost.

use std::time::Duration;

use super::sum::{Add, summed};
use crate::event::Trigger;

/// What a connection's loss looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// A token bucket drops whatever exceeds its rate, without queueing it.
    Policer,
    /// A queue fills, and drops what no longer fits.
    FullQueue,
    /// Losses strike whatever the rate and the delay.
    Random,
    /// For a while, nothing gets through.
    Outage,
    /// Large packets vanish, and small ones do not.
    MtuBlackHole,
    /// This machine dropped more than the path did.
    ThisHost,
    /// ICMP told the sender of a smaller MTU, and it resent in smaller segments.
    PathMtu,
    /// The peer fell silent after a long pause, as when a NAT forgets a connection.
    IdleTimeout,
}

impl Cause {
    /// The first six causes, in the order of their numbers. [`Cause::EVERY`] has all.
    pub const ALL: [Self; 6] = [
        Self::Policer,
        Self::FullQueue,
        Self::Random,
        Self::Outage,
        Self::MtuBlackHole,
        Self::ThisHost,
    ];

    /// Every cause, in the order of its number. It grows with new releases.
    pub const EVERY: &[Self] = &[
        Self::Policer,
        Self::FullQueue,
        Self::Random,
        Self::Outage,
        Self::MtuBlackHole,
        Self::ThisHost,
        Self::PathMtu,
        Self::IdleTimeout,
    ];

    /// The name that reports use.
    pub fn code(self) -> &'static str {
        [
            "policer",
            "full_queue",
            "random",
            "outage",
            "mtu_black_hole",
            "this_host",
            "path_mtu",
            "idle_timeout",
        ][self as usize]
    }

    /// Whether it can explain why a peer answers no more.
    pub(super) fn is_of_stall(self) -> bool {
        matches!(self, Self::Outage | Self::MtuBlackHole | Self::IdleTimeout)
    }
}

/// Why the retransmission timer fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeoutCause {
    /// The data was only late.
    Spurious,
    /// An earlier retransmission of the same data was lost.
    LostRetransmit,
    /// Too few segments were in flight to draw three duplicate ACKs.
    SmallWindow,
    /// Several segments of one window were lost.
    MultipleLosses,
    /// A whole window drew no ACK.
    Silence,
    /// None of these.
    Other,
}

impl TimeoutCause {
    /// Every cause, in the order of [`Causes::timeouts`].
    pub const ALL: [Self; 6] = [
        Self::Spurious,
        Self::LostRetransmit,
        Self::SmallWindow,
        Self::MultipleLosses,
        Self::Silence,
        Self::Other,
    ];

    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::Spurious => "spurious",
            Self::LostRetransmit => "lost_retransmit",
            Self::SmallWindow => "small_window",
            Self::MultipleLosses => "multiple_losses",
            Self::Silence => "silence",
            Self::Other => "other",
        }
    }
}

impl Trigger {
    /// Every trigger, in the order of [`Causes::retransmits`].
    pub const ALL: [Self; 5] = [
        Self::Fast,
        Self::TailProbe,
        Self::Timeout,
        Self::AfterTimeout,
        Self::Other,
    ];

    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::Fast => "fast",
            Self::TailProbe => "tail_probe",
            Self::Timeout => "timeout",
            Self::AfterTimeout => "after_timeout",
            Self::Other => "other",
        }
    }
}

/// One firing of the retransmission timer.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Timeout {
    /// Why it fired.
    pub cause: TimeoutCause,
    /// How long the connection stood waiting for it.
    pub stalled: Duration,
    /// Its number in a chain of timeouts with no progress between them, from 1.
    pub backoff: u32,
    /// Segments outstanding when it fired.
    pub outstanding: u32,
}

/// Counts by size: 1, 2, 3 to 4, 5 to 8 and so on; the last bucket has no upper end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Histogram(pub [u64; 12]);

impl Add for Histogram {
    fn add(&mut self, more: &Self) {
        self.0.add(&more.0);
    }
}

impl Histogram {
    pub(crate) fn add(&mut self, size: u64) {
        let bucket = (u64::BITS - size.saturating_sub(1).leading_zeros()) as usize;
        self.0[bucket.min(self.0.len() - 1)] += 1;
    }

    #[doc(hidden)]
    pub fn total(&self) -> u64 {
        self.0.iter().copied().fold(0, u64::saturating_add)
    }

    /// Each bucket's sizes in words, and its count.
    #[doc(hidden)]
    pub fn buckets(&self) -> impl Iterator<Item = (&'static str, u64)> {
        const SIZES: [&str; 12] = [
            "1", "2", "3-4", "5-8", "9-16", "17-32", "33-64", "65-128", "129-256", "257-512",
            "513-1024", "1025+",
        ];
        SIZES.into_iter().zip(self.0)
    }
}

summed! {
    /// The diagnosis of one connection, or the sum over many.
    pub struct Causes {
        /// Retransmitted segments, indexed by `Trigger as usize`.
        pub retransmits: [u64; 5],
        /// Spurious segments, indexed by `Trigger as usize`.
        pub spurious: [u64; 5],
        /// The spurious segments that are put down to lost ACKs, as reordering is too rare to explain them.
        pub spurious_for_acks: u64,
        /// Timeouts, indexed by `TimeoutCause as usize`.
        pub timeouts: [u64; 6],
        /// The part of `timeouts` that no later evidence will change. It never goes down.
        pub timeouts_settled: [u64; 6],
        /// Time spent waiting for the retransmission timer.
        pub stalled: Duration,
        /// Losses that a retransmission repaired.
        pub repaired: u64,
        /// The part of `repaired` that needed no timeout.
        pub repaired_without_timeout: u64,
        /// Lost segments that were themselves retransmissions.
        pub lost_retransmits: u64,
        /// The longest chain of timeouts with no progress between them.
        pub max_backoff: u32 => most,
        /// The lengths of runs of consecutive lost segments.
        pub loss_periods: Histogram,
        /// The distance from each lost segment to the one before, in segments.
        pub loss_distances: Histogram,
    }
}

impl Causes {
    /// Timeouts of any cause.
    pub fn timeout_count(&self) -> u64 {
        self.timeouts.iter().sum()
    }

    /// The fraction of repaired losses that needed no timeout, if any was repaired.
    pub fn share_without_timeout(&self) -> Option<f64> {
        (self.repaired > 0).then(|| self.repaired_without_timeout as f64 / self.repaired as f64)
    }

    pub(crate) fn count_timeout(&mut self, timeout: &Timeout) {
        self.timeouts[timeout.cause as usize] += 1;
        self.stalled = self.stalled.saturating_add(timeout.stalled);
        self.max_backoff = self.max_backoff.max(timeout.backoff);
    }
}
