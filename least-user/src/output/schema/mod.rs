//! The fields that programs read. They are types of their own, so that no change to the core can
//! alter them.

mod host;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Serialize, Serializer};

use self::host::{Drops, HandshakeSums, InboundCounters, LifeFields, ListenerSum, Moment, Whose};
pub(super) use self::host::{HandshakeLine, InboundLine};
use super::Direction;
use super::finding::finding;
use super::groups::{Group, GroupBy, Key};
use crate::event::{EndedBy, Trigger, Warning, Warnings};
use crate::report::{
    Cause, Connection, Figures, Histogram, Judged, Judgment, Summary, TimeoutCause,
};

/// Goes up when a field is removed or changes its meaning, not when one is added.
const SCHEMA: u32 = 1;

#[derive(Serialize)]
pub(super) struct ConnectionLine<'a> {
    schema: u32,
    r#type: &'static str,
    r#final: bool,
    id: u64,
    #[serde(flatten)]
    whose: Whose<'a>,
    partial: bool,
    method: &'static str,
    limited_transmit: Option<bool>,
    #[serde(flatten)]
    counters: Counters<'a>,
    cause: Option<&'static str>,
    policed_bps: Option<u64>,
    #[serde(flatten)]
    life: LifeFields,
}

impl<'a> ConnectionLine<'a> {
    pub(super) fn new(row: &'a Connection) -> Self {
        Self {
            schema: SCHEMA,
            r#type: "connection",
            r#final: row.is_final,
            id: row.id,
            whose: Whose::new(&row.open, &row.workload),
            partial: row.open.partial,
            method: row.method.code(),
            limited_transmit: row.limited_transmit,
            counters: Counters::new(&row.figures),
            cause: row.cause.map(Cause::code),
            policed_bps: row.policed_bps,
            life: LifeFields::new(&row.life),
        }
    }
}

#[derive(Serialize)]
pub(super) struct GroupLine<'a> {
    schema: u32,
    r#type: &'static str,
    r#final: bool,
    group_by: &'static str,
    group: Option<&'a str>,
    overflow: bool,
    connections: u64,
    #[serde(flatten)]
    counters: Counters<'a>,
}

impl<'a> GroupLine<'a> {
    pub(super) fn new(by: GroupBy, key: &'a Key, group: &'a Group, is_final: bool) -> Self {
        Self {
            schema: SCHEMA,
            r#type: "group",
            r#final: is_final,
            group_by: by.code(),
            group: key.name(),
            overflow: *key == Key::Overflow,
            connections: group.connections,
            counters: Counters::new(&group.figures),
        }
    }
}

#[derive(Serialize)]
pub(super) struct SummaryLine<'a> {
    schema: u32,
    r#type: &'static str,
    r#final: bool,
    elapsed_s: f64,
    connections: u64,
    segments_received: u64,
    #[serde(flatten)]
    counters: Counters<'a>,
    events_dropped: u64,
    connections_missed: u64,
    programs_skipped: u64,
    packets_skipped: BTreeMap<&'a str, u64>,
    inbound: Option<InboundCounters<'a>>,
    handshakes: HandshakeSums,
    listeners: Vec<ListenerSum<'a>>,
    #[serde(serialize_with = "by_end")]
    ended_by: [u64; EndedBy::ALL.len()],
    cause: Option<&'static str>,
    conclusion: &'static str,
    finding: Option<String>,
}

impl<'a> SummaryLine<'a> {
    pub(super) fn new(summary: &'a Summary, direction: Direction, is_final: bool) -> Self {
        Self {
            schema: SCHEMA,
            r#type: "summary",
            r#final: is_final,
            elapsed_s: summary.elapsed.as_micros() as f64 / 1e6,
            connections: summary.connections,
            segments_received: summary.segments_received,
            counters: Counters::new(&summary.figures),
            events_dropped: summary.health.events_dropped,
            connections_missed: summary.health.connections_missed,
            programs_skipped: summary.health.programs_skipped,
            packets_skipped: summary
                .skipped
                .iter()
                .map(|it| (&*it.what, it.packets))
                .collect(),
            inbound: summary
                .source
                .sees_inbound
                .then(|| InboundCounters::new(&summary.inbound)),
            handshakes: HandshakeSums::new(&summary.handshakes),
            listeners: summary.listeners.iter().map(ListenerSum::new).collect(),
            ended_by: summary.ends,
            cause: summary
                .places
                .outbound
                .as_ref()
                .and_then(|place| place.cause)
                .map(Cause::code),
            conclusion: summary.conclusion().code(),
            finding: Some(finding(summary, direction).join(" ")).filter(|text| !text.is_empty()),
        }
    }
}

#[derive(Serialize)]
pub(super) struct EventLine {
    schema: u32,
    r#type: &'static str,
    id: u64,
    local: SocketAddr,
    remote: SocketAddr,
    at_s: f64,
    at: Moment,
    #[serde(flatten)]
    detail: Detail,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Detail {
    Retransmit {
        seq: u32,
        bytes: u32,
        trigger: &'static str,
        attempt: u32,
        verdict: &'static str,
        evidence: &'static str,
        certain: bool,
    },
    Timeout {
        cause: &'static str,
        stalled_ms: f64,
        backoff: u32,
        outstanding: u32,
    },
}

impl EventLine {
    pub(super) fn new(judged: &Judged) -> Self {
        let (r#type, detail) = match judged.what {
            Judgment::Retransmit(ruling) => (
                "retransmit",
                Detail::Retransmit {
                    seq: ruling.range.start.0,
                    bytes: ruling.range.len(),
                    trigger: ruling.trigger.code(),
                    attempt: ruling.attempt,
                    verdict: ruling.verdict.code(),
                    evidence: ruling.evidence.code(),
                    certain: ruling.certain,
                },
            ),
            Judgment::Timeout(timeout) => (
                "timeout",
                Detail::Timeout {
                    cause: timeout.cause.code(),
                    stalled_ms: timeout.stalled.as_micros() as f64 / 1e3,
                    backoff: timeout.backoff,
                    outstanding: timeout.outstanding,
                },
            ),
        };
        Self {
            schema: SCHEMA,
            r#type,
            id: judged.id,
            local: judged.open.local,
            remote: judged.open.remote,
            at_s: (judged.at / 1000) as f64 / 1e6,
            at: Moment(judged.time_of_day),
            detail,
        }
    }
}

/// What a connection and the summary have in common.
#[derive(Serialize)]
struct Counters<'a> {
    segments_sent: u64,
    retransmitted: u64,
    spurious: u64,
    lost: u64,
    loss_rate: Option<f64>,
    lost_min: u64,
    lost_max: u64,
    unacknowledged: u64,
    discarded_by_peer: u64,
    lost_paper: u64,
    #[serde(serialize_with = "by_trigger")]
    retransmits: [u64; Trigger::ALL.len()],
    #[serde(serialize_with = "by_cause")]
    timeouts: [u64; TimeoutCause::ALL.len()],
    lost_retransmits: u64,
    max_backoff: u32,
    stalled_ms: f64,
    repaired_without_timeout: Option<f64>,
    #[serde(serialize_with = "by_size")]
    loss_periods: Histogram,
    #[serde(serialize_with = "by_size")]
    loss_distances: Histogram,
    control_retransmits: u64,
    rtt_min_ms: Option<f64>,
    local_drops: Option<u64>,
    avoidable_timeouts: Option<u64>,
    host_drops: Drops<'a>,
    zero_window_ms: u64,
    #[serde(serialize_with = "codes")]
    warnings: Warnings,
}

impl<'a> Counters<'a> {
    fn new(figures: &'a Figures) -> Self {
        Self {
            segments_sent: figures.segments_sent,
            retransmitted: figures.retransmitted,
            spurious: figures.spurious(),
            lost: figures.lost,
            loss_rate: figures.loss_rate(),
            lost_min: figures.lost_min,
            lost_max: figures.lost_max,
            unacknowledged: figures.unacknowledged,
            discarded_by_peer: figures.discarded_by_peer,
            lost_paper: figures.lost_paper,
            retransmits: figures.causes.retransmits,
            timeouts: figures.causes.timeouts,
            lost_retransmits: figures.causes.lost_retransmits,
            max_backoff: figures.causes.max_backoff,
            stalled_ms: figures.causes.stalled.as_micros() as f64 / 1e3,
            repaired_without_timeout: figures.causes.share_without_timeout(),
            loss_periods: figures.causes.loss_periods,
            loss_distances: figures.causes.loss_distances,
            control_retransmits: figures.control_retransmits,
            rtt_min_ms: figures.rtt_min.map(|rtt| rtt.as_nanos() as f64 / 1e6),
            local_drops: figures.local_drops,
            avoidable_timeouts: figures.avoidable_timeouts,
            host_drops: Drops(figures.host_drops.as_ref()),
            zero_window_ms: figures.zero_window.as_millis() as u64,
            warnings: figures.warnings,
        }
    }
}

fn by_trigger<S: Serializer>(counts: &[u64], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(Trigger::ALL.into_iter().map(Trigger::code).zip(counts))
}

fn by_cause<S: Serializer>(counts: &[u64], out: S) -> Result<S::Ok, S::Error> {
    let total = counts.iter().sum();
    let causes = TimeoutCause::ALL.into_iter().map(TimeoutCause::code);
    out.collect_map([("total", &total)].into_iter().chain(causes.zip(counts)))
}

fn by_end<S: Serializer>(counts: &[u64], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(EndedBy::ALL.into_iter().map(EndedBy::code).zip(counts))
}

/// Leaves the empty buckets out.
fn by_size<S: Serializer>(histogram: &Histogram, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(histogram.buckets().filter(|&(_, count)| count > 0))
}

fn codes<S: Serializer>(warnings: &Warnings, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(warnings.iter().map(Warning::code))
}
