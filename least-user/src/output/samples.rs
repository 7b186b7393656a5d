//! Reports for the tests of every output.

use std::net::SocketAddr;
use std::time::Duration;

use crate::Tracker;
use crate::event::{Event, Kind, Open, Owner, Totals};
use crate::report::{Connection, Figures, Method, Summary, Update};

pub(super) fn row(id: u64, segments_sent: u64, retransmitted: u64, lost: u64) -> Connection {
    Connection {
        id,
        open: Open {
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
        },
        method: Method::Dsack,
        limited_transmit: None,
        figures: Figures {
            segments_sent,
            retransmitted,
            lost,
            lost_min: lost,
            lost_max: lost,
            ..Figures::default()
        },
        is_final: true,
    }
}

pub(super) fn closed(row: &Connection) -> Update {
    Update::Closed(Box::new(row.clone()))
}

/// A run of ten seconds.
pub(super) fn summary(rows: &[Connection]) -> Summary {
    let mut summary = Summary {
        connections: rows.len() as u64,
        elapsed: Duration::from_secs(10),
        ..Summary::default()
    };
    rows.iter().for_each(|row| summary.figures += &row.figures);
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
        (0, Kind::Open(Box::new(row(1, 0, 0, 0).open))),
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
