//! What the path lost of the data that came to this host.

use std::ops::AddAssign;
use std::time::SystemTime;

use super::{Connection, Figures, HostDrops, Life, Method, either, rate};
use crate::event::{InboundMethod, Open, Warnings, Workload};

/// The inbound counts for one connection, or the sum over many. All are in segments.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct InboundFigures {
    /// Data segments that reached the socket, duplicates included.
    pub segments_received: u64,
    /// The best estimate of those that the peer sent and that never reached this host.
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
    /// When the first loss or drop showed.
    pub since: Option<SystemTime>,
    /// Reasons to trust these figures less.
    pub warnings: Warnings,
}

impl InboundFigures {
    /// The count of `host_drops`; 0 if unknown.
    pub fn dropped_here(&self) -> u64 {
        self.host_drops.as_ref().map_or(0, HostDrops::total)
    }

    /// `lost` as a fraction of all that the peer sent, if it sent anything and that count is recent
    /// enough.
    pub fn loss_rate(&self) -> Option<f64> {
        let sent = self.segments_received as f64 + self.lost as f64 + self.dropped_here() as f64;
        rate(self.lost, self.lost_uncounted, sent)
    }

    /// Whether there is anything to say of it.
    #[doc(hidden)]
    pub fn is_troubled(&self) -> bool {
        self.lost_max > 0 || self.dropped_here() > 0 || !self.warnings.is_empty()
    }

    /// Ranks by count, as [`Figures::harm`](super::Figures::harm) does.
    #[doc(hidden)]
    pub fn harm(&self) -> (u64, u64, bool, u64) {
        let harmed = self.lost.saturating_add(self.dropped_here());
        (
            harmed,
            self.duplicates,
            !self.warnings.is_empty(),
            self.segments_received,
        )
    }
}

impl AddAssign<&InboundFigures> for InboundFigures {
    fn add_assign(&mut self, other: &InboundFigures) {
        for (sum, more) in [
            (&mut self.segments_received, other.segments_received),
            (&mut self.lost, other.lost),
            (&mut self.lost_min, other.lost_min),
            (&mut self.lost_max, other.lost_max),
            (&mut self.lost_settled, other.lost_settled),
            (&mut self.lost_uncounted, other.lost_uncounted),
            (&mut self.duplicates, other.duplicates),
            (&mut self.reordered, other.reordered),
        ] {
            *sum = sum.saturating_add(more);
        }
        HostDrops::sum(&mut self.host_drops, other.host_drops.as_ref());
        self.since = either(self.since, other.since, SystemTime::min);
        self.warnings.merge(other.warnings);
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
    /// No later row will be given for it.
    pub is_final: bool,
}

impl Inbound {
    /// The counts as the peer would have them, so that rows of both directions can share a list or
    /// a sum. The addresses stay this end's.
    #[doc(hidden)]
    pub fn as_sent(&self) -> Connection {
        let own = &self.figures;
        let figures = Figures {
            segments_sent: own
                .segments_received
                .saturating_add(own.lost)
                .saturating_add(own.dropped_here()),
            retransmitted: own.lost.saturating_add(own.duplicates),
            lost: own.lost,
            lost_min: own.lost_min,
            lost_max: own.lost_max,
            lost_uncounted: own.lost_uncounted,
            host_drops: own.host_drops.clone(),
            data_dropped_here: own.dropped_here(),
            since: own.since,
            warnings: own.warnings,
            ..Figures::default()
        };
        Connection {
            id: self.id,
            open: self.open.clone(),
            workload: self.workload.clone(),
            method: Method::Sack,
            limited_transmit: None,
            figures,
            cause: None,
            policed_bps: None,
            life: self.life,
            is_final: self.is_final,
        }
    }
}
