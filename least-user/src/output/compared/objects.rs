//! The objects of `compare`'s JSON Lines, which CSV takes its cells from too.

use serde::Serialize;

use super::{Sum, Totals};
use crate::output::counters::Value;
use crate::output::groups::{GroupBy, Key};
use crate::output::schema::{Socket, line, socket};
use crate::report::{Compared, ComparedFigures};

/// CSV's columns, whose order is fixed.
pub(super) fn columns(is_grouped: bool) -> impl Iterator<Item = &'static str> {
    const ROW: &str = "local remote pid comm cgroup netns unit container pod partial";
    const GROUP: &str = "group_by group overflow connections";
    const COUNTS: &str = "segments_sent segments_received lost loss_rate lost_min lost_max exact \
        duplicates dropped_by_receiver warnings";
    let first = if is_grouped { GROUP } else { ROW };
    first.split(' ').chain(COUNTS.split(' '))
}

#[derive(Serialize)]
struct Counts {
    segments_sent: u64,
    segments_received: u64,
    lost: u64,
    loss_rate: Option<f64>,
    lost_min: u64,
    lost_max: u64,
    exact: bool,
    duplicates: u64,
    dropped_by_receiver: Option<u64>,
    warnings: Value<'static>,
}

fn counts(figures: &ComparedFigures) -> Counts {
    Counts {
        segments_sent: figures.segments_sent,
        segments_received: figures.segments_received,
        lost: figures.lost,
        loss_rate: figures.loss_rate(),
        lost_min: figures.lost_min,
        lost_max: figures.lost_max,
        exact: figures.is_exact(),
        duplicates: figures.duplicates,
        dropped_by_receiver: figures.dropped_by_receiver,
        warnings: Value::Codes(figures.warnings),
    }
}

#[derive(Serialize)]
struct RowFields<'a> {
    #[serde(flatten)]
    socket: Socket<'a>,
    partial: bool,
    #[serde(flatten)]
    counts: Counts,
}

pub(super) fn row(row: &Compared) -> impl Serialize {
    let fields = RowFields {
        socket: socket(&row.open, &row.workload),
        partial: row.open.partial,
        counts: counts(&row.figures),
    };
    line("compared", fields)
}

#[derive(Serialize)]
struct GroupFields<'a> {
    group_by: &'static str,
    group: Option<&'a str>,
    overflow: bool,
    connections: u64,
    #[serde(flatten)]
    counts: Counts,
}

pub(super) fn group<'a>(by: GroupBy, key: &'a Key, sum: &Sum) -> impl Serialize + use<'a> {
    let fields = GroupFields {
        group_by: by.code(),
        group: key.name(),
        overflow: *key == Key::Overflow,
        connections: sum.rows,
        counts: counts(&sum.figures),
    };
    line("group", fields)
}

#[derive(Serialize)]
struct SummaryFields {
    r#final: bool,
    connections: u64,
    unmatched: u64,
    #[serde(flatten)]
    counts: Counts,
}

pub(super) fn summary(totals: &Totals) -> impl Serialize {
    let fields = SummaryFields {
        r#final: true,
        connections: totals.connections,
        unmatched: totals.unmatched,
        counts: counts(&totals.all.figures),
    };
    line("summary", fields)
}
