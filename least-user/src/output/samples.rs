//! Reports for the tests of every output.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use super::row::Row;
use super::{Choice, Format, GroupBy, Groups, Item, OpenRows, Output, Report, Scope};
use crate::Tracker;
use crate::event::{Event, Kind, Open, Owner, Source, Totals};
use crate::report::{Connection, Inbound, Method, Summary};

fn open(id: u64) -> Open {
    Open {
        local: SocketAddr::from(([10, 0, 0, 1], 40_000 + id as u16)),
        remote: SocketAddr::from(([10, 0, 0, 2], 443)),
        netns: None,
        owner: Owner {
            pid: Some(812),
            comm: Some("nginx".into()),
            cgroup: None,
        },
        is_server: None,
        partial: false,
        sack: true,
    }
}

pub(super) fn row(id: u64, segments_sent: u64, retransmitted: u64, lost: u64) -> Connection {
    // Only a tracker can make one.
    let mut row = tracker(1).connections().next().unwrap();
    (row.id, row.open, row.method, row.is_final) = (id, open(id), Method::Dsack, true);
    let figures = &mut row.figures;
    (figures.segments_sent, figures.retransmitted) = (segments_sent, retransmitted);
    (figures.lost_min, figures.lost, figures.lost_max) = (lost, lost, lost);
    row
}

pub(super) fn inbound_row(id: u64, segments_received: u64, lost: u64) -> Inbound {
    let (mut tracker, mut source) = (Tracker::default(), Source::default());
    source.sees_inbound = true;
    let totals = Totals {
        segments_received,
        ..Totals::default()
    };
    for kind in [
        Kind::Source(source),
        Kind::Open(Box::new(open(id))),
        Kind::Totals(Box::new(totals)),
    ] {
        tracker.observe(&Event {
            time: 0,
            connection: 1,
            kind,
        });
    }
    let mut row = tracker.inbound().next().unwrap();
    (row.id, row.is_final) = (id, true);
    (row.figures.lost_min, row.figures.lost, row.figures.lost_max) = (lost, lost, lost);
    row
}

pub(super) fn closed(row: &Connection) -> Item {
    Item::Row(Row::Out(row.clone()))
}

pub(super) fn choice(format: Format, by: Option<GroupBy>) -> Choice {
    Choice {
        format,
        directions: None,
        is_grouped: by.is_some(),
        events: false,
        lists_periods: false,
        look: Default::default(),
    }
}

/// Gives `output` these final rows and the final report, as the pipeline would.
pub(super) fn play(
    output: &mut dyn Output,
    choice: Choice,
    by: Option<GroupBy>,
    rows: &[Connection],
    summary: &Summary,
) -> io::Result<()> {
    let scope = choice.printed();
    let mut groups = by.map(Groups::new);
    for row in rows {
        groups
            .iter_mut()
            .for_each(|groups| groups.add(&Row::Out(row.clone())));
        if scope.includes(&closed(row)) {
            output.take(&closed(row))?;
        }
    }
    let tracker = &Tracker::default();
    output.report(&Report {
        summary,
        open: OpenRows { tracker, scope },
        groups: groups.as_ref(),
        is_final: true,
    })?;
    output.flush()
}

/// Gives `output` a report on the open connections of `tracker`.
pub(super) fn report_open(
    output: &mut dyn Output,
    scope: Scope,
    tracker: &Tracker,
) -> io::Result<()> {
    OpenRows { tracker, scope }.report_to(output)
}

/// A run of ten seconds.
pub(super) fn summary(rows: &[Connection]) -> Summary {
    let mut summary = Summary::default();
    summary.elapsed = Duration::from_secs(10);
    summary.source.sees_drops = true;
    rows.iter().for_each(|row| summary.add(row));
    summary
}

/// Two seconds into a run, with one connection open.
pub(super) fn tracker(segments_sent: u64) -> Tracker {
    let totals = Totals {
        segments_sent,
        ..Totals::default()
    };
    let mut tracker = Tracker::default();
    for (time, kind) in [
        (0, Kind::Open(Box::new(open(1)))),
        (2_000_000_000, Kind::Totals(Box::new(totals))),
    ] {
        tracker.observe(&Event {
            time,
            connection: 1,
            kind,
        });
    }
    tracker
}
