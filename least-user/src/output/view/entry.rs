//! One line of the list, in a fraction of the memory that a [`Row`] takes.

use std::fmt::Write;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use crate::output::groups::Key;
use crate::output::row::{Counts, Row, RowId};
use crate::output::text::harmless;
use crate::report::Direction;

/// The seconds in a sparkline.
pub(super) const RECENT: usize = 10;

/// A row's addresses and process.
pub(super) struct Ends {
    pub(super) sender: SocketAddr,
    pub(super) receiver: SocketAddr,
    pid: Option<NonZeroU32>,
    comm: Option<Arc<str>>,
    is_partial: bool,
    direction: Direction,
}

impl Ends {
    pub(super) fn of(row: &Row) -> Self {
        let (sender, receiver) = row.sender_and_receiver();
        Self {
            sender,
            receiver,
            pid: row.open().owner.pid.and_then(NonZeroU32::new),
            comm: row.open().owner.comm.clone(),
            is_partial: row.open().partial,
            direction: row.id().1,
        }
    }

    pub(super) fn both(&self) -> String {
        format!("{} -> {}", self.sender, self.receiver)
    }

    /// This host's port, an arrow in the data's direction, and the peer.
    pub(super) fn port_and_peer(&self) -> (String, SocketAddr) {
        match self.direction {
            Direction::Out => (format!("{} -> ", self.sender.port()), self.receiver),
            Direction::In => (format!("{} <- ", self.receiver.port()), self.sender),
        }
    }

    pub(super) fn comm(&self, columns: usize) -> String {
        harmless(self.comm.as_deref().unwrap_or(""), columns)
    }

    pub(super) fn process(&self) -> String {
        let pid = self.pid.map_or(String::new(), |pid| format!("[{pid}]"));
        self.comm(32) + &pid
    }
}

pub(super) enum Name {
    Connection(Ends),
    Group {
        key: Key,
        direction: Direction,
        connections: u64,
    },
}

pub(super) struct Entry {
    /// The connection's id, or the group's number.
    pub(super) number: u64,
    /// The number of the group that a connection is in.
    pub(super) group: u32,
    pub(super) is_closed: bool,
    pub(super) name: Name,
    pub(super) counts: Counts,
    /// The losses in each recent second, unless there were none.
    pub(super) recent: Option<Box<[f32; RECENT]>>,
}

impl Entry {
    /// Tells the entry from the others in its list.
    pub(super) fn id(&self) -> RowId {
        match &self.name {
            Name::Connection(ends) => (self.number, ends.direction),
            Name::Group { direction, .. } => (self.number, *direction),
        }
    }

    pub(super) fn is_inbound(&self) -> bool {
        self.id().1 == Direction::In
    }

    pub(super) fn is_partial(&self) -> bool {
        matches!(&self.name, Name::Connection(ends) if ends.is_partial)
    }

    pub(super) fn recent(&self) -> &[f32; RECENT] {
        self.recent.as_deref().unwrap_or(&[0.0; RECENT])
    }

    /// Writes all that a filter can match, in lower case.
    pub(super) fn words(&self, text: &mut String) {
        text.clear();
        match &self.name {
            Name::Connection(ends) => {
                let _ = write!(text, "{} {} ", ends.sender, ends.receiver);
                text.push_str(ends.comm.as_deref().unwrap_or(""));
                let _ = ends.pid.map(|pid| write!(text, "[{pid}]"));
            }
            Name::Group { key, .. } => text.push_str(key.name().unwrap_or("")),
        }
        text.push_str(if self.is_inbound() { " inbound" } else { "" });
        for warning in self.counts.warnings.iter() {
            text.extend([" ", warning.code()]);
        }
        text.make_ascii_lowercase();
    }
}
