//! Parts of sentences that several findings use.

use crate::event::Open;
use crate::output::text::{clock, counted, grouped, harmless, seconds};
use crate::report::{Delays, Finding};

/// A finding's peer, with the process of its worst connection. A client's port tells nothing.
pub(super) fn peer(finding: &Finding) -> String {
    let Some((open, _)) = &finding.example else {
        return finding
            .remote
            .map_or("several peers".into(), |it| it.to_string());
    };
    let address = if open.is_server == Some(true) {
        open.remote.ip().to_string()
    } else {
        open.remote.to_string()
    };
    match finding.remote {
        Some(_) => format!("{address}{}", process(open)),
        None => format!("{address}{} and other peers", process(open)),
    }
}

/// The local address and the process of a finding's worst socket.
pub(super) fn local(finding: &Finding) -> String {
    let example = finding.example.as_ref();
    example.map_or_else(String::new, |(open, _)| {
        format!("{}{}", open.local, process(open))
    })
}

/// The name of a socket's process in brackets, if it is known.
fn process(open: &Open) -> String {
    let comm = open.owner.comm.as_deref();
    comm.map_or_else(String::new, |comm| format!(" ({})", harmless(comm, 16)))
}

pub(super) fn connections(finding: &Finding) -> String {
    counted(finding.connections, "connection")
}

/// The first and the last sign, and whether the fault goes on, to append to a clause.
pub(super) fn when(finding: &Finding) -> String {
    let state = if finding.is_ongoing {
        "ongoing"
    } else {
        "none since"
    };
    match (finding.since.map(clock), finding.until.map(clock)) {
        (Some(since), Some(until)) if since != until => {
            format!(", from {since} to {until} ({state})")
        }
        (Some(at), _) => format!(", at {at} ({state})"),
        _ => String::new(),
    }
}

/// How often and for how long something was held up, to append to a clause.
pub(super) fn held_up(delays: Delays) -> String {
    let total = seconds(delays.total);
    match delays.count {
        1 => format!("once, for {total}"),
        count => format!(
            "{} times, for {total} in all and {} at most",
            grouped(count),
            seconds(delays.longest)
        ),
    }
}
