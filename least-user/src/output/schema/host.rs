//! The fields for what came to this host, and for what happened on it.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};

use super::{SCHEMA, codes};
use crate::event::{EndedBy, Handshake, Listener, Open, Warnings, Workload};
use crate::report::{Handshakes, HostDrops, Inbound, InboundFigures, Life};

/// A socket's addresses and owner.
#[derive(Serialize)]
pub(super) struct Whose<'a> {
    local: SocketAddr,
    remote: SocketAddr,
    pid: Option<u32>,
    comm: Option<&'a str>,
    cgroup: Option<&'a str>,
    netns: Option<u64>,
    unit: Option<&'a str>,
    container: Option<&'a str>,
    pod: Option<&'a str>,
}

impl<'a> Whose<'a> {
    pub(super) fn new(open: &'a Open, workload: &'a Workload) -> Self {
        Self {
            local: open.local,
            remote: open.remote,
            pid: open.owner.pid,
            comm: open.owner.comm.as_deref(),
            cgroup: open.owner.cgroup.as_deref(),
            netns: open.netns,
            unit: workload.unit.as_deref(),
            container: workload.container.as_deref(),
            pod: workload.pod.as_deref(),
        }
    }
}

/// A time of day, as RFC 3339 has it in UTC.
pub(super) struct Moment(pub(super) Option<SystemTime>);

impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        // The format ends with the year 9999.
        let fits = |time: &SystemTime| {
            time.duration_since(SystemTime::UNIX_EPOCH)
                .is_ok_and(|age| age.as_secs() < 253_402_300_800)
        };
        match self.0.filter(fits) {
            Some(time) => out.collect_str(&humantime::format_rfc3339_millis(time)),
            None => out.serialize_none(),
        }
    }
}

pub(super) struct Drops<'a>(pub(super) Option<&'a HostDrops>);

impl Serialize for Drops<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Some(drops) => out.collect_map(drops.iter()),
            None => out.serialize_none(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct LifeFields {
    ended_by: Option<&'static str>,
    started_at: Moment,
    ended_at: Moment,
}

impl LifeFields {
    pub(super) fn new(life: &Life) -> Self {
        Self {
            ended_by: life.ended_by.map(EndedBy::code),
            started_at: Moment(life.started_at),
            ended_at: Moment(life.ended_at),
        }
    }
}

#[derive(Serialize)]
pub(crate) struct InboundLine<'a> {
    schema: u32,
    r#type: &'static str,
    r#final: bool,
    id: u64,
    #[serde(flatten)]
    whose: Whose<'a>,
    partial: bool,
    method: &'static str,
    #[serde(flatten)]
    counters: InboundCounters<'a>,
    #[serde(flatten)]
    life: LifeFields,
}

impl<'a> InboundLine<'a> {
    pub(crate) fn new(row: &'a Inbound) -> Self {
        Self {
            schema: SCHEMA,
            r#type: "inbound",
            r#final: row.is_final,
            id: row.id,
            whose: Whose::new(&row.open, &row.workload),
            partial: row.open.partial,
            method: row.method.code(),
            counters: InboundCounters::new(&row.figures),
            life: LifeFields::new(&row.life),
        }
    }
}

#[derive(Serialize)]
pub(super) struct InboundCounters<'a> {
    segments_received: u64,
    lost: u64,
    lost_min: u64,
    lost_max: u64,
    loss_rate: Option<f64>,
    duplicates: u64,
    reordered: u64,
    host_drops: Drops<'a>,
    #[serde(serialize_with = "codes")]
    warnings: Warnings,
}

impl<'a> InboundCounters<'a> {
    pub(super) fn new(figures: &'a InboundFigures) -> Self {
        Self {
            segments_received: figures.segments_received,
            lost: figures.lost,
            lost_min: figures.lost_min,
            lost_max: figures.lost_max,
            loss_rate: figures.loss_rate(),
            duplicates: figures.duplicates,
            reordered: figures.reordered,
            host_drops: Drops(figures.host_drops.as_ref()),
            warnings: figures.warnings,
        }
    }
}

#[derive(Serialize)]
pub(crate) struct HandshakeLine<'a> {
    schema: u32,
    r#type: &'static str,
    #[serde(flatten)]
    whose: Whose<'a>,
    outcome: &'static str,
    syn_retransmits: u32,
    delay_ms: Option<f64>,
    at: Moment,
}

impl<'a> HandshakeLine<'a> {
    pub(crate) fn new(handshake: &'a Handshake, at: Option<SystemTime>) -> Self {
        Self {
            schema: SCHEMA,
            r#type: "handshake",
            whose: Whose::new(&handshake.open, &handshake.workload),
            outcome: handshake.outcome.code(),
            syn_retransmits: handshake.syn_retransmits,
            delay_ms: handshake
                .delay
                .map(|delay: Duration| delay.as_micros() as f64 / 1e3),
            at: Moment(at),
        }
    }
}

#[derive(Serialize)]
pub(super) struct HandshakeSums {
    retried: u64,
    failed: u64,
    unlisted: u64,
    listen_overflows: u64,
}

impl HandshakeSums {
    pub(super) fn new(all: &Handshakes) -> Self {
        Self {
            retried: all.retried,
            failed: all.failed(),
            unlisted: all.unlisted,
            listen_overflows: all.listen_overflows,
        }
    }
}

#[derive(Serialize)]
pub(super) struct ListenerSum<'a> {
    #[serde(flatten)]
    whose: Whose<'a>,
    overflows: u64,
}

impl<'a> ListenerSum<'a> {
    pub(super) fn new(listener: &'a Listener) -> Self {
        Self {
            whose: Whose::new(&listener.open, &listener.workload),
            overflows: listener.overflows,
        }
    }
}
