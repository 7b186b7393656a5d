//! The whole run, and what may be concluded from it.

use std::time::{Duration, SystemTime};

use super::causes::Cause;
use super::findings::{Faults, Finding};
use super::host::Handshakes;
use super::inbound::{Inbound, InboundFigures};
use super::outbound::{Connection, Figures};
use super::timeline::Timeline;
use crate::event::{EndedBy, Health, Listener, Open, Skipped, Source, Warning};
use crate::units::Time;

/// The whole run.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// Connections that sent data.
    pub connections: u64,
    /// Connections that sent none, and so have no row.
    pub silent_connections: u64,
    /// Data segments that came the other way.
    pub segments_received: u64,
    /// From the first event to the last.
    pub elapsed: Duration,
    /// The sum over all connections, with the run's own warnings added.
    pub figures: Figures,
    /// What the source missed.
    pub health: Health,
    /// The packets of a capture that could not be read.
    pub skipped: Vec<Skipped>,
    /// What the source could see.
    pub source: Source,
    /// Connections that received data.
    pub inbound_connections: u64,
    /// The sum over the connections that received data.
    pub inbound: InboundFigures,
    /// The attempts to connect that were retried or failed.
    pub handshakes: Handshakes,
    /// The listeners that turned most connections away, worst first.
    pub listeners: Vec<Listener>,
    /// How connections ended, indexed by `EndedBy as usize`.
    pub ends: [u64; EndedBy::ALL.len()],
    /// Connections whose own window was closed, because their process did not read.
    pub stalled_readers: u64,
    /// The worst connection for each kind of trouble.
    pub places: Places,
    /// The time of day of the first event, if the source has one.
    pub started_at: Option<SystemTime>,
    /// The same moment on the source's own clock.
    pub(crate) start: Time,
    pub(crate) faults: Faults,
}

/// The connection that had most of each kind of trouble, if any had it.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Places {
    /// Outbound loss, in segments.
    pub outbound: Option<Place>,
    /// Inbound loss and drops here, in segments.
    pub inbound: Option<Place>,
    /// A closed window at the peer, in milliseconds.
    pub zero_window: Option<Place>,
    /// An end by the peer's reset or a timeout.
    pub broken: Option<Place>,
    /// A peer that had not completed the handshake.
    pub not_accepting: Option<Place>,
    /// A closed window here.
    pub stalled_reader: Option<Place>,
}

/// One connection, and how much of some trouble it had.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Place {
    /// Its addresses and owner.
    pub open: Open,
    /// How much of the trouble it had, in the unit that [`Places`] gives.
    pub amount: u64,
    /// Its [`Connection::cause`].
    pub cause: Option<Cause>,
    /// Its [`Connection::policed_bps`].
    pub policed_bps: Option<u64>,
}

impl Place {
    /// Makes the connection `open` the worst, if `amount` exceeds that of the worst so far.
    pub(crate) fn offer<'a>(
        place: &'a mut Option<Self>,
        open: &Open,
        amount: u64,
    ) -> Option<&'a mut Self> {
        let is_worst = amount > place.as_ref().map_or(0, |old| old.amount);
        is_worst.then(|| {
            place.insert(Self {
                open: open.clone(),
                amount,
                cause: None,
                policed_bps: None,
            })
        })
    }
}

/// Whether packets were lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Conclusion {
    /// Some loss is proven, or this machine dropped data or handshakes.
    Loss,
    /// None is possible, and nothing went unseen.
    NoLoss,
    /// Neither.
    Uncertain,
}

impl Conclusion {
    /// The name that reports use.
    pub fn code(self) -> &'static str {
        ["loss", "no_loss", "uncertain"][self as usize]
    }
}

impl Summary {
    /// Adds a connection's outbound row.
    #[doc(hidden)]
    pub fn add(&mut self, row: &Connection) {
        let figures = &row.figures;
        let places = &mut self.places;
        self.connections += 1;
        self.figures += figures;
        self.faults.add_outbound(row);
        if let Some(place) = Place::offer(&mut places.outbound, &row.open, figures.lost) {
            place.cause = row.cause;
            place.policed_bps = row.policed_bps;
        }
        let closed_ms = figures.zero_window.as_millis() as u64;
        Place::offer(&mut places.zero_window, &row.open, closed_ms);
        if figures.warnings.contains(Warning::PeerNotAccepting) {
            Place::offer(&mut places.not_accepting, &row.open, 1);
        }
    }

    /// Adds a connection's inbound row.
    #[doc(hidden)]
    pub fn add_inbound(&mut self, row: &Inbound) {
        self.inbound_connections += 1;
        self.inbound += &row.figures;
        self.faults.add_inbound(row);
        Place::offer(&mut self.places.inbound, &row.open, row.figures.missing());
    }

    /// Each distinct fault, the worst first.
    #[doc(hidden)]
    pub fn findings(&self) -> Vec<Finding> {
        let mut findings = self.faults.findings();
        if let Some(now) = self.time_of_day(self.elapsed) {
            findings.iter_mut().for_each(|it| it.look_back(now));
        }
        findings
    }

    /// The time of day so long after the first event.
    #[doc(hidden)]
    pub fn time_of_day(&self, elapsed: Duration) -> Option<SystemTime> {
        self.started_at?.checked_add(elapsed)
    }

    /// The losses of `timeline` in at most so many equal columns, which together span the run.
    #[doc(hidden)]
    pub fn columns(&self, timeline: &Timeline, most: u64) -> Vec<u64> {
        timeline.columns([self.start, self.start + self.elapsed], most.max(2))
    }

    /// The cause of the connection that lost most. A pattern is named only if the other connections
    /// to that peer bear it out.
    #[doc(hidden)]
    pub fn cause(&self) -> Option<Cause> {
        let worst = self.places.outbound.as_ref()?;
        let by_all = self.faults.cause_of_loss_to(worst.open.remote.ip());
        match worst.cause? {
            Cause::Policer | Cause::FullQueue | Cause::Random | Cause::Outage => {
                by_all.unwrap_or(worst.cause)
            }
            cause => Some(cause),
        }
    }

    /// Whether there was data whose fate the source could not see.
    pub fn has_blind_spots(&self) -> bool {
        const GAPS: [Warning; 11] = [
            Warning::PacketsSkipped,
            Warning::EventsDropped,
            Warning::ConnectionsMissed,
            Warning::NamespaceUnseen,
            Warning::ProcessesUnseen,
            Warning::Truncated,
            Warning::OneDirection,
            Warning::CaptureGaps,
            Warning::HookSkipped,
            Warning::DataUnseen,
            Warning::Unknown,
        ];
        let has = |gap| self.figures.warnings.contains(gap) || self.inbound.warnings.contains(gap);
        let source = self.source;
        GAPS.into_iter().any(has)
            || self.health.events_dropped > 0
            || self.segments_received > 0 && !source.sees_inbound && !source.is_capture
            // What this host drops, the peer sends again, and that looks like a duplicate.
            || self.inbound.duplicates > 0 && !source.sees_drops
    }

    /// Whether packets were lost, in either direction.
    pub fn conclusion(&self) -> Conclusion {
        let sent = &self.figures;
        let received = &self.inbound;
        let dropped = [
            sent.data_dropped_here,
            sent.local_drops.unwrap_or(0),
            received.dropped_here(),
            sent.dropped_elsewhere,
            received.dropped_elsewhere,
            self.handshakes.listen_overflows,
            self.handshakes.dropped_here,
        ];
        let has_data = self.connections + self.inbound_connections > 0;
        let is_doubtful = sent.lost_max > 0 || received.lost_max > 0 || self.handshakes.retried > 0;
        if sent.lost_min > 0 || received.lost_min > 0 || dropped != [0; 7] {
            Conclusion::Loss
        } else if is_doubtful || !has_data || self.has_blind_spots() {
            Conclusion::Uncertain
        } else {
            Conclusion::NoLoss
        }
    }
}
