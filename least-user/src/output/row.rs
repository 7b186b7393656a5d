//! A row of either direction, and the counts that both have.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use super::periods::Period;
use super::text::{compact, percent, seconds};
use crate::event::{Handshake, Open, Warnings, Workload};
use crate::report::{
    Cause, ComparedFigures, Connection, Delays, Direction, Figures, Inbound, InboundFigures,
    Judged, Life, Update,
};

/// An [`Update`] from the tracker, with the rows of both directions as one type.
#[expect(
    clippy::large_enum_variant,
    reason = "most items are rows, and none is kept"
)]
pub(crate) enum Item {
    Row(Row),
    Judged(Box<Judged>),
    Handshake(Box<Handshake>, Option<SystemTime>),
    Period(Box<Period>),
}

impl Item {
    #[inline]
    pub(crate) fn new(update: Update) -> Option<Self> {
        match update {
            Update::Closed(row) => Some(Self::Row(Row::Out(*row))),
            Update::Inbound(row) => Some(Self::Row(Row::In(*row))),
            Update::Judged(judged) => Some(Self::Judged(judged)),
            Update::Handshake(handshake, at) => Some(Self::Handshake(handshake, at)),
            _ => None,
        }
    }
}

/// One direction of one connection.
#[derive(Clone)]
#[expect(
    clippy::large_enum_variant,
    reason = "a box would cost every open row an allocation"
)]
pub(crate) enum Row {
    Out(Connection),
    In(Inbound),
}

/// A connection's id and a direction, which tell a row from every other of the run.
pub(super) type RowId = (u64, Direction);

impl Row {
    pub(super) fn id(&self) -> RowId {
        match self {
            Self::Out(row) => (row.id, Direction::Out),
            Self::In(row) => (row.id, Direction::In),
        }
    }

    pub(super) fn open(&self) -> &Open {
        match self {
            Self::Out(row) => &row.open,
            Self::In(row) => &row.open,
        }
    }

    pub(super) fn workload(&self) -> &Workload {
        match self {
            Self::Out(row) => &row.workload,
            Self::In(row) => &row.workload,
        }
    }

    pub(super) fn life(&self) -> &Life {
        match self {
            Self::Out(row) => &row.life,
            Self::In(row) => &row.life,
        }
    }

    pub(super) fn is_final(&self) -> bool {
        match self {
            Self::Out(row) => row.is_final,
            Self::In(row) => row.is_final,
        }
    }

    pub(super) fn sender_and_receiver(&self) -> (SocketAddr, SocketAddr) {
        match self {
            Self::Out(row) => (row.open.local, row.open.remote),
            Self::In(row) => (row.open.remote, row.open.local),
        }
    }

    pub(super) fn cause(&self) -> Option<Cause> {
        match self {
            Self::Out(row) => row.cause,
            Self::In(_) => None,
        }
    }

    /// The loss that a metric may count, which no later ACK can take back.
    pub(super) fn settled_loss(&self) -> u64 {
        match self {
            Self::Out(row) => row.figures.settled_loss(),
            Self::In(row) => row.figures.lost_settled,
        }
    }

    pub(super) fn counts(&self) -> Counts {
        match self {
            Self::Out(row) => Counts::outbound(&row.figures),
            Self::In(row) => Counts::inbound(&row.figures),
        }
    }
}

/// What the table and the view put first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum SortBy {
    /// The most lost segments
    #[default]
    Lost,
    /// The most time that loss held the stream up
    Delay,
}

/// The columns that the table and the view show for a row or a group, in segments.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) sent: u64,
    pub(super) retransmitted: u64,
    pub(super) lost: u64,
    pub(super) lost_min: u64,
    pub(super) lost_max: u64,
    pub(super) dropped_here: u64,
    /// For how many microseconds loss held the stream up.
    pub(super) delayed_us: u64,
    pub(super) warnings: Warnings,
    /// `sent` is too old to give a rate, as in a recording that was cut short.
    is_sent_stale: bool,
}

fn micros(delays: Option<Delays>) -> u64 {
    delays.map_or(0, |it| it.total.as_micros().try_into().unwrap_or(u64::MAX))
}

impl Counts {
    pub(super) fn outbound(figures: &Figures) -> Self {
        Self {
            sent: figures.segments_sent,
            retransmitted: figures.retransmitted,
            lost: figures.lost,
            lost_min: figures.lost_min,
            lost_max: figures.lost_max,
            dropped_here: figures.data_dropped_here,
            delayed_us: micros(figures.delays),
            warnings: figures.warnings,
            is_sent_stale: figures.lost > 0 && figures.loss_rate().is_none(),
        }
    }

    /// A receiver sees no retransmission as such, but each loss and each duplicate took one. That count
    /// only ranks rows, and is not shown.
    pub(super) fn inbound(figures: &InboundFigures) -> Self {
        Self {
            sent: figures.sent_by_peer(),
            retransmitted: figures.lost.saturating_add(figures.duplicates),
            lost: figures.lost,
            lost_min: figures.lost_min,
            lost_max: figures.lost_max,
            dropped_here: figures.dropped_here(),
            delayed_us: micros(figures.delays),
            warnings: figures.warnings,
            is_sent_stale: figures.lost > 0 && figures.loss_rate().is_none(),
        }
    }

    pub(super) fn compared(figures: &ComparedFigures) -> Self {
        Self {
            sent: figures.segments_sent,
            lost: figures.lost,
            lost_min: figures.lost_min,
            lost_max: figures.lost_max,
            dropped_here: figures.dropped_by_receiver.unwrap_or(0),
            warnings: figures.warnings,
            ..Self::default()
        }
    }

    pub(super) fn add(&mut self, more: &Self) {
        self.sent += more.sent;
        self.retransmitted += more.retransmitted;
        self.lost += more.lost;
        self.lost_min += more.lost_min;
        self.lost_max += more.lost_max;
        self.dropped_here += more.dropped_here;
        self.delayed_us = self.delayed_us.saturating_add(more.delayed_us);
        self.warnings.merge(more.warnings);
    }

    pub(super) fn loss_rate(&self) -> Option<f64> {
        (self.sent > 0 && !self.is_sent_stale).then(|| self.lost as f64 / self.sent as f64)
    }

    /// The higher, the worse. This goes by count, since a rate would put one loss in two segments
    /// above an outage.
    pub(super) fn rank(&self) -> (u64, u64, bool, u64) {
        let has_warning = !self.warnings.is_empty();
        (self.lost, self.retransmitted, has_warning, self.sent)
    }

    /// The table's order, in which this host's drops count as losses.
    pub(super) fn rank_by(&self, sort: SortBy) -> impl Ord + use<> {
        let first = match sort {
            SortBy::Lost => self.lost.saturating_add(self.dropped_here),
            SortBy::Delay => self.delayed_us,
        };
        (first, self.rank())
    }

    /// Whether anything may have been lost, was dropped here, or has a warning.
    pub(super) fn is_troubled(&self) -> bool {
        self.lost_max > 0 || self.dropped_here > 0 || !self.warnings.is_empty()
    }

    /// The cell of the DELAY column, which is empty where there was none or it is unknown.
    pub(super) fn delay_cell(&self) -> String {
        match self.delayed_us {
            0 => String::new(),
            micros => seconds(Duration::from_micros(micros)),
        }
    }

    /// The cell of the LOSS column.
    pub(super) fn rate_cell(&self) -> String {
        self.loss_rate().map_or("-".to_owned(), percent)
    }

    /// The cell of the RANGE column, which is empty where `lost` is exact.
    pub(super) fn range_cell(&self) -> String {
        if self.lost_min == self.lost_max {
            return String::new();
        }
        format!("{}-{}", compact(self.lost_min), compact(self.lost_max))
    }
}
