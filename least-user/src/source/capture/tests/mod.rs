//! Captures built in code, read as far as the tracker's rows.

mod causes;
mod compared;
mod files;
mod fuzz;
mod places;
mod tcp;
mod wire;
mod wrapped;

use self::wire::Packet;
use crate::Tracker;
use crate::event::{Event, Warning};
use crate::report::{Connection, Summary, Update};
use crate::source::file;

fn events(file: &[u8], limit: usize) -> anyhow::Result<Vec<Event>> {
    let mut events = Vec::new();
    file::read("file", file, &Default::default(), limit, &mut events)?;
    Ok(events)
}

fn report(file: &[u8], limit: usize) -> (Vec<Connection>, Summary) {
    let mut tracker = Tracker::default();
    for event in events(file, limit).unwrap() {
        tracker.observe(&event);
    }
    tracker.finish();
    let rows = tracker.updates().filter_map(|update| match update {
        Update::Closed(row) => Some(*row),
        _ => None,
    });
    (rows.collect(), tracker.summary())
}

fn only_row(file: &[u8]) -> Connection {
    let [row] = report(file, 9).0.try_into().unwrap();
    row
}

fn row(packets: &[Packet]) -> Connection {
    only_row(&wire::capture(packets))
}

/// Sent, retransmitted and lost.
fn counts(row: &Connection) -> [u64; 3] {
    let figures = &row.figures;
    [figures.segments_sent, figures.retransmitted, figures.lost]
}

fn warnings(row: &Connection) -> Vec<Warning> {
    row.figures.warnings.iter().collect()
}
