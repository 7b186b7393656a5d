//! The series that each group has, and a row's values for them.

use std::sync::LazyLock;

use smallvec::{SmallVec, smallvec};

use crate::output::counters::{AnyFigures, COUNTERS, Counter, Value};
use crate::output::row::Row;
use crate::report::{Cause, Figures, InboundFigures};

/// One time series of a group. A metric with the label `cause` has several in a row.
pub(super) struct Series {
    pub(super) name: &'static str,
    pub(super) help: &'static str,
    pub(super) cause: Option<&'static str>,
    /// Its values are kept in microseconds, and shown in seconds.
    pub(super) is_time: bool,
}

/// A value for each of [`SERIES`].
pub(super) type Values = SmallVec<[u64; 32]>;

// The indices of the series that are no figure of a row. Those of `COUNTERS` follow them.
const CONNECTIONS: usize = 0;
pub(super) const HANDSHAKES_RETRIED: usize = 1;
pub(super) const HANDSHAKES_FAILED: usize = 2;
pub(super) const FIRST_CAUSE: usize = 3;
const FIRST_COUNTER: usize = FIRST_CAUSE + Cause::EVERY.len();

pub(super) static SERIES: LazyLock<Vec<Series>> = LazyLock::new(|| {
    let series = |(name, help), cause| Series {
        name,
        help,
        cause,
        is_time: false,
    };
    let retried = "Handshakes that sent a SYN or a SYN-ACK again.";
    let failed = "Attempts to connect that made no connection.";
    let mut all = vec![
        series(("connections", "Connections that sent data."), None),
        series(("handshakes_retried", retried), None),
        series(("handshakes_failed", failed), None),
    ];
    let by_cause = (
        "segments_lost_by_cause",
        "Lost segments of the connections whose loss has a named cause.",
    );
    all.extend(
        Cause::EVERY
            .iter()
            .map(|cause| series(by_cause, Some(cause.code()))),
    );
    for counter in COUNTERS {
        let Some(metric) = counter.metric else {
            continue;
        };
        match zero(counter) {
            Value::ByName(causes) => {
                all.extend(causes.iter().map(|&(cause, _)| series(metric, Some(cause))))
            }
            Value::Time(_) => all.push(Series {
                is_time: true,
                ..series(metric, None)
            }),
            _ => all.push(series(metric, None)),
        }
    }
    all
});

/// A counter's value for a connection to which nothing has happened, which shows its type.
fn zero(counter: &Counter) -> Value<'static> {
    static ZEROS: LazyLock<(Figures, InboundFigures)> = LazyLock::new(Default::default);
    let outbound = AnyFigures::Out(&ZEROS.0).read(counter);
    outbound
        .or_else(|| AnyFigures::In(&ZEROS.1).read(counter))
        .unwrap_or(Value::Unknown)
}

/// The index of a metric's first series.
pub(super) fn index_of(metric: &str) -> usize {
    SERIES
        .iter()
        .position(|series| series.name == metric)
        .expect("a metric of COUNTERS")
}

pub(super) fn zeros() -> Values {
    smallvec![0; SERIES.len()]
}

pub(super) fn values(row: &Row) -> Values {
    let mut values = smallvec![0; FIRST_COUNTER];
    let figures = match row {
        Row::Out(row) => {
            values[CONNECTIONS] = 1;
            AnyFigures::Out(&row.figures)
        }
        Row::In(row) => AnyFigures::In(&row.figures),
    };
    for counter in COUNTERS.iter().filter(|counter| counter.metric.is_some()) {
        match figures.read(counter) {
            Some(value) => push(&mut values, value),
            None => push(&mut values, zero(counter)),
        }
    }
    values
}

fn push(values: &mut Values, value: Value) {
    match value {
        Value::Count(count) => values.push(count),
        Value::Time(time) => values.push(time.as_micros().try_into().unwrap_or(u64::MAX)),
        Value::ByName(counts) => values.extend(counts.iter().map(|&(_, count)| count)),
        Value::Unknown | Value::Real(_) | Value::Codes(_) | Value::TimeOfDay(_) => values.push(0),
    }
}

pub(super) fn add(sums: &mut Values, more: &Values) {
    for (sum, more) in sums.iter_mut().zip(more) {
        *sum = sum.saturating_add(*more);
    }
}
