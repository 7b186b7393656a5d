//! What the view remembers of a run beyond what the tracker holds: closed rows, the last minute of
//! each lossy row, verdicts and groups. It is kept up while the display is paused.

use std::cmp::Reverse;
use std::collections::HashMap;

use rustc_hash::FxHashMap;

use super::entry::{Ends, Entry, Name, RECENT};
use super::evidence::Verdicts;
use super::history::{History, SPAN};
use crate::output::groups::{GroupBy, Key, MAX_GROUPS};
use crate::output::report::OpenRows;
use crate::output::row::{Counts, Row, RowId};
use crate::report::{Direction, Judged, Summary};

/// This many of the latest closed rows stay, and as many of the worst before them.
pub(super) const CLOSED: usize = 500;
/// The most connections whose verdicts are kept, at about a kilobyte each.
const MAX_JUDGED: usize = 4096;

/// What is on display.
#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) second: u32,
    pub(super) summary: Summary,
    /// The open connections that have sent data.
    pub(super) open: u64,
    pub(super) connections: Vec<Entry>,
    pub(super) groups: Vec<Entry>,
}

/// One row in full.
pub(super) struct Detail {
    pub(super) row: Row,
    pub(super) lost: [f32; SPAN],
    pub(super) retransmitted: [f32; SPAN],
    pub(super) verdicts: Verdicts,
}

#[derive(Default)]
struct Histories {
    lost: History,
    retransmitted: History,
    /// The second in which the row was last open or kept.
    last_seen: u32,
}

/// A number of rows, and the sum of their counts.
#[derive(Clone, Copy, Default)]
struct Sum {
    rows: u64,
    counts: Counts,
}

impl Sum {
    fn add(&mut self, row: &Row) {
        self.rows += 1;
        self.counts.add(&row.counts());
    }
}

/// Smaller than the report's group, which holds the causes too.
#[derive(Default)]
struct Group {
    number: u32,
    closed: Sum,
    all: Sum,
    lost: History,
}

#[derive(Default)]
pub(super) struct Board {
    pub(super) by: Option<GroupBy>,
    /// The row whose detail is on display, which no limit pushes out.
    pub(super) opened: Option<RowId>,
    second: u32,
    /// Oldest first.
    closed: Vec<Row>,
    /// Only rows with retransmissions have these.
    histories: FxHashMap<RowId, Box<Histories>>,
    verdicts: FxHashMap<RowId, Verdicts>,
    /// The standard hasher resists collisions, which peers could cause by their addresses.
    groups: HashMap<(Key, Direction), Box<Group>>,
}

impl Board {
    pub(super) fn new(by: Option<GroupBy>) -> Self {
        Self {
            by,
            ..Self::default()
        }
    }

    pub(super) fn add_closed(&mut self, row: &Row) {
        if let Some(group) = self.group(row) {
            group.closed.add(row);
        }
        self.closed.push(row.clone());
        if self.closed.len() >= 3 * CLOSED {
            let rank = |row: &Row| Reverse((Some(row.id()) == self.opened, row.counts().rank()));
            self.closed[..2 * CLOSED].sort_by_cached_key(rank);
            for row in self.closed.drain(CLOSED..2 * CLOSED) {
                self.verdicts.remove(&row.id());
            }
        }
    }

    pub(super) fn add_verdict(&mut self, judged: &Judged) {
        if self.verdicts.len() >= MAX_JUDGED {
            // The half with the fewest verdicts is forgotten.
            let rank = |(&id, verdicts): (&RowId, &Verdicts)| {
                (Some(id) == self.opened, verdicts.total(), id)
            };
            let mut ranks: Vec<_> = self.verdicts.iter().map(rank).collect();
            for (.., id) in ranks.select_nth_unstable(MAX_JUDGED / 2).0 {
                self.verdicts.remove(id);
            }
        }
        self.verdicts
            .entry((judged.id, Direction::Out))
            .or_default()
            .add(judged);
    }

    fn group(&mut self, row: &Row) -> Option<&mut Group> {
        let mut key = (self.by?.key(row.open(), row.workload()), row.id().1);
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&key) {
            key.0 = Key::Overflow;
        }
        let number = self.groups.len() as u32;
        let new = || {
            Box::new(Group {
                number,
                ..Group::default()
            })
        };
        Some(self.groups.entry(key).or_insert_with(new))
    }

    /// Brings the histories and the groups up to the second `now`.
    pub(super) fn advance(&mut self, open: OpenRows, now: u32) {
        let before = std::mem::replace(&mut self.second, now);
        for group in self.groups.values_mut() {
            group.all = group.closed;
        }
        let note = |all: &mut FxHashMap<RowId, Box<Histories>>, row: &Row| {
            let counts = row.counts();
            if counts.retransmitted > 0 {
                let histories = all.entry(row.id()).or_default();
                histories.lost.note(counts.lost, before, now);
                histories
                    .retransmitted
                    .note(counts.retransmitted, before, now);
                histories.last_seen = now;
            }
        };
        for row in open.iter() {
            note(&mut self.histories, &row);
            if let Some(group) = self.group(&row) {
                group.all.add(&row);
            }
        }
        for row in &self.closed {
            note(&mut self.histories, row);
        }
        self.histories.retain(|_, it| it.last_seen == now);
        for group in self.groups.values_mut() {
            group.lost.note(group.all.counts.lost, before, now);
        }
    }

    /// Overwrites `snapshot`, so that the entries of a large host are never held twice.
    pub(super) fn fill(&mut self, snapshot: &mut Snapshot, open: OpenRows, summary: Summary) {
        snapshot.second = self.second;
        snapshot.summary = summary;
        let entries = &mut snapshot.connections;
        entries.clear();
        entries.extend(open.iter().map(|row| self.entry(&row)));
        snapshot.open = if open.scope.outbound_rows {
            entries.iter().filter(|entry| !entry.is_inbound()).count()
        } else {
            open.tracker.connections().count()
        } as u64;
        let closed = std::mem::take(&mut self.closed);
        entries.extend(closed.iter().map(|row| self.entry(row)));
        self.closed = closed;

        snapshot.groups.clear();
        for ((key, direction), group) in &self.groups {
            // Beside the outbound groups, inbound ones with nothing amiss are noise.
            if *direction == Direction::In
                && open.scope.outbound_rows
                && !group.all.counts.is_troubled()
            {
                continue;
            }
            snapshot.groups.push(Entry {
                number: group.number.into(),
                group: group.number,
                is_closed: group.all.rows == group.closed.rows,
                name: Name::Group {
                    key: key.clone(),
                    direction: *direction,
                    connections: group.all.rows,
                },
                counts: group.all.counts,
                recent: self.recent(&group.lost),
            });
        }
    }

    fn entry(&mut self, row: &Row) -> Entry {
        Entry {
            number: row.id().0,
            group: self.group(row).map_or(0, |group| group.number),
            is_closed: row.is_final(),
            name: Name::Connection(Ends::of(row)),
            counts: row.counts(),
            recent: (self.histories.get(&row.id())).and_then(|it| self.recent(&it.lost)),
        }
    }

    fn recent(&self, history: &History) -> Option<Box<[f32; RECENT]>> {
        let seconds = history.seconds(self.second);
        (seconds != [0.0; RECENT]).then(|| Box::new(seconds))
    }

    pub(super) fn detail(&self, id: RowId, open: OpenRows) -> Option<Detail> {
        let closed = self.closed.iter().find(|row| row.id() == id);
        let empty = Box::default();
        let histories = self.histories.get(&id).unwrap_or(&empty);
        Some(Detail {
            row: closed.cloned().or_else(|| open.find(id))?,
            lost: histories.lost.seconds(self.second),
            retransmitted: histories.retransmitted.seconds(self.second),
            verdicts: self.verdicts.get(&id).cloned().unwrap_or_default(),
        })
    }
}
