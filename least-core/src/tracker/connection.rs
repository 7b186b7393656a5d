//! What is kept of one connection's events, and which estimator each event goes to.
//!
//! A host may have a million connections, and nothing happens to most of them. Such a *clean*
//! connection keeps a few counters. The first event that those cannot hold allocates a [`Detail`].

use std::time::Duration;

use super::drops::ConnectionDrops;
use super::identity::{Identity, Pool};
use super::options::TrackerOptions;
use super::peers::Peers;
use crate::diagnosis::Diagnosis;
use crate::estimator::Estimators;
use crate::estimator::inbound;
use crate::event::{EndedBy, InboundMethod, Kind, Open, Status, Totals, Warning, Warnings};
use crate::report::Judgment;
use crate::units::Time;

pub(super) struct Tracked {
    pub(super) id: u64,
    pub(super) identity: Identity,
    pub(super) started: Time,
    /// Out of date once there is a `detail`.
    pub(super) clean: Clean,
    pub(super) detail: Option<Box<Detail>>,
}

const _: () = assert!(size_of::<Tracked>() <= 88);

/// The `Totals` and the `Status` of a clean connection, in 16 bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Clean {
    sent: u32,
    received: u32,
    /// 0 if unknown.
    rtt_min_us: u32,
    possible_tails: u16,
    has_totals: bool,
    inbound_method: InboundMethod,
}

impl Clean {
    fn totals(self) -> Totals {
        Totals {
            segments_sent: self.sent.into(),
            segments_received: self.received.into(),
            local_drops: self.has_totals.then_some(0),
            socket_dsacks: self.has_totals.then_some(0),
            rtt_min: (self.rtt_min_us > 0).then(|| Duration::from_micros(self.rtt_min_us.into())),
            ..Totals::default()
        }
    }

    fn status(self) -> Status {
        Status {
            inbound_method: self.inbound_method,
            possible_tails: self.possible_tails.into(),
            ..Status::default()
        }
    }

    pub(super) fn to_detail(self) -> Detail {
        Detail {
            totals: self.totals(),
            status: self.status(),
            ..Detail::default()
        }
    }

    /// Stores `totals`, and tells whether they fit without loss.
    fn take_totals(&mut self, mut totals: Totals) -> bool {
        self.sent = totals.segments_sent as u32;
        self.received = totals.segments_received as u32;
        self.rtt_min_us = totals.rtt_min.map_or(0, |rtt| rtt.as_micros() as u32);
        self.has_totals = true;
        // `snd_una` matters only after a retransmission.
        totals.snd_una = None;
        self.totals() == totals
    }

    /// Stores `status`, and tells whether it fits, but for the fields that only estimators read.
    fn take_status(&mut self, status: &Status) -> bool {
        self.inbound_method = status.inbound_method;
        self.possible_tails = status.possible_tails as u16;
        let kept = Status {
            sack: false,
            rcv_nxt: None,
            mean_acked: None,
            packets_received: None,
            out_of_order: None,
            has_separate_ids: false,
            ..*status
        };
        self.status() == kept
    }
}

#[derive(Default)]
pub(super) struct Detail {
    pub(super) totals: Totals,
    pub(super) status: Status,
    /// The time of the first `Status` that told how the connection ended.
    pub(super) ended: Option<Time>,
    /// The time of the last event that told of more than counters.
    pub(super) seen: Time,
    pub(super) warnings: Warnings,
    pub(super) drops: Option<Box<ConnectionDrops>>,
    pub(super) outbound: Option<Box<Outbound>>,
    pub(super) inbound: Option<Box<inbound::Estimator>>,
    /// Counts of the `Retransmit` events and of the `Arrival` events.
    pub(super) retransmits: Recency,
    pub(super) arrivals: Recency,
    /// Verdicts that the tracker has yet to hand on.
    pub(super) judgments: Vec<(Time, Judgment)>,
}

/// How many events of one kind there were, and how many of them are newer than the last `Totals`.
#[derive(Clone, Copy, Default)]
pub(super) struct Recency {
    all: u64,
    uncounted: u64,
}

impl Recency {
    fn add(&mut self) {
        self.all += 1;
        self.uncounted += 1;
    }

    /// The newer events' share of `lost`, rounded up.
    pub(super) fn uncounted_part(self, lost: u64) -> u64 {
        lost.saturating_mul(self.uncounted)
            .div_ceil(self.all.max(1))
    }
}

pub(super) struct Outbound {
    pub(super) retransmitted: u64,
    pub(super) estimators: Estimators,
    pub(super) diagnosis: Diagnosis,
}

impl Tracked {
    pub(super) fn new(id: u64, time: Time, open: &Open, pool: &mut Pool) -> Self {
        Self {
            id,
            identity: Identity::new(open, pool),
            started: time,
            clean: Clean::default(),
            detail: None,
        }
    }

    pub(super) fn totals(&self) -> Totals {
        let detail = self.detail.as_ref();
        detail.map_or_else(|| self.clean.totals(), |detail| detail.totals)
    }

    pub(super) fn status(&self) -> Status {
        let detail = self.detail.as_ref();
        detail.map_or_else(|| self.clean.status(), |detail| detail.status)
    }

    /// Whether TCP gave the connection up, though this machine dropped none of its last packets and
    /// the peer's window was open. Without a stall, that is after keep-alives or a FIN.
    pub(super) fn has_timed_out_unexplained(&self) -> bool {
        /// Neither timer waits longer between two tries (`TCP_RTO_MAX`, `tcp_keepalive_intvl`).
        const LAST_TRY: Duration = Duration::from_secs(120);
        self.detail.as_ref().is_some_and(|detail| {
            let last_drop = detail.drops.as_ref().and_then(|drops| drops.last);
            detail.status.ended_by == Some(EndedBy::Timeout)
                && detail.status.zero_window_ms == 0
                && last_drop.map(|time| time + LAST_TRY) < detail.ended
        })
    }

    pub(super) fn observe(
        &mut self,
        time: Time,
        kind: &Kind,
        options: &TrackerOptions,
        pool: &mut Pool,
    ) {
        let is_clean = self.detail.is_none();
        match kind {
            Kind::Totals(totals) if is_clean && self.clean.take_totals(**totals) => return,
            Kind::Status(status) => {
                if status.sack && !self.identity.sack() {
                    self.identity.amend(pool, |open| open.sack = true);
                }
                if is_clean && self.clean.take_status(status) {
                    return;
                }
            }
            Kind::Owner(owner) => {
                let set_owner = |open: &mut Open| open.owner = (**owner).clone();
                self.identity.amend(pool, set_owner);
                return;
            }
            _ => {}
        }
        let expand = || Box::new(self.clean.to_detail());
        let detail = self.detail.get_or_insert_with(expand);
        detail.observe(time, kind, self.identity.sack(), options);
    }

    /// Lets the outbound estimator tell and learn what all connections to this peer have shown.
    pub(super) fn share(&mut self, peers: &mut Peers) {
        if let Some(outbound) = self.detail.as_mut().and_then(|it| it.outbound.as_mut()) {
            let peer = peers.at(self.identity.open().remote.ip());
            outbound.estimators.refined.share(peer);
        }
    }

    /// Has the estimators judge all that still awaits a verdict.
    pub(super) fn finish(&mut self, time: Time, options: &TrackerOptions, peers: &mut Peers) {
        self.share(peers);
        let Some(detail) = &mut self.detail else {
            return;
        };
        if let Some(outbound) = &mut detail.outbound {
            outbound.estimators.finish(detail.totals.snd_una);
        }
        if let Some(inbound) = &mut detail.inbound {
            inbound.finish(time.0);
        }
        detail.pass_rulings(options);
        self.share(peers);
    }
}

impl Detail {
    fn observe(&mut self, time: Time, kind: &Kind, sack: bool, options: &TrackerOptions) {
        let is_news = match kind {
            Kind::Totals(_) => false,
            Kind::Status(status) => *status != self.status,
            _ => true,
        };
        if is_news {
            self.seen = time;
        }
        match kind {
            Kind::Quiet(quiet) => {
                let outbound = self.outbound(sack, options);
                outbound.estimators.refined.on_quiet(*quiet);
                outbound.diagnosis.on_quiet(*quiet);
            }
            Kind::TooBig(size) => {
                let outbound = self.outbound(sack, options);
                outbound.estimators.refined.on_too_big();
                outbound.diagnosis.on_too_big(*size);
            }
            Kind::Retransmit(retransmit) if !retransmit.range.is_empty() => {
                self.retransmits.add();
                let outbound = self.outbound(sack, options);
                outbound.retransmitted += u64::from(retransmit.segments());
                outbound.estimators.on_retransmit(time.0, retransmit);
                outbound.diagnosis.on_retransmit(time.0, retransmit);
            }
            Kind::Ack(ack) => {
                let outbound = self.outbound(sack, options);
                let ack = outbound.estimators.on_ack(time.0, ack);
                outbound.diagnosis.on_ack(time.0, &ack);
            }
            Kind::Abandoned(in_flight) => {
                let outbound = self.outbound(sack, options);
                outbound.estimators.on_abandoned(time.0, in_flight);
            }
            Kind::Arrival(arrival) => {
                self.arrivals.add();
                let new = || Box::new(inbound::Estimator::new(options.max_ranges));
                let inbound = self.inbound.get_or_insert_with(new);
                inbound.on_arrival(time.0, arrival);
            }
            Kind::Totals(totals) => {
                self.totals = **totals;
                if let Some(outbound) = &mut self.outbound {
                    let refined = &mut outbound.estimators.refined;
                    if self.status.ended_by == Some(EndedBy::Fin) {
                        refined.on_close(totals.snd_una);
                    }
                    refined.on_totals(time.0, totals);
                    outbound.diagnosis.on_totals(totals);
                }
                if let Some(inbound) = &mut self.inbound {
                    inbound.on_time(time.0);
                    inbound.commit();
                }
                self.retransmits.uncounted = 0;
                self.arrivals.uncounted = 0;
            }
            Kind::Status(status) => {
                self.status = *status;
                self.ended = self.ended.or(status.ended_by.map(|_| time));
                if let Some(inbound) = &mut self.inbound {
                    inbound.on_status(status);
                }
            }
            Kind::HostDrop(drop) => self.drops.get_or_insert_default().add(time, drop),
            Kind::OtherDrop(drop) => self.drops.get_or_insert_default().add_other(time, drop),
            Kind::Warning(warning) => {
                self.warnings.insert(*warning);
                if let (Warning::CaptureGaps, Some(inbound)) = (warning, &mut self.inbound) {
                    inbound.on_source_gaps();
                }
            }
            _ => {}
        }
        if let Some(outbound) = &self.outbound
            && outbound.estimators.refined.has_rulings()
        {
            self.pass_rulings(options);
        }
    }

    fn outbound(&mut self, sack: bool, options: &TrackerOptions) -> &mut Outbound {
        self.outbound.get_or_insert_with(|| {
            Box::new(Outbound {
                retransmitted: 0,
                estimators: Estimators::new(sack, options.max_ranges),
                diagnosis: Diagnosis::default(),
            })
        })
    }

    /// Passes the estimator's new verdicts to the diagnosis, and keeps them if they were asked for.
    fn pass_rulings(&mut self, options: &TrackerOptions) {
        let Some(outbound) = self.outbound.as_deref_mut() else {
            return;
        };
        let mut keep = |time, judgment| {
            if options.judgments {
                self.judgments.push((Time(time), judgment));
            }
        };
        let refined = &mut outbound.estimators.refined;
        for ruling in refined.take_rulings() {
            keep(ruling.sent, Judgment::Retransmit(ruling));
            outbound.diagnosis.on_ruling(&ruling);
        }
        let keep_timeout = |time, timeout| keep(time, Judgment::Timeout(timeout));
        outbound
            .diagnosis
            .settle(refined.first_open(), keep_timeout);
    }
}
