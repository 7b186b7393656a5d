//! What the path lost of the data that this host sent.

use std::time::{Duration, SystemTime};

use super::causes::{Cause, Causes};
use super::delays::{DelayHistogram, Delays};
use super::host::HostDrops;
use super::row::{Life, loss_rate};
use super::sum::summed;
use super::timeline::Timeline;
use crate::event::{Open, Warnings, Workload};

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

summed! {
    /// The counts for one connection, or the sum over many. Plain numbers count segments.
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
        /// The extra segments that resent data took because the path's MTU had fallen. They are in
        /// `retransmitted`, and are neither lost nor spurious.
        pub mtu_remainders: u64,
        /// The part of `lost` that another network namespace of this machine dropped.
        pub dropped_elsewhere: u64,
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
        /// The part of `host_drops` that was data.
        pub data_dropped_here: u64,
        /// For how long the peer's window was closed while data waited.
        pub zero_window: Duration,
        /// When the first lost segment was resent.
        pub since: Option<SystemTime> => least,
        /// When the last lost segment was resent.
        pub until: Option<SystemTime> => most,
        /// Timeouts that Limited Transmit could have avoided; known from captures only.
        pub avoidable_timeouts: Option<u64>,
        /// The shortest round trip.
        pub rtt_min: Option<Duration> => least,
        /// Why segments were resent, and what that cost.
        pub causes: Causes => unless_empty,
        /// For how long lost data held the stream up, unless this end cannot tell.
        pub delays: Option<Delays>,
        /// The part of `delays` that no later evidence will change, if there is any.
        #[doc(hidden)]
        pub delays_settled: Option<Box<DelayHistogram>>,
        /// When the losses came, if there were any.
        #[doc(hidden)]
        pub timeline: Option<Box<Timeline>>,
        /// Reasons to trust these figures less.
        pub warnings: Warnings,
    }
}

impl Figures {
    /// Needless retransmissions: those that reached a receiver which had the data already.
    pub fn spurious(&self) -> u64 {
        let neither = self.discarded_by_peer.saturating_add(self.mtu_remainders);
        (self.retransmitted - self.lost).saturating_sub(neither)
    }

    /// `lost_settled`, unless the socket's count of D-SACKs has put `lost` below that.
    #[doc(hidden)]
    pub fn settled_loss(&self) -> u64 {
        self.lost_settled.min(self.lost)
    }

    /// `lost` as a fraction of `segments_sent`, if anything was sent and that count is recent enough.
    pub fn loss_rate(&self) -> Option<f64> {
        loss_rate(self.lost, self.lost_uncounted, self.segments_sent)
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
    /// If `cause` is a policer, its rate in bits a second, IP headers included.
    pub policed_bps: Option<u64>,
    /// Its beginning and its end.
    pub life: Life,
    /// No later row will be given for this connection.
    pub is_final: bool,
    /// The first and the last of the retransmissions that the peer has left unanswered, if these are
    /// too many for chance and no drop on this machine explains them.
    pub(crate) silence: Option<[Option<SystemTime>; 2]>,
    /// The first and the last needless retransmission.
    pub(crate) needless_between: [Option<SystemTime>; 2],
    /// Some namespace of this machine dropped ACKs for its data.
    pub(crate) were_acks_dropped_here: bool,
}
