//! What one row of the table shows, and the notes that explain its marks.

use std::net::SocketAddr;

use super::line::wrap;
use crate::event::{Open, Warning, Warnings};
use crate::output::groups::{Group, Key};
use crate::output::row::{Counts, Row};
use crate::output::text::{compact, harmless};
use crate::report::{Cause, Direction, InboundFigures};

/// Room for any process name that the kernel allows, unless it needs escapes.
const NAME_WIDTH: usize = 16;

/// A connection or a group.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) counts: Counts,
    /// Titles and counts in place of SENT and RETRANS.
    pub(super) first_columns: Option<[(&'static str, u64); 2]>,
    pub(super) cause: Option<Cause>,
    pub(super) is_partial: bool,
    pub(super) process: String,
    pub(super) connections: String,
    /// The sender, or the group's name.
    pub(super) name: String,
    pub(super) receiver: Option<String>,
}

impl Entry {
    pub(super) fn of_row(row: &Row) -> Self {
        let (sender, receiver) = row.sender_and_receiver();
        let entry = Self {
            counts: row.counts(),
            first_columns: match row {
                Row::Out(_) => None,
                Row::In(row) => Some(arrivals(&row.figures)),
            },
            cause: row.cause(),
            ..Self::default()
        };
        entry.on_connection(row.open(), sender, receiver)
    }

    /// Adds a connection's process and addresses.
    pub(super) fn on_connection(
        self,
        open: &Open,
        sender: SocketAddr,
        receiver: SocketAddr,
    ) -> Self {
        let comm = harmless(open.owner.comm.as_deref().unwrap_or(""), NAME_WIDTH);
        let pid = open
            .owner
            .pid
            .map_or(String::new(), |pid| format!("[{pid}]"));
        Self {
            is_partial: open.partial,
            process: comm + &pid,
            name: sender.to_string(),
            receiver: Some(receiver.to_string()),
            ..self
        }
    }

    pub(super) fn of_group(key: &Key, group: &Group, direction: Direction, width: usize) -> Self {
        let is_inbound = direction == Direction::In;
        Self {
            counts: group.counts(direction),
            first_columns: is_inbound.then(|| arrivals(&group.inbound)),
            connections: compact(if is_inbound {
                group.receivers
            } else {
                group.senders
            }),
            name: key.shown(width),
            ..Self::default()
        }
    }
}

/// A receiver sees no retransmission as such.
fn arrivals(figures: &InboundFigures) -> [(&'static str, u64); 2] {
    [
        ("RECEIVED", figures.segments_received),
        ("TWICE", figures.duplicates),
    ]
}

/// What the mark `*` and the column HERE stand for.
pub(super) struct Legend {
    pub(super) partial: &'static str,
    pub(super) drops: &'static str,
}

/// The marks that the entries carry.
#[derive(Default)]
pub(super) struct Notes {
    has_partial: bool,
    has_drops: bool,
    warnings: Warnings,
}

impl Notes {
    pub(super) fn new<'a>(entries: impl Iterator<Item = &'a Entry>) -> Self {
        let mut notes = Self::default();
        for entry in entries {
            notes.has_partial |= entry.is_partial;
            notes.has_drops |= entry.counts.dropped_here > 0;
            notes.warnings.merge(entry.counts.warnings);
        }
        notes
    }

    /// A letter for each warning of the entry, after `*` if it is partial.
    pub(super) fn marks(&self, entry: &Entry) -> String {
        let own = self
            .lettered()
            .filter(|&(_, warning)| entry.counts.warnings.contains(warning));
        let partial = entry.is_partial.then_some('*');
        partial
            .into_iter()
            .chain(own.map(|(letter, _)| letter))
            .collect()
    }

    /// Explains each mark, and under `!` each warning of the run that no entry carries.
    pub(super) fn legend(&self, legend: &Legend, of_run: Warnings, width: usize) -> Vec<String> {
        let mut lines = Vec::new();
        if self.has_partial {
            lines.extend(wrap("*  ", legend.partial, width));
        }
        if self.has_drops {
            lines.extend(wrap("HERE: ", legend.drops, width));
        }
        let others = of_run.iter().filter(|&it| !self.warnings.contains(it));
        for (mark, warning) in self.lettered().chain(others.map(|warning| ('!', warning))) {
            let text = format!("{}: {}", warning.code(), warning.meaning());
            lines.extend(wrap(&format!("{mark}  "), &text, width));
        }
        lines
    }

    fn lettered(&self) -> impl Iterator<Item = (char, Warning)> {
        ('a'..='z').chain('A'..='Z').zip(self.warnings.iter())
    }
}
