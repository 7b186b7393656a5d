//! What one row of the table shows, and the notes that explain its marks.

use super::line::wrap;
use crate::event::{Warning, Warnings};
use crate::output::groups::{Group, Key};
use crate::output::row::{Counts, Row};
use crate::output::text::{compact, harmless};
use crate::report::{Cause, Direction, InboundFigures};

/// Room for any process name that the kernel allows, unless it needs escapes.
const NAME_WIDTH: usize = 16;
const PARTIAL: &str = "partial: older than the watch; the counts cover the watched time only";

/// A connection or a group.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) counts: Counts,
    /// For an inbound entry: the segments that were received, and those that came twice.
    pub(super) arrivals: Option<[u64; 2]>,
    pub(super) cause: Option<Cause>,
    is_partial: bool,
    pub(super) process: String,
    pub(super) connections: String,
    /// The sender, or the group's name.
    pub(super) name: String,
    pub(super) receiver: Option<String>,
}

impl Entry {
    pub(super) fn of_row(row: &Row) -> Self {
        let owner = &row.open().owner;
        let comm = harmless(owner.comm.as_deref().unwrap_or(""), NAME_WIDTH);
        let pid = owner.pid.map_or(String::new(), |pid| format!("[{pid}]"));
        let (sender, receiver) = row.sender_and_receiver();
        Self {
            counts: row.counts(),
            arrivals: match row {
                Row::Out(_) => None,
                Row::In(row) => Some(arrivals(&row.figures)),
            },
            cause: row.cause(),
            is_partial: row.open().partial,
            process: comm + &pid,
            connections: String::new(),
            name: sender.to_string(),
            receiver: Some(receiver.to_string()),
        }
    }

    pub(super) fn of_group(key: &Key, group: &Group, direction: Direction, width: usize) -> Self {
        let is_inbound = direction == Direction::In;
        Self {
            counts: group.counts(direction),
            arrivals: is_inbound.then(|| arrivals(&group.inbound)),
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

fn arrivals(figures: &InboundFigures) -> [u64; 2] {
    [figures.segments_received, figures.duplicates]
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
    pub(super) fn legend(&self, of_run: Warnings, width: usize) -> Vec<String> {
        let mut lines = Vec::new();
        if self.has_partial {
            lines.extend(wrap("*  ", PARTIAL, width));
        }
        if self.has_drops {
            lines.extend(wrap(
                "HERE: ",
                "dropped by this host, and so not in LOST",
                width,
            ));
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
