//! What the path lost of the data that came to this host.

use std::time::SystemTime;

use super::delays::{DelayHistogram, Delays};
use super::host::HostDrops;
use super::row::{Life, loss_rate};
use super::sum::summed;
use super::timeline::Timeline;
use crate::event::{InboundMethod, Open, Warnings, Workload};

summed! {
    /// The inbound counts for one connection, or the sum over many. Plain numbers count segments.
    pub struct InboundFigures {
        /// Data segments that reached the socket, duplicates included.
        pub segments_received: u64,
        /// The best estimate of the segments that the peer sent and that never reached this host.
        pub lost: u64,
        /// The fewest that the evidence allows.
        pub lost_min: u64,
        /// The most that the evidence allows.
        pub lost_max: u64,
        /// The part of `lost` that no later evidence will change. It never goes down.
        pub lost_settled: u64,
        /// In a recording that was cut short, the part of `lost` that is newer than `segments_received`.
        pub lost_uncounted: u64,
        /// Arrivals of data that had reached this host before.
        pub duplicates: u64,
        /// Originals that arrived after later data.
        pub reordered: u64,
        /// What arrived and was dropped here, if the kernel can say.
        pub host_drops: Option<HostDrops>,
        /// The part of `lost` that another network namespace of this machine dropped.
        pub dropped_elsewhere: u64,
        /// When the first loss or drop showed.
        pub since: Option<SystemTime> => least,
        /// When the last did.
        pub until: Option<SystemTime> => most,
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

impl InboundFigures {
    /// The count of `host_drops`; 0 if unknown.
    pub fn dropped_here(&self) -> u64 {
        self.host_drops.as_ref().map_or(0, HostDrops::total)
    }

    /// The segments that never reached the socket: lost on the path, or dropped here.
    #[doc(hidden)]
    pub fn missing(&self) -> u64 {
        self.lost.saturating_add(self.dropped_here())
    }

    /// All that the peer sent, as far as this end can tell.
    #[doc(hidden)]
    pub fn sent_by_peer(&self) -> u64 {
        self.segments_received.saturating_add(self.missing())
    }

    /// `lost` as a fraction of all that the peer sent, if it sent anything and that count is recent
    /// enough.
    pub fn loss_rate(&self) -> Option<f64> {
        loss_rate(self.lost, self.lost_uncounted, self.sent_by_peer())
    }

    /// Whether anything may have been lost, was dropped here, or has a warning.
    #[doc(hidden)]
    pub fn is_troubled(&self) -> bool {
        self.lost_max > 0 || self.dropped_here() > 0 || !self.warnings.is_empty()
    }
}

/// One inbound row of a report: a connection that received data.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Inbound {
    /// The same as the [`Connection::id`](super::Connection::id) of what it sent.
    pub id: u64,
    /// Its addresses and owner. Here `local` is the receiver.
    pub open: Open,
    /// Its owner's unit, container and pod.
    pub workload: Workload,
    /// The evidence that the peer's packets offer.
    pub method: InboundMethod,
    /// Its counts.
    pub figures: InboundFigures,
    /// Its beginning and its end.
    pub life: Life,
    /// No later row will be given for this connection.
    pub is_final: bool,
    /// How many separate losses there were.
    pub(crate) holes: u64,
}
