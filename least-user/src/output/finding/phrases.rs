//! Parts of sentences that several findings use.

use std::time::SystemTime;

use crate::event::Open;
use crate::output::text::{clock, harmless};

/// A connection's peer after `preposition`, and its process. A client's port tells nothing.
pub(super) fn whose(open: &Open, preposition: &str) -> String {
    let peer = if open.is_server == Some(true) {
        open.remote.ip().to_string()
    } else {
        open.remote.to_string()
    };
    format!("{preposition} {peer}{}", process(open))
}

/// The name of a socket's process in brackets, if it is known.
pub(super) fn process(open: &Open) -> String {
    let comm = open.owner.comm.as_deref();
    comm.map_or_else(String::new, |comm| format!(" ({})", harmless(comm, 16)))
}

/// When a trouble began, to append to a sentence after `comma`, which may be empty.
pub(super) fn since(comma: &str, time: Option<SystemTime>) -> String {
    time.map_or_else(String::new, |time| format!("{comma} since {}", clock(time)))
}
