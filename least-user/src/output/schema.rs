//! The objects of JSON Lines, which CSV takes its cells from too. They are types of their own, so
//! that no change to the core can alter them. Their counters come from [`super::counters`].

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use serde::{Serialize, Serializer};

use super::counters::{AnyFigures, Value};
use super::finding::Words;
use super::groups::{Group, GroupBy, Key};
use super::periods::{Count, Period};
use super::row::Row;
use super::scope::Directions;
use super::text::rfc3339;
use crate::event::{EndedBy, Handshake, Open, Workload};
use crate::report::{Cause, Direction, Figures, Finding, Judged, Judgment, Summary};

/// Goes up when a field is removed or changes its meaning, not when one is added.
const SCHEMA: u32 = 1;

/// One line: the schema's version, the object's type, and the fields of that type.
#[derive(Serialize)]
pub(super) struct Line<T> {
    schema: u32,
    r#type: &'static str,
    #[serde(flatten)]
    fields: T,
}

pub(super) fn line<T>(r#type: &'static str, fields: T) -> Line<T> {
    Line {
        schema: SCHEMA,
        r#type,
        fields,
    }
}

/// A socket's addresses and owner.
#[derive(Serialize)]
pub(super) struct Socket<'a> {
    #[serde(serialize_with = "address")]
    local: SocketAddr,
    #[serde(serialize_with = "address")]
    remote: SocketAddr,
    pid: Option<u32>,
    comm: Option<&'a str>,
    cgroup: Option<&'a str>,
    netns: Option<u64>,
    unit: Option<&'a str>,
    container: Option<&'a str>,
    pod: Option<&'a str>,
}

/// The usual text of an address. `Display` takes a tenth of a row's time to make it for IPv4.
fn address<S: Serializer>(address: &SocketAddr, out: S) -> Result<S::Ok, S::Error> {
    let SocketAddr::V4(address) = address else {
        return address.serialize(out);
    };
    let mut text = String::with_capacity("255.255.255.255:65535".len());
    for (octet, separator) in address.ip().octets().into_iter().zip(['.', '.', '.', ':']) {
        text.push_str(itoa::Buffer::new().format(octet));
        text.push(separator);
    }
    text.push_str(itoa::Buffer::new().format(address.port()));
    out.serialize_str(&text)
}

pub(super) fn socket<'a>(open: &'a Open, workload: &'a Workload) -> Socket<'a> {
    Socket {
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

#[derive(Serialize)]
struct RowFields<'a> {
    r#final: bool,
    id: u64,
    #[serde(flatten)]
    socket: Socket<'a>,
    partial: bool,
    #[serde(flatten)]
    directed: Directed<'a>,
    ended_by: Option<&'static str>,
    started_at: Option<String>,
    ended_at: Option<String>,
}

/// The fields in which a `connection` and an `inbound` object differ.
#[derive(Serialize)]
#[serde(untagged)]
enum Directed<'a> {
    Out {
        method: &'static str,
        limited_transmit: Option<bool>,
        #[serde(flatten)]
        counters: AnyFigures<'a>,
        cause: Option<&'static str>,
        policed_bps: Option<u64>,
    },
    In {
        method: &'static str,
        #[serde(flatten)]
        counters: AnyFigures<'a>,
    },
}

pub(super) fn row(row: &Row) -> impl Serialize {
    let (r#type, directed) = match row {
        Row::Out(row) => (
            "connection",
            Directed::Out {
                method: row.method.code(),
                limited_transmit: row.limited_transmit,
                counters: AnyFigures::Out(&row.figures),
                cause: row.cause.map(Cause::code),
                policed_bps: row.policed_bps,
            },
        ),
        Row::In(row) => (
            "inbound",
            Directed::In {
                method: row.method.code(),
                counters: AnyFigures::In(&row.figures),
            },
        ),
    };
    let fields = RowFields {
        r#final: row.is_final(),
        id: row.id().0,
        socket: socket(row.open(), row.workload()),
        partial: row.open().partial,
        directed,
        ended_by: row.life().ended_by.map(EndedBy::code),
        started_at: row.life().started_at.and_then(rfc3339),
        ended_at: row.life().ended_at.and_then(rfc3339),
    };
    line(r#type, fields)
}

#[derive(Serialize)]
struct GroupFields<'a> {
    r#final: bool,
    group_by: &'static str,
    group: Option<&'a str>,
    overflow: bool,
    connections: u64,
    #[serde(flatten, serialize_with = "as_outbound")]
    counters: Figures,
}

fn as_outbound<S: Serializer>(figures: &Figures, out: S) -> Result<S::Ok, S::Error> {
    AnyFigures::Out(figures).serialize(out)
}

pub(super) fn group<'a>(
    by: GroupBy,
    key: &'a Key,
    group: &'a Group,
    is_final: bool,
) -> impl Serialize {
    let fields = GroupFields {
        r#final: is_final,
        group_by: by.code(),
        group: key.name(),
        overflow: *key == Key::Overflow,
        connections: group.senders + group.receivers,
        counters: group.both(),
    };
    line("group", fields)
}

#[derive(Serialize)]
struct HandshakeFields<'a> {
    #[serde(flatten)]
    socket: Socket<'a>,
    outcome: &'static str,
    syn_retransmits: u32,
    delay_ms: Option<Value<'a>>,
    at: Option<String>,
}

pub(super) fn handshake(handshake: &Handshake, at: Option<SystemTime>) -> impl Serialize {
    let fields = HandshakeFields {
        socket: socket(&handshake.open, &handshake.workload),
        outcome: handshake.outcome.code(),
        syn_retransmits: handshake.syn_retransmits,
        delay_ms: handshake.delay.map(Value::Time),
        at: at.and_then(rfc3339),
    };
    line("handshake", fields)
}

#[derive(Serialize)]
struct SummaryFields<'a> {
    r#final: bool,
    elapsed_s: f64,
    connections: u64,
    segments_received: u64,
    #[serde(flatten)]
    counters: AnyFigures<'a>,
    events_dropped: u64,
    connections_missed: u64,
    programs_skipped: u64,
    packets_skipped: BTreeMap<&'a str, u64>,
    inbound: Option<AnyFigures<'a>>,
    handshakes: Value<'a>,
    listeners: Vec<ListenerFields<'a>>,
    ended_by: Value<'a>,
    cause: Option<&'static str>,
    conclusion: &'static str,
    finding: Option<String>,
    findings: Vec<FindingFields>,
}

#[derive(Serialize)]
struct FindingFields {
    code: &'static str,
    text: String,
    direction: Option<&'static str>,
    remote: Option<IpAddr>,
    cause: Option<&'static str>,
    packets: u64,
    connections: u64,
    since: Option<String>,
    until: Option<String>,
    ongoing: bool,
    delays: Option<u64>,
    delayed_ms: Value<'static>,
    max_delay_ms: Value<'static>,
    reason: Option<String>,
    netns: Option<u64>,
    device: Option<String>,
}

fn finding((finding, text): (Finding, String)) -> FindingFields {
    let drops = finding.drops();
    FindingFields {
        code: finding.code.code(),
        text,
        direction: finding.direction.map(Direction::code),
        remote: finding.remote,
        cause: finding.cause.map(Cause::code),
        packets: finding.packets,
        connections: finding.connections,
        since: finding.since.and_then(rfc3339),
        until: finding.until.and_then(rfc3339),
        ongoing: finding.is_ongoing,
        delays: finding.delays.map(|it| it.count),
        delayed_ms: finding.delays.map(|it| it.total).into(),
        max_delay_ms: finding.delays.map(|it| it.longest).into(),
        reason: drops.map(|drops| drops.reason.to_string()),
        netns: drops.and_then(|drops| drops.netns),
        device: drops.and_then(|drops| Some(drops.device.as_ref()?.to_string())),
    }
}

#[derive(Serialize)]
struct ListenerFields<'a> {
    #[serde(flatten)]
    socket: Socket<'a>,
    overflows: u64,
}

pub(super) fn summary(summary: &Summary, directions: Directions, is_final: bool) -> impl Serialize {
    let handshakes = [
        ("retried", summary.handshakes.retried),
        ("failed", summary.handshakes.failed()),
        ("unlisted", summary.handshakes.unlisted),
        ("listen_overflows", summary.handshakes.listen_overflows),
        ("dropped_here", summary.handshakes.dropped_here),
        ("delayed_ms", summary.handshakes.delayed.as_millis() as u64),
    ];
    let listeners = summary.listeners.iter().map(|listener| ListenerFields {
        socket: socket(&listener.open, &listener.workload),
        overflows: listener.overflows,
    });
    let skipped = summary.skipped.iter().map(|it| (&*it.what, it.packets));
    let ends = EndedBy::ALL
        .map(EndedBy::code)
        .into_iter()
        .zip(summary.ends);
    let words = Words::new(summary, directions);
    let fields = SummaryFields {
        r#final: is_final,
        elapsed_s: summary.elapsed.as_micros() as f64 / 1e6,
        connections: summary.connections,
        segments_received: summary.segments_received,
        counters: AnyFigures::Out(&summary.figures),
        events_dropped: summary.health.events_dropped,
        connections_missed: summary.health.connections_missed,
        programs_skipped: summary.health.programs_skipped,
        packets_skipped: skipped.collect(),
        inbound: (summary.source.sees_inbound).then_some(AnyFigures::In(&summary.inbound)),
        handshakes: handshakes.into_iter().collect(),
        listeners: listeners.collect(),
        ended_by: ends.collect(),
        cause: summary.cause().map(Cause::code),
        conclusion: summary.conclusion().code(),
        finding: words.joined(),
        findings: words.findings.into_iter().map(finding).collect(),
    };
    line("summary", fields)
}

#[derive(Serialize)]
struct PeriodFields {
    from: Option<String>,
    to: Option<String>,
    at_s: f64,
    elapsed_s: f64,
    segments_sent: u64,
    retransmitted: u64,
    spurious: u64,
    #[serde(flatten)]
    loss: PeriodLoss,
    inbound: Option<InboundPeriod>,
}

#[derive(Serialize)]
struct InboundPeriod {
    segments_received: u64,
    #[serde(flatten)]
    loss: PeriodLoss,
}

#[derive(Serialize)]
struct PeriodLoss {
    lost: u64,
    loss_rate: Option<f64>,
    delays: u64,
    delayed_ms: Value<'static>,
}

pub(super) fn period(period: &Period) -> impl Serialize {
    let loss = |[lost, delays, delayed]: [Count; 3], loss_rate| PeriodLoss {
        lost: period.get(lost),
        loss_rate,
        delays: period.get(delays),
        delayed_ms: period.time(delayed).into(),
    };
    let inbound = InboundPeriod {
        segments_received: period.get(Count::Received),
        loss: loss(
            [
                Count::InboundLost,
                Count::InboundDelays,
                Count::InboundDelayed,
            ],
            period.inbound_loss_rate(),
        ),
    };
    let [from, to] = period.times_of_day.map(|time| time.and_then(rfc3339));
    let fields = PeriodFields {
        from,
        to,
        at_s: period.from.as_micros() as f64 / 1e6,
        elapsed_s: (period.to - period.from).as_micros() as f64 / 1e6,
        segments_sent: period.get(Count::Sent),
        retransmitted: period.get(Count::Retransmitted),
        spurious: period.get(Count::Spurious),
        loss: loss(
            [Count::Lost, Count::Delays, Count::Delayed],
            period.loss_rate(),
        ),
        inbound: period.sees_inbound.then_some(inbound),
    };
    line("period", fields)
}

#[derive(Serialize)]
struct EventFields {
    id: u64,
    local: SocketAddr,
    remote: SocketAddr,
    at_s: f64,
    at: Option<String>,
    #[serde(flatten)]
    verdict: Verdict,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Verdict {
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

pub(super) fn event(judged: &Judged) -> impl Serialize {
    let (r#type, verdict) = match judged.what {
        Judgment::Retransmit(ruling) => (
            "retransmit",
            Verdict::Retransmit {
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
            Verdict::Timeout {
                cause: timeout.cause.code(),
                stalled_ms: timeout.stalled.as_micros() as f64 / 1e3,
                backoff: timeout.backoff,
                outstanding: timeout.outstanding,
            },
        ),
    };
    let fields = EventFields {
        id: judged.id,
        local: judged.open.local,
        remote: judged.open.remote,
        at_s: (judged.at / 1000) as f64 / 1e6,
        at: judged.time_of_day.and_then(rfc3339),
        verdict,
    };
    line(r#type, fields)
}
