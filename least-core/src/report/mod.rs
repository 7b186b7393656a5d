//! The figures that every output draws from.

mod causes;
mod verdict;

use std::ops::AddAssign;
use std::time::Duration;

pub use causes::*;
pub use verdict::*;

use crate::event::{Health, Nanos, Open, Warnings};

/// The evidence that a receiver offers, which decides the published algorithm used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// SACK, and a D-SACK has been seen.
    Dsack,
    /// SACK, and no D-SACK so far.
    Sack,
    /// No SACK.
    Reno,
}

impl Method {
    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::Dsack => "dsack",
            Self::Sack => "sack",
            Self::Reno => "reno",
        }
    }
}

/// The counts for one connection, or the sum over many. All are in segments.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Figures {
    /// Data segments put on the path, retransmissions included.
    pub segments_sent: u64,
    /// Segments sent again.
    pub retransmitted: u64,
    /// The best estimate of the segments that never reached the receiver.
    pub lost: u64,
    /// The fewest that the evidence allows.
    pub lost_min: u64,
    /// The most that the evidence allows.
    pub lost_max: u64,
    /// Segments neither acknowledged nor resent when the connection ended, or while it waits out a
    /// timeout. They are in `lost_max`, and not in `lost`.
    pub unacknowledged: u64,
    /// The published algorithm's figure.
    pub lost_paper: u64,
    /// The part of `lost` that no later evidence will change. It never goes down.
    pub lost_settled: u64,
    /// The part of `spurious` that no later evidence will change. It never goes down.
    pub spurious_settled: u64,
    /// Retransmitted SYNs, SYN-ACKs, bare FINs and probes into a closed window.
    pub control_retransmits: u64,
    /// Segments that the local host refused to send.
    pub local_drops: Option<u64>,
    /// Timeouts that Limited Transmit could have avoided; known from captures only.
    pub avoidable_timeouts: Option<u64>,
    /// The shortest round trip.
    pub rtt_min: Option<Duration>,
    /// Why it happened and what it cost.
    pub causes: Causes,
    /// Reasons to trust these figures less.
    pub warnings: Warnings,
}

impl Figures {
    /// Surplus copies that reached the receiver.
    pub fn spurious(&self) -> u64 {
        self.retransmitted - self.lost
    }

    /// Ranks by count and not by rate, which would put one loss in two segments above an outage.
    #[doc(hidden)]
    pub fn harm(&self) -> (u64, u64, bool, u64) {
        (
            self.lost,
            self.retransmitted,
            !self.warnings.is_empty(),
            self.segments_sent,
        )
    }

    /// `lost` as a fraction of `segments_sent`, if anything was sent.
    pub fn loss_rate(&self) -> Option<f64> {
        (self.segments_sent > 0).then(|| self.lost as f64 / self.segments_sent as f64)
    }
}

impl AddAssign<&Figures> for Figures {
    fn add_assign(&mut self, other: &Figures) {
        fn either<T: Copy>(a: Option<T>, b: Option<T>, both: fn(T, T) -> T) -> Option<T> {
            a.zip(b).map(|(a, b)| both(a, b)).or(a).or(b)
        }
        for (sum, more) in [
            (&mut self.segments_sent, other.segments_sent),
            (&mut self.retransmitted, other.retransmitted),
            (&mut self.lost, other.lost),
            (&mut self.lost_min, other.lost_min),
            (&mut self.lost_max, other.lost_max),
            (&mut self.unacknowledged, other.unacknowledged),
            (&mut self.lost_paper, other.lost_paper),
            (&mut self.lost_settled, other.lost_settled),
            (&mut self.spurious_settled, other.spurious_settled),
            (&mut self.control_retransmits, other.control_retransmits),
        ] {
            *sum = sum.saturating_add(more);
        }
        self.local_drops = either(self.local_drops, other.local_drops, u64::saturating_add);
        self.avoidable_timeouts = either(
            self.avoidable_timeouts,
            other.avoidable_timeouts,
            u64::saturating_add,
        );
        self.rtt_min = either(self.rtt_min, other.rtt_min, Duration::min);
        self.causes += &other.causes;
        self.warnings.merge(other.warnings);
    }
}

/// One row of a report: a connection that sent data.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Connection {
    /// Tells it from every other connection of the run, whatever their addresses.
    pub id: u64,
    /// Its addresses and owner.
    pub open: Open,
    /// The evidence that its receiver offers.
    pub method: Method,
    /// Whether the sender used Limited Transmit; known from captures only.
    pub limited_transmit: Option<bool>,
    /// Its counts.
    pub figures: Figures,
    /// No later row will be given for it.
    pub is_final: bool,
}

/// The whole run.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// Connections that sent data.
    pub connections: u64,
    /// Connections that sent none, and so have no row.
    pub silent_connections: u64,
    /// Data segments that came the other way, of whose loss the sender knows nothing.
    pub segments_received: u64,
    /// From the first event to the last.
    pub elapsed: Duration,
    /// The sum over all connections, with the run's own warnings added.
    pub figures: Figures,
    /// What the source missed.
    pub health: Health,
}

/// Something that the tracker has finished with.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Update {
    /// A connection's final row.
    Closed(Box<Connection>),
    /// A retransmission or a timeout has had its verdict.
    Judged(Box<Judged>),
}

/// A retransmission or a timeout, with the connection that it belongs to.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Judged {
    /// The [`Connection::id`].
    pub id: u64,
    /// The connection's addresses and owner.
    pub open: Open,
    /// When it happened, counted from the run's first event.
    pub at: Nanos,
    /// What it was.
    pub what: Judgment,
}

/// The verdict on a retransmission or a timeout.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Judgment {
    /// A retransmission.
    Retransmit(Ruling),
    /// A timeout.
    Timeout(Timeout),
}
