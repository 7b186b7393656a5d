//! Every figure that programs read, listed once. JSON, CSV, groups and metrics follow from the list.
//!
//! `docs/developing.md` has the steps for a new counter, and `docs/report.md` the meaning of each.
//! A released entry never changes its name or its meaning.

use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};
use smallvec::SmallVec;

use super::text::rfc3339;
use crate::event::{Trigger, Warning, Warnings};
use crate::report::{DelayHistogram, Figures, Histogram, HostDrops, InboundFigures, TimeoutCause};

/// In the order of JSON's fields. CSV appends the columns that it lacks in this order too.
pub(super) static COUNTERS: &[Counter] = &[
    field("segments_sent")
        .outbound(|f| f.segments_sent.into())
        .metric(
            "segments_sent",
            "Data segments put on the path, retransmissions included.",
        ),
    field("segments_received")
        .inbound(|f| f.segments_received.into())
        .metric("segments_received", "Data segments that came from peers."),
    field("retransmitted")
        .outbound(|f| f.retransmitted.into())
        .metric("segments_retransmitted", "Data segments sent again."),
    field("spurious").outbound(|f| f.spurious().into()),
    field("lost")
        .outbound(|f| f.lost.into())
        .inbound(|f| f.lost.into()),
    field("loss_rate")
        .outbound(|f| f.loss_rate().into())
        .inbound(|f| f.loss_rate().into()),
    field("lost_min")
        .outbound(|f| f.lost_min.into())
        .inbound(|f| f.lost_min.into()),
    field("lost_max")
        .outbound(|f| f.lost_max.into())
        .inbound(|f| f.lost_max.into()),
    field("duplicates").inbound(|f| f.duplicates.into()),
    field("reordered").inbound(|f| f.reordered.into()),
    field("unacknowledged").outbound(|f| f.unacknowledged.into()),
    field("discarded_by_peer").outbound(|f| f.discarded_by_peer.into()),
    // By the unrefined algorithm of Allman, Eddy and Ostermann.
    field("lost_paper").outbound(|f| f.lost_paper.into()),
    field("retransmits").outbound(|f| by_trigger(f.causes.retransmits).collect()),
    field("timeouts").outbound(|f| {
        let total = [("total", f.causes.timeout_count())].into_iter();
        total.chain(by_cause(f.causes.timeouts)).collect()
    }),
    field("lost_retransmits").outbound(|f| f.causes.lost_retransmits.into()),
    field("max_backoff").outbound(|f| u64::from(f.causes.max_backoff).into()),
    field("stalled_ms")
        .outbound(|f| Value::Time(f.causes.stalled))
        .metric(
            "stalled_seconds",
            "Time spent waiting for the retransmission timer.",
        ),
    field("repaired_without_timeout").outbound(|f| f.causes.share_without_timeout().into()),
    field("loss_periods").outbound(|f| (&f.causes.loss_periods).into()),
    field("loss_distances").outbound(|f| (&f.causes.loss_distances).into()),
    field("control_retransmits").outbound(|f| f.control_retransmits.into()),
    field("rtt_min_ms").outbound(|f| f.rtt_min.map(|rtt| rtt.as_nanos() as f64 / 1e6).into()),
    field("local_drops")
        .outbound(|f| f.local_drops.into())
        .metric("local_drops", "Segments that this host refused to send."),
    field("avoidable_timeouts").outbound(|f| f.avoidable_timeouts.into()),
    field("host_drops")
        .outbound(|f| f.host_drops.as_ref().into())
        .inbound(|f| f.host_drops.as_ref().into()),
    // This field was released as a whole number.
    field("zero_window_ms").outbound(|f| (f.zero_window.as_millis() as u64).into()),
    field("warnings")
        .outbound(|f| Value::Codes(f.warnings))
        .inbound(|f| Value::Codes(f.warnings)),
    field("mtu_remainders").outbound(|f| f.mtu_remainders.into()),
    field("dropped_elsewhere")
        .outbound(|f| f.dropped_elsewhere.into())
        .inbound(|f| f.dropped_elsewhere.into()),
    field("delays")
        .outbound(|f| f.delays.map(|it| it.count).into())
        .inbound(|f| f.delays.map(|it| it.count).into()),
    field("delayed_ms")
        .outbound(|f| f.delays.map(|it| it.total).into())
        .inbound(|f| f.delays.map(|it| it.total).into()),
    field("max_delay_ms")
        .outbound(|f| f.delays.map(|it| it.longest).into())
        .inbound(|f| f.delays.map(|it| it.longest).into()),
    field("first_loss_at")
        .outbound(|f| Value::TimeOfDay(f.since))
        .inbound(|f| Value::TimeOfDay(f.since)),
    field("last_loss_at")
        .outbound(|f| Value::TimeOfDay(f.until))
        .inbound(|f| Value::TimeOfDay(f.until)),
    // New fields go here.
    // A metric cannot fall, so it takes only the settled part of an estimate, which no later ACK
    // can change.
    NO_FIELD.outbound(|f| f.settled_loss().into()).metric(
        LOST,
        "Segments that never reached the receiver, once settled.",
    ),
    NO_FIELD
        .outbound(|f| f.spurious_settled.min(f.spurious()).into())
        .metric(
            "segments_spurious",
            "Surplus copies that reached the receiver, once settled.",
        ),
    NO_FIELD
        .outbound(|f| by_cause(f.causes.timeouts_settled).collect())
        .metric(
            "timeouts",
            "Retransmission timeouts by cause, once settled.",
        ),
    NO_FIELD.inbound(|f| f.lost_settled.into()).metric(
        INBOUND_LOST,
        "Segments from peers that never reached this host, once settled.",
    ),
    NO_FIELD
        .outbound(|f| f.data_dropped_here.into())
        .inbound(|f| f.dropped_here().into())
        .metric(
            "host_drops",
            "Data segments that this host's kernel dropped, in either direction.",
        ),
    NO_FIELD.outbound(|f| Value::Time(f.zero_window)).metric(
        "zero_window_seconds",
        "Time that data waited behind a peer's closed window.",
    ),
    NO_FIELD
        .outbound(|f| settled_time(f.delays_settled.as_deref()))
        .inbound(|f| settled_time(f.delays_settled.as_deref()))
        .metric(
            "delayed_seconds",
            "Time that lost data held streams up, in either direction, once settled.",
        ),
];

fn settled_time(delays: Option<&DelayHistogram>) -> Value<'_> {
    Value::Time(delays.map_or(Duration::ZERO, |it| it.total))
}

/// The metrics from which the loss by peer and by cause is derived.
pub(super) const LOST: &str = "segments_lost";
pub(super) const INBOUND_LOST: &str = "inbound_segments_lost";

/// A figure, where it comes from in each direction, and the names that it goes by.
pub(super) struct Counter {
    /// Its name in JSON and CSV.
    pub(super) field: Option<&'static str>,
    /// The name of its Prometheus counter between `least_bpf_` and `_total`, and the help text.
    pub(super) metric: Option<(&'static str, &'static str)>,
    pub(super) outbound: Option<fn(&Figures) -> Value<'_>>,
    pub(super) inbound: Option<fn(&InboundFigures) -> Value<'_>>,
}

/// Begins an entry that is only a metric.
const NO_FIELD: Counter = Counter {
    field: None,
    metric: None,
    outbound: None,
    inbound: None,
};

const fn field(name: &'static str) -> Counter {
    Counter {
        field: Some(name),
        ..NO_FIELD
    }
}

impl Counter {
    const fn outbound(mut self, read: fn(&Figures) -> Value<'_>) -> Self {
        self.outbound = Some(read);
        self
    }

    const fn inbound(mut self, read: fn(&InboundFigures) -> Value<'_>) -> Self {
        self.inbound = Some(read);
        self
    }

    const fn metric(mut self, name: &'static str, help: &'static str) -> Self {
        self.metric = Some((name, help));
        self
    }
}

/// The figures of either direction. They serialise as the fields of [`COUNTERS`].
#[derive(Clone, Copy)]
pub(super) enum AnyFigures<'a> {
    Out(&'a Figures),
    In(&'a InboundFigures),
}

impl<'a> AnyFigures<'a> {
    /// The counter's value, unless this direction has no such counter.
    pub(super) fn read(self, counter: &Counter) -> Option<Value<'a>> {
        match self {
            Self::Out(figures) => counter.outbound.map(|read| read(figures)),
            Self::In(figures) => counter.inbound.map(|read| read(figures)),
        }
    }
}

impl Serialize for AnyFigures<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let field = |counter: &Counter| Some((counter.field?, self.read(counter)?));
        out.collect_map(COUNTERS.iter().filter_map(field))
    }
}

/// The value of a counter.
pub(super) enum Value<'a> {
    /// The source cannot tell. JSON has `null`, and a metric 0.
    Unknown,
    Count(u64),
    Real(f64),
    /// In milliseconds as a field, and in seconds as a metric.
    Time(Duration),
    /// An object in JSON. A metric has a series for each name, with the label `cause`.
    ByName(SmallVec<[(&'a str, u64); 8]>),
    Codes(Warnings),
    TimeOfDay(Option<SystemTime>),
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Unknown => out.serialize_none(),
            Self::Count(count) => out.serialize_u64(*count),
            Self::Real(real) => out.serialize_f64(*real),
            Self::Time(time) => out.serialize_f64(time.as_micros() as f64 / 1e3),
            Self::ByName(counts) => out.collect_map(counts.iter().copied()),
            Self::TimeOfDay(time) => time.and_then(rfc3339).serialize(out),
            Self::Codes(warnings) => out.collect_seq(warnings.iter().map(Warning::code)),
        }
    }
}

impl From<u64> for Value<'_> {
    fn from(count: u64) -> Self {
        Self::Count(count)
    }
}

impl From<Duration> for Value<'_> {
    fn from(time: Duration) -> Self {
        Self::Time(time)
    }
}

impl From<f64> for Value<'_> {
    fn from(real: f64) -> Self {
        Self::Real(real)
    }
}

impl<T: Into<Self>> From<Option<T>> for Value<'_> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Unknown, T::into)
    }
}

impl<'a> From<&'a HostDrops> for Value<'a> {
    fn from(drops: &'a HostDrops) -> Self {
        drops.iter().collect()
    }
}

impl From<&Histogram> for Value<'_> {
    fn from(histogram: &Histogram) -> Self {
        histogram
            .buckets()
            .filter(|&(_, count)| count > 0)
            .collect()
    }
}

impl<'a, 'name: 'a> FromIterator<(&'name str, u64)> for Value<'a> {
    fn from_iter<I: IntoIterator<Item = (&'name str, u64)>>(counts: I) -> Self {
        let counts = counts.into_iter();
        Self::ByName(counts.map(|(name, count)| (name as &str, count)).collect())
    }
}

pub(super) fn by_trigger(counts: [u64; 5]) -> impl Iterator<Item = (&'static str, u64)> {
    Trigger::ALL.map(Trigger::code).into_iter().zip(counts)
}

pub(super) fn by_cause(counts: [u64; 6]) -> impl Iterator<Item = (&'static str, u64)> {
    TimeoutCause::ALL
        .map(TimeoutCause::code)
        .into_iter()
        .zip(counts)
}
