//! Sums connections by what they have in common.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use super::row::{Counts, Row};
use super::text::harmless;
use crate::event::{Open, Workload};
use crate::report::{Direction, Figures, InboundFigures};

/// The most groups in a report. Each takes about a kilobyte.
pub(super) const MAX_GROUPS: usize = 65_536;

/// What the connections of a group have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum GroupBy {
    /// The peer's address
    Remote,
    /// The server's port
    Port,
    /// The name of the process
    Process,
    /// The process's cgroup
    Cgroup,
    /// Its systemd unit
    Unit,
    /// Its container
    Container,
    /// Its pod
    Pod,
}

impl GroupBy {
    pub(super) fn code(self) -> &'static str {
        match self {
            Self::Remote => "remote",
            Self::Port => "port",
            Self::Process => "process",
            Self::Cgroup => "cgroup",
            Self::Unit => "unit",
            Self::Container => "container",
            Self::Pod => "pod",
        }
    }

    /// Whether two connections are sure to be of one group. This is much quicker than their keys are.
    fn joins(self, a: &Open, b: &Open) -> bool {
        match self {
            Self::Remote => a.remote.ip() == b.remote.ip(),
            Self::Port => server_port(a) == server_port(b),
            _ => false,
        }
    }

    pub(super) fn key(self, open: &Open, workload: &Workload) -> Key {
        let name = match self {
            Self::Remote => Some(open.remote.ip().to_string().into()),
            Self::Port => Some(server_port(open).to_string().into()),
            Self::Process => open.owner.comm.clone(),
            Self::Cgroup => open.owner.cgroup.clone(),
            Self::Unit => workload.unit.clone(),
            Self::Container => workload.container.clone(),
            Self::Pod => workload.pod.clone(),
        };
        name.map_or(Key::Unknown, Key::Named)
    }
}

/// Where the handshake was not seen, the lower port is taken: clients get high ones.
fn server_port(open: &Open) -> u16 {
    match open.is_server {
        Some(true) => open.local.port(),
        Some(false) => open.remote.port(),
        None => open.local.port().min(open.remote.port()),
    }
}

/// The name of a group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Key {
    /// The name may come from outside, and hold anything.
    Named(Arc<str>),
    Unknown,
    /// The group of all rows whose own group found no room.
    Overflow,
}

impl Key {
    pub(super) fn name(&self) -> Option<&str> {
        match self {
            Self::Named(name) => Some(name),
            Self::Unknown | Self::Overflow => None,
        }
    }

    /// The name as a terminal shows it, in at most so many columns.
    pub(super) fn shown(&self, columns: usize) -> String {
        match self {
            Self::Named(name) => harmless(name, columns),
            Self::Unknown => "(unknown)".to_owned(),
            Self::Overflow => "(all others)".to_owned(),
        }
    }
}

/// The sums of a group's rows in each direction, and how many rows those are.
#[derive(Clone, Default)]
pub(super) struct Group {
    pub(super) senders: u64,
    pub(super) outbound: Figures,
    pub(super) receivers: u64,
    pub(super) inbound: InboundFigures,
}

impl Group {
    fn add(&mut self, row: &Row) {
        match row {
            Row::Out(row) => {
                self.senders += 1;
                self.outbound += &row.figures;
            }
            Row::In(row) => {
                self.receivers += 1;
                self.inbound += &row.figures;
            }
        }
    }

    pub(super) fn counts(&self, direction: Direction) -> Counts {
        match direction {
            Direction::Out => Counts::outbound(&self.outbound),
            Direction::In => Counts::inbound(&self.inbound),
        }
    }

    /// JSON's `group` object has only the sender's fields, and scripts rely on that. So inbound
    /// figures are summed under those names.
    pub(super) fn both(&self) -> Figures {
        let (inbound, counts) = (&self.inbound, self.counts(Direction::In));
        let mut figures = Figures::default();
        figures.segments_sent = counts.sent;
        figures.retransmitted = counts.retransmitted;
        figures.lost = inbound.lost;
        figures.lost_min = inbound.lost_min;
        figures.lost_max = inbound.lost_max;
        figures.lost_uncounted = inbound.lost_uncounted;
        figures.host_drops = inbound.host_drops.clone();
        figures.dropped_elsewhere = inbound.dropped_elsewhere;
        figures.delays = inbound.delays;
        figures.since = inbound.since;
        figures.until = inbound.until;
        figures.warnings = inbound.warnings;
        figures += &self.outbound;
        figures
    }
}

#[derive(Clone)]
pub(crate) struct Groups {
    pub(super) by: GroupBy,
    /// The standard hasher resists collisions, which peers could cause by their addresses.
    indices: HashMap<Key, usize>,
    sums: Vec<Group>,
    /// The last connection that was looked up, and the index of its group.
    last: Option<(Open, usize)>,
    limit: usize,
}

impl Groups {
    pub(crate) fn new(by: GroupBy) -> Self {
        Self {
            by,
            indices: HashMap::new(),
            sums: Vec::new(),
            last: None,
            limit: MAX_GROUPS,
        }
    }

    pub(crate) fn add(&mut self, row: &Row) {
        let index = match &self.last {
            Some((last, index)) if self.by.joins(last, row.open()) => *index,
            _ => self.look_up(row),
        };
        self.sums[index].add(row);
    }

    fn look_up(&mut self, row: &Row) -> usize {
        let mut key = self.by.key(row.open(), row.workload());
        if self.sums.len() >= self.limit && !self.indices.contains_key(&key) {
            key = Key::Overflow;
        }
        let index = *self.indices.entry(key).or_insert(self.sums.len());
        if index == self.sums.len() {
            self.sums.push(Group::default());
        }
        self.last = Some((row.open().clone(), index));
        index
    }

    /// The groups, those that `rank` highest first.
    pub(super) fn by_rank<R: Ord>(&self, rank: impl Fn(&Group) -> R) -> Vec<(&Key, &Group)> {
        let mut groups = Vec::from_iter(
            self.indices
                .iter()
                .map(|(key, &index)| (key, &self.sums[index])),
        );
        groups.sort_by_cached_key(|&(key, group)| (Reverse(rank(group)), key));
        groups
    }

    /// The order of JSON and CSV.
    pub(super) fn worst_first(&self) -> Vec<(&Key, &Group)> {
        self.by_rank(|group| Counts::outbound(&group.both()).rank())
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples::row;
    use super::*;

    #[test]
    fn keys() {
        let mut open = row(1, 0, 0, 0).open;
        let name =
            |by: GroupBy, open: &Open| by.key(open, &Workload::default()).name().map(String::from);
        assert_eq!(name(GroupBy::Remote, &open).unwrap(), "10.0.0.2");
        assert_eq!(name(GroupBy::Process, &open).unwrap(), "nginx");
        assert_eq!(name(GroupBy::Cgroup, &open), None);
        assert_eq!(name(GroupBy::Port, &open).unwrap(), "443");
        open.is_server = Some(true);
        assert_eq!(name(GroupBy::Port, &open).unwrap(), "40001");
    }

    #[test]
    fn nothing_is_lost_past_the_limit() {
        let mut groups = Groups {
            limit: 2,
            ..Groups::new(GroupBy::Port)
        };
        for id in [1, 2, 3, 4, 1] {
            let mut row = row(id, 10, id, id);
            row.open.is_server = Some(true);
            groups.add(&Row::Out(row));
        }
        let sums = groups.worst_first().into_iter();
        let sums: Vec<_> = sums
            .map(|(key, group)| (key.name(), group.outbound.lost))
            .collect();
        assert_eq!(sums, [(None, 7), (Some("40001"), 2), (Some("40002"), 2)]);
    }
}
