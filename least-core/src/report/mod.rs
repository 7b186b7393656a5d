//! The figures that every output draws from.

mod causes;
mod host;
mod inbound;
mod summary;
mod verdict;

use std::ops::AddAssign;
use std::time::{Duration, SystemTime};

pub use causes::*;
pub use host::*;
pub use inbound::*;
pub use summary::*;
pub use verdict::*;

use crate::event::{EndedBy, Handshake, Nanos, Open, Warnings, Workload};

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
    /// Segments that reached the peer's host, which discarded them. They are in `retransmitted`
    /// and in `lost_max`, and are neither lost nor spurious.
    pub discarded_by_peer: u64,
    /// In a recording that was cut short, the part of `lost` that is newer than `segments_sent`.
    pub lost_uncounted: u64,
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
    /// What this host's kernel dropped of its data and of the ACKs for it, if the kernel can say.
    pub host_drops: Option<HostDrops>,
    /// The part of those that was data.
    pub data_dropped_here: u64,
    /// For how long the peer's window was closed while data waited.
    pub zero_window: Duration,
    /// When the first lost segment was resent.
    pub since: Option<SystemTime>,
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
        (self.retransmitted - self.lost).saturating_sub(self.discarded_by_peer)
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

    /// `lost` as a fraction of `segments_sent`, if anything was sent and that count is recent enough.
    pub fn loss_rate(&self) -> Option<f64> {
        rate(self.lost, self.lost_uncounted, self.segments_sent as f64)
    }
}

/// `lost` over `sent`, unless more than a tenth of the loss is `uncounted`: it happened among
/// segments that `sent` does not include yet.
fn rate(lost: u64, uncounted: u64, sent: f64) -> Option<f64> {
    (sent > 0.0 && uncounted <= lost / 10).then(|| lost as f64 / sent)
}

/// Combines two figures, of which either may be unknown.
fn either<T: Copy>(a: Option<T>, b: Option<T>, both: fn(T, T) -> T) -> Option<T> {
    a.zip(b).map(|(a, b)| both(a, b)).or(a).or(b)
}

impl AddAssign<&Figures> for Figures {
    fn add_assign(&mut self, other: &Figures) {
        for (sum, more) in [
            (&mut self.segments_sent, other.segments_sent),
            (&mut self.retransmitted, other.retransmitted),
            (&mut self.lost, other.lost),
            (&mut self.lost_min, other.lost_min),
            (&mut self.lost_max, other.lost_max),
            (&mut self.unacknowledged, other.unacknowledged),
            (&mut self.data_dropped_here, other.data_dropped_here),
            (&mut self.discarded_by_peer, other.discarded_by_peer),
            (&mut self.lost_uncounted, other.lost_uncounted),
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
        self.since = either(self.since, other.since, SystemTime::min);
        self.zero_window = self.zero_window.saturating_add(other.zero_window);
        HostDrops::sum(&mut self.host_drops, other.host_drops.as_ref());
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
    /// Its owner's unit, container and pod.
    pub workload: Workload,
    /// The evidence that its receiver offers.
    pub method: Method,
    /// Whether the sender used Limited Transmit; known from captures only.
    pub limited_transmit: Option<bool>,
    /// Its counts.
    pub figures: Figures,
    /// What its loss looks like, unless the evidence is thin.
    pub cause: Option<Cause>,
    /// If that is a policer, its rate in bits a second, IP headers included.
    pub policed_bps: Option<u64>,
    /// Its beginning and its end.
    pub life: Life,
    /// No later row will be given for it.
    pub is_final: bool,
}

/// When a connection began, and how it ended.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Life {
    /// When it was first seen.
    pub started_at: Option<SystemTime>,
    /// When it ended, if it has.
    pub ended_at: Option<SystemTime>,
    /// How.
    pub ended_by: Option<EndedBy>,
}

/// Something that the tracker has finished with.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Update {
    /// A connection's final row.
    Closed(Box<Connection>),
    /// A retransmission or a timeout has had its verdict.
    Judged(Box<Judged>),
    /// The final row of what a connection received.
    Inbound(Box<Inbound>),
    /// An attempt to connect that was retried or has failed, and when it came to its outcome.
    Handshake(Box<Handshake>, Option<SystemTime>),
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
    /// The same by the clock, if the source has one.
    pub time_of_day: Option<SystemTime>,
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
