//! Sums connections by what they have in common.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use super::row::{Counts, Row};
use super::text::harmless;
use crate::event::{Open, Workload};
use crate::report::{Figures, InboundFigures};

/// The most groups in a report. Each takes about 600 bytes.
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

#[derive(Clone, Default)]
pub(super) struct Group {
    pub(super) connections: u64,
    pub(super) figures: Figures,
}

impl Group {
    fn add(&mut self, row: &Row) {
        self.connections += 1;
        match row {
            Row::Out(row) => self.figures += &row.figures,
            Row::In(row) => self.add_inbound(&row.figures),
        }
    }

    /// JSON's `group` object has only the sender's fields, and scripts rely on that. So inbound
    /// figures are summed under those names.
    fn add_inbound(&mut self, inbound: &InboundFigures) {
        let counts = Counts::inbound(inbound);
        let mut figures = Figures::default();
        figures.segments_sent = counts.sent;
        figures.retransmitted = counts.retransmitted;
        figures.lost = inbound.lost;
        figures.lost_min = inbound.lost_min;
        figures.lost_max = inbound.lost_max;
        figures.lost_uncounted = inbound.lost_uncounted;
        figures.host_drops = inbound.host_drops.clone();
        figures.data_dropped_here = inbound.dropped_here();
        figures.warnings = inbound.warnings;
        self.figures += &figures;
    }
}

#[derive(Clone)]
pub(crate) struct Groups {
    pub(super) by: GroupBy,
    /// The standard hasher resists collisions, which peers could cause by their addresses.
    sums: HashMap<Key, Box<Group>>,
    limit: usize,
}

impl Groups {
    pub(crate) fn new(by: GroupBy) -> Self {
        Self {
            by,
            sums: HashMap::new(),
            limit: MAX_GROUPS,
        }
    }

    pub(crate) fn add(&mut self, row: &Row) {
        let mut key = self.by.key(row.open(), row.workload());
        if self.sums.len() >= self.limit && !self.sums.contains_key(&key) {
            key = Key::Overflow;
        }
        self.sums.entry(key).or_default().add(row);
    }

    pub(super) fn worst_first(&self) -> Vec<(&Key, &Group)> {
        let mut groups: Vec<_> = self
            .sums
            .iter()
            .map(|(key, group)| (key, &**group))
            .collect();
        groups.sort_unstable_by_key(|&(key, group)| {
            (Reverse(Counts::outbound(&group.figures).rank()), key)
        });
        groups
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
            .map(|(key, group)| (key.name(), group.figures.lost))
            .collect();
        assert_eq!(sums, [(None, 7), (Some("40001"), 2), (Some("40002"), 2)]);
    }
}
