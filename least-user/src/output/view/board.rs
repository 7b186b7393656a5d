//! What the view remembers of a run beyond what the tracker holds. A pause does not stop it.

use std::cmp::Reverse;
use std::collections::HashMap;

use rustc_hash::FxHashMap;

use super::evidence::Verdicts;
use super::row::{Counts, Ends, INBOUND, Name, RECENT, Row};
use super::trail::{SPAN, Trail};
use crate::Tracker;
use crate::output::Direction;
use crate::output::groups::{GroupBy, Key, MAX_GROUPS};
use crate::report::{Connection, Inbound, Summary, Update};

/// This many of the latest closed connections stay, and as many of the worst before them.
pub(super) const CLOSED: usize = 500;
/// The most connections whose verdicts are kept, at about a kilobyte each.
const MAX_JUDGED: usize = 4096;

/// What is on display.
#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) second: u32,
    pub(super) summary: Summary,
    pub(super) open: u64,
    pub(super) connections: Vec<Row>,
    pub(super) groups: Vec<Row>,
}

/// One connection in full.
pub(super) struct Detail {
    pub(super) connection: Connection,
    pub(super) lost: [f32; SPAN],
    pub(super) retransmitted: [f32; SPAN],
    pub(super) verdicts: Verdicts,
}

#[derive(Default)]
struct History {
    lost: Trail,
    retransmitted: Trail,
    /// The second in which its connection was last there.
    seen: u32,
}

/// Leaner than the report's group, which holds the causes too.
#[derive(Default)]
struct Group {
    number: u32,
    closed: (u64, Counts),
    all: (u64, Counts),
    lost: Trail,
}

#[derive(Default)]
pub(super) struct Board {
    pub(super) by: Option<GroupBy>,
    pub(super) direction: Option<Direction>,
    /// The connection whose detail is on display, which no limit pushes out.
    pub(super) opened: Option<u64>,
    second: u32,
    /// Oldest first.
    closed: Vec<Connection>,
    /// Of the connections that have retransmitted.
    histories: FxHashMap<u64, Box<History>>,
    verdicts: FxHashMap<u64, Verdicts>,
    /// With the standard hasher, since peers choose the keys.
    groups: HashMap<Key, Box<Group>>,
}

impl Board {
    pub(super) fn new(by: Option<GroupBy>, direction: Option<Direction>) -> Self {
        Self {
            by,
            direction,
            ..Self::default()
        }
    }

    pub(super) fn update(&mut self, update: &Update) {
        match update {
            Update::Inbound(row) => {
                if let Some(row) = listed(row, self.by, self.direction) {
                    self.update(&Update::Closed(Box::new(row)));
                }
            }
            Update::Closed(row)
                if row.id & INBOUND != 0 || self.direction != Some(Direction::In) =>
            {
                if let Some(Group { closed, .. }) = self.group(row) {
                    closed.0 += 1;
                    closed.1.add(&row.figures);
                }
                self.closed.push((**row).clone());
                if self.closed.len() >= 3 * CLOSED {
                    let opened = self.opened;
                    self.closed[..2 * CLOSED].sort_by_cached_key(|row| {
                        Reverse((Some(row.id) == opened, row.figures.harm()))
                    });
                    for row in self.closed.drain(CLOSED..2 * CLOSED) {
                        self.verdicts.remove(&row.id);
                    }
                }
            }
            Update::Judged(judged) => {
                if self.verdicts.len() >= MAX_JUDGED {
                    self.forget_the_least_judged();
                }
                self.verdicts.entry(judged.id).or_default().add(judged);
            }
            _ => {}
        }
    }

    fn forget_the_least_judged(&mut self) {
        let rank =
            |(&id, verdicts): (&u64, &Verdicts)| (Some(id) == self.opened, verdicts.total(), id);
        let mut ranks: Vec<_> = self.verdicts.iter().map(rank).collect();
        for (.., id) in ranks.select_nth_unstable(MAX_JUDGED / 2).0 {
            self.verdicts.remove(id);
        }
    }

    fn group(&mut self, row: &Connection) -> Option<&mut Group> {
        let (mut key, number) = (self.by?.key(&row.open, &row.workload), self.groups.len());
        if number >= MAX_GROUPS && !self.groups.contains_key(&key) {
            key = Key::Overflow;
        }
        let new = || {
            Box::new(Group {
                number: number as u32,
                ..Group::default()
            })
        };
        Some(self.groups.entry(key).or_insert_with(new))
    }

    /// Brings the histories and the groups up to the second `now`.
    pub(super) fn advance(&mut self, tracker: &Tracker, now: u32) {
        let before = std::mem::replace(&mut self.second, now);
        self.groups
            .values_mut()
            .for_each(|group| group.all = group.closed);
        let note = |histories: &mut FxHashMap<u64, Box<History>>, row: &Connection| {
            if row.figures.retransmitted > 0 {
                let history = histories.entry(row.id).or_default();
                history.lost.note(row.figures.lost, before, now);
                history
                    .retransmitted
                    .note(row.figures.retransmitted, before, now);
                history.seen = now;
            }
        };
        for row in self.open_rows(tracker) {
            note(&mut self.histories, &row);
            if let Some(Group { all, .. }) = self.group(&row) {
                all.0 += 1;
                all.1.add(&row.figures);
            }
        }
        self.closed
            .iter()
            .for_each(|row| note(&mut self.histories, row));
        self.histories.retain(|_, history| history.seen == now);
        for group in self.groups.values_mut() {
            group.lost.note(group.all.1.lost, before, now);
        }
    }

    /// Overwrites `snapshot`, so that there are never two.
    pub(super) fn fill(&mut self, snapshot: &mut Snapshot, tracker: &Tracker) {
        (snapshot.second, snapshot.summary) = (self.second, tracker.summary());
        let rows = &mut snapshot.connections;
        rows.clear();
        rows.extend(self.open_rows(tracker).map(|row| self.row(&row)));
        snapshot.open = rows.iter().filter(|row| row.id & INBOUND == 0).count() as u64;
        if self.direction == Some(Direction::In) {
            snapshot.open = tracker.connections().count() as u64;
        }
        let closed = std::mem::take(&mut self.closed);
        rows.extend(closed.iter().map(|row| self.row(row)));
        self.closed = closed;

        snapshot.groups.clear();
        snapshot
            .groups
            .extend(self.groups.iter().map(|(key, group)| Row {
                id: group.number.into(),
                group: group.number,
                closed: group.all.0 == group.closed.0,
                name: Name::Group {
                    key: key.clone(),
                    connections: group.all.0,
                },
                counts: group.all.1,
                recent: self.recent(&group.lost),
            }));
    }

    fn open_rows<'a>(&self, tracker: &'a Tracker) -> impl Iterator<Item = Connection> + use<'a> {
        let (by, direction) = (self.by, self.direction);
        let outbound = direction
            .is_none_or(Direction::has_out)
            .then(|| tracker.connections());
        let inbound = tracker
            .inbound()
            .filter_map(move |row| listed(&row, by, direction));
        outbound.into_iter().flatten().chain(inbound)
    }

    fn row(&mut self, row: &Connection) -> Row {
        Row {
            id: row.id,
            group: self.group(row).map_or(0, |group| group.number),
            closed: row.is_final,
            name: Name::Connection(Ends::of(row)),
            counts: Counts::of(&row.figures),
            recent: (self.histories.get(&row.id)).and_then(|history| self.recent(&history.lost)),
        }
    }

    fn recent(&self, trail: &Trail) -> Option<Box<[f32; RECENT]>> {
        let seconds = trail.seconds(self.second);
        (seconds != [0.0; RECENT]).then(|| Box::new(seconds))
    }

    pub(super) fn detail(&self, id: u64, tracker: &Tracker) -> Option<Detail> {
        let closed = self.closed.iter().find(|row| row.id == id);
        let none = Box::default();
        let history = self.histories.get(&id).unwrap_or(&none);
        Some(Detail {
            connection: closed.cloned().or_else(|| match id & INBOUND {
                0 => tracker.connection(id),
                _ => self.open_rows(tracker).find(|row| row.id == id),
            })?,
            lost: history.lost.seconds(self.second),
            retransmitted: history.retransmitted.seconds(self.second),
            verdicts: self.verdicts.get(&id).cloned().unwrap_or_default(),
        })
    }
}

/// An inbound row as the list shows it. Unless those are asked for, one must have something to say.
fn listed(row: &Inbound, by: Option<GroupBy>, direction: Option<Direction>) -> Option<Connection> {
    let is_listed = direction.map_or(by.is_none() && row.figures.is_troubled(), Direction::has_in);
    let mut row = is_listed.then(|| row.as_sent())?;
    row.id |= INBOUND;
    Some(row)
}
