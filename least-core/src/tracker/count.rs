//! Adds a connection to a summary: its rows, how it ended, and the faults that no row shows.

use std::borrow::Cow;

use super::connection::Tracked;
use super::drops;
use super::run::Run;
use crate::event::{EndedBy, Open, Status};
use crate::report::{Code, Connection, Direction, Finding, Inbound, Life, Place, Summary, during};

/// Adds a connection to `summary`, and gives its rows.
pub(super) fn count(
    summary: &mut Summary,
    tracked: &Tracked,
    run: &Run,
    is_final: bool,
) -> (Option<Box<Connection>>, Option<Box<Inbound>>) {
    let row = tracked.row(run, is_final);
    let inbound = tracked.inbound_row(run, is_final);
    let received = tracked.totals().segments_received;
    summary.segments_received = summary.segments_received.saturating_add(received);
    match &row {
        Some(row) => summary.add(row),
        None => summary.silent_connections += 1,
    }
    inbound.iter().for_each(|row| summary.add_inbound(row));

    let open = match &row {
        Some(row) => Cow::Borrowed(&row.open),
        None => Cow::Owned(tracked.identity.open()),
    };
    let life = row
        .as_ref()
        .map_or_else(|| tracked.life(run), |row| row.life);
    count_end(summary, &open, &life, &tracked.status());
    if let Some(figures) = row.as_ref().map(|row| &row.figures)
        && let Some(refused @ 1..) = figures.local_drops
        && figures.data_dropped_here == 0
    {
        let finding = during(drops::refused(&open, refused), &life);
        summary.faults.add_drop(finding);
    }
    let is_stalled = row.as_ref().is_some_and(|row| row.silence.is_some());
    if !is_stalled && tracked.has_timed_out_unexplained() {
        let finding = Finding::on(&open, Code::PeerSilent, Some(Direction::Out), 0);
        let finding = finding.between(life.ended_at, life.ended_at);
        summary.faults.add_to_peer(&open, finding);
    }
    (row, inbound)
}

fn count_end(summary: &mut Summary, open: &Open, life: &Life, status: &Status) {
    if let Some(ended_by) = status.ended_by {
        summary.ends[ended_by as usize] += 1;
    }
    // As an example of a broken connection, a timeout is preferred to a reset.
    let severity = match status.ended_by {
        Some(EndedBy::Timeout) => 2,
        Some(EndedBy::PeerReset) => 1,
        _ => 0,
    };
    Place::offer(&mut summary.places.broken, open, severity);
    if open.is_server == Some(false) {
        summary.faults.add_opened(open, life);
    }
    let here = |code| Finding::on(open, code, Some(Direction::In), 1);
    if status.was_probed {
        Place::offer(&mut summary.places.stalled_reader, open, 1);
        summary.stalled_readers += 1;
        summary.faults.add_own(during(here(Code::ZeroWindow), life));
    }
    if status.was_never_accepted {
        let mut reset = here(Code::Resets).between(life.ended_at, life.ended_at);
        reset.packets = 1;
        summary.faults.add_own(reset);
    }
}
