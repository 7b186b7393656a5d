//! One connection: what is kept of its events.

use std::time::Duration;

use super::TrackerOptions;
use super::identity::{Identity, Pool};
use super::paths::Paths;
use crate::diagnosis::Diagnosis;
use crate::estimator::Estimators;
use crate::estimator::inbound;
use crate::event::{
    Dropped, EndedBy, HostDrop, InboundMethod, Kind, Nanos, Open, Status, Totals, Warning, Warnings,
};
use crate::report::{HostDrops, Judgment};

/// A host may have a million clean connections, so all that those lack is in `detail`.
pub(super) struct Tracked {
    pub(super) id: u64,
    pub(super) identity: Identity,
    pub(super) started: Nanos,
    clean: Clean,
    pub(super) detail: Option<Box<Detail>>,
}

const _: () = assert!(size_of::<Tracked>() <= 88);

/// The `Totals` and the `Status` of a live connection to which nothing has happened.
#[derive(Clone, Copy, Default)]
struct Clean {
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

    /// Takes `totals` if they fit. `snd_una` matters only after a retransmission.
    fn take_totals(&mut self, totals: &Totals) -> bool {
        let (sent, received) = (totals.segments_sent as u32, totals.segments_received as u32);
        let rtt_min_us = totals.rtt_min.map_or(0, |rtt| rtt.as_micros() as u32);
        *self = Self {
            sent,
            received,
            rtt_min_us,
            has_totals: true,
            ..*self
        };
        self.totals()
            == Totals {
                snd_una: None,
                ..*totals
            }
    }

    /// Takes `status` if it fits. The fields passed over matter only once there is trouble.
    fn take_status(&mut self, status: &Status) -> bool {
        self.inbound_method = status.inbound_method;
        self.possible_tails = status.possible_tails as u16;
        self.status()
            == Status {
                sack: false,
                rcv_nxt: None,
                mean_acked: None,
                packets_received: None,
                out_of_order: None,
                has_separate_ids: false,
                ..*status
            }
    }
}

#[derive(Default)]
pub(super) struct Detail {
    pub(super) totals: Totals,
    pub(super) status: Status,
    /// When it ended, by its status.
    pub(super) ended: Option<Nanos>,
    pub(super) warnings: Warnings,
    pub(super) drops: Option<Box<Drops>>,
    pub(super) outbound: Option<Box<Outbound>>,
    pub(super) inbound: Option<Box<inbound::Estimator>>,
    /// The `Retransmit` and the `Arrival` events, set against the last `Totals`.
    pub(super) retransmits: Recency,
    pub(super) arrivals: Recency,
    /// Verdicts that the tracker has yet to hand on.
    pub(super) judgments: Vec<(Nanos, Judgment)>,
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

/// What this host dropped.
#[derive(Default)]
pub(super) struct Drops {
    /// Data on its way out and the ACKs for it, and how many were data.
    pub(super) outbound: HostDrops,
    pub(super) outbound_data: u64,
    /// Data from the peer, and how much of that the source never saw.
    pub(super) inbound: HostDrops,
    pub(super) inbound_unseen: u64,
    /// When data was first dropped on its way out, and on its way in.
    pub(super) since: [Option<Nanos>; 2],
}

impl Drops {
    fn add(&mut self, time: Nanos, drop: &HostDrop) {
        let segments = u64::from(drop.segments);
        let is_inbound = matches!(drop.what, Dropped::Inbound | Dropped::InboundUnseen);
        if is_inbound {
            &mut self.inbound
        } else {
            &mut self.outbound
        }
        .add(&drop.reason, segments);
        self.outbound_data += segments * u64::from(drop.what == Dropped::Outbound);
        self.inbound_unseen += segments * u64::from(drop.what == Dropped::InboundUnseen);
        if drop.what != Dropped::Ack {
            self.since[usize::from(is_inbound)].get_or_insert(time);
        }
    }
}

pub(super) struct Outbound {
    pub(super) retransmitted: u64,
    pub(super) estimators: Estimators,
    pub(super) diagnosis: Diagnosis,
}

impl Tracked {
    pub(super) fn new(id: u64, time: Nanos, open: &Open, pool: &mut Pool) -> Self {
        Self {
            id,
            identity: Identity::new(open, pool),
            started: time,
            clean: Clean::default(),
            detail: None,
        }
    }

    pub(super) fn totals(&self) -> Totals {
        self.detail
            .as_ref()
            .map_or_else(|| self.clean.totals(), |detail| detail.totals)
    }

    pub(super) fn status(&self) -> Status {
        self.detail
            .as_ref()
            .map_or_else(|| self.clean.status(), |detail| detail.status)
    }

    pub(super) fn observe(
        &mut self,
        time: Nanos,
        kind: &Kind,
        options: &TrackerOptions,
        pool: &mut Pool,
    ) {
        let is_clean = self.detail.is_none();
        match kind {
            Kind::Totals(totals) if is_clean && self.clean.take_totals(totals) => return,
            Kind::Status(status) => {
                if status.sack && !self.identity.sack() {
                    self.identity = Identity::new(
                        &Open {
                            sack: true,
                            ..self.identity.open()
                        },
                        pool,
                    );
                }
                if is_clean && self.clean.take_status(status) {
                    return;
                }
            }
            Kind::Owner(owner) => {
                let owner = (**owner).clone();
                self.identity = Identity::new(
                    &Open {
                        owner,
                        ..self.identity.open()
                    },
                    pool,
                );
                return;
            }
            _ => {}
        }
        let (totals, status) = (self.clean.totals(), self.clean.status());
        let detail = self.detail.get_or_insert_with(|| {
            Box::new(Detail {
                totals,
                status,
                ..Detail::default()
            })
        });
        detail.observe(time, kind, self.identity.sack(), options);
    }

    /// Gives every open question its final answer.
    pub(super) fn finish(&mut self, time: Nanos, options: &TrackerOptions, paths: &mut Paths) {
        let Some(detail) = &mut self.detail else {
            return;
        };
        if let Some(outbound) = &mut detail.outbound {
            outbound.estimators.finish(detail.totals.snd_una);
            let refined = &mut outbound.estimators.refined;
            let peer = self.identity.open().remote.ip();
            refined.on_flights_to_peer(paths.add(peer, refined.flights()));
        }
        if let Some(inbound) = &mut detail.inbound {
            inbound.finish(time);
        }
        detail.pass_rulings(options);
    }
}

impl Detail {
    fn observe(&mut self, time: Nanos, kind: &Kind, sack: bool, options: &TrackerOptions) {
        match kind {
            Kind::Retransmit(copy) if !copy.range.is_empty() => {
                self.retransmits.add();
                let outbound = self.outbound(sack, options);
                outbound.retransmitted += u64::from(copy.segments());
                outbound.estimators.on_retransmit(time, copy);
                outbound.diagnosis.on_retransmit(time, copy);
            }
            Kind::Ack(ack) => {
                let outbound = self.outbound(sack, options);
                let ack = outbound.estimators.on_ack(time, ack);
                outbound.diagnosis.on_ack(time, &ack);
            }
            Kind::Abandoned(in_flight) => self
                .outbound(sack, options)
                .estimators
                .on_abandoned(time, in_flight),
            Kind::Arrival(arrival) => {
                self.arrivals.add();
                let new = || Box::new(inbound::Estimator::new(options.max_ranges));
                self.inbound
                    .get_or_insert_with(new)
                    .on_arrival(time, arrival);
            }
            Kind::Totals(totals) => {
                self.totals = **totals;
                if let Some(outbound) = &mut self.outbound {
                    let refined = &mut outbound.estimators.refined;
                    if self.status.ended_by == Some(EndedBy::Fin) {
                        refined.on_close(totals.snd_una);
                    }
                    refined.on_totals(time, totals);
                }
                if let Some(inbound) = &mut self.inbound {
                    inbound.on_time(time);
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
            Kind::Warning(warning) => {
                self.warnings.insert(*warning);
                if let (Warning::CaptureGaps, Some(inbound)) = (warning, &mut self.inbound) {
                    inbound.on_source_gaps();
                }
            }
            _ => {}
        }
        if self
            .outbound
            .as_ref()
            .is_some_and(|it| it.estimators.refined.has_rulings())
        {
            self.pass_rulings(options);
        }
    }

    fn outbound(&mut self, sack: bool, options: &TrackerOptions) -> &mut Outbound {
        self.outbound.get_or_insert_with(|| {
            let estimators = Estimators::new(sack, options);
            Box::new(Outbound {
                retransmitted: 0,
                estimators,
                diagnosis: Diagnosis::default(),
            })
        })
    }

    fn pass_rulings(&mut self, options: &TrackerOptions) {
        let Some(Outbound {
            estimators,
            diagnosis,
            ..
        }) = self.outbound.as_deref_mut()
        else {
            return;
        };
        let mut keep = |time, judgment| {
            if options.judgments {
                self.judgments.push((time, judgment));
            }
        };
        for ruling in estimators.refined.take_rulings() {
            keep(ruling.sent, Judgment::Retransmit(ruling));
            diagnosis.on_ruling(&ruling);
        }
        diagnosis.settle(estimators.refined.first_open(), |time, timeout| {
            keep(time, Judgment::Timeout(timeout))
        });
    }
}
