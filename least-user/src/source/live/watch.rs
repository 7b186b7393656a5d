//! The state of a watch, and the reading of its ring.

use anyhow::Result;
use least_ebpf::config::{counter, hooked, target};

use super::clock::now;
use super::connections::Connections;
use super::members::Members;
use super::namespaces::Namespaces;
use super::programs::{self, Maps, Programs};
use super::selection::{Limits, Selection};
use crate::event::{Health, Kind, Nanos};
use crate::source::Sink;

/// A watch in progress. Dropping it detaches everything.
pub(crate) struct Live {
    pub(super) selection: Selection,
    pub(super) limits: Limits,
    /// The inode of the one selected namespace, if there is one.
    pub(super) only_netns: Option<u32>,
    pub(super) members: Option<Members>,
    pub(super) namespaces: Namespaces,
    pub(super) programs: Programs,
    pub(super) maps: Maps,
    pub(super) connections: Connections,
    pub(super) follows_nat: bool,
    /// When the namespaces were last checked for deleted ones.
    pub(super) namespaces_checked: Nanos,
    /// [`counter::UNOPENED`] once the first sweep had found the older connections.
    pub(super) unopened_at_start: u64,
    pub(super) health: Health,
    /// `health` as the sink last saw it.
    pub(super) published: Health,
    pub(super) records: u64,
}

impl Live {
    /// Whether one namespace was selected, and that has been deleted.
    pub(crate) fn namespace_has_gone(&self) -> bool {
        self.only_netns
            .is_some_and(|inode| !self.namespaces.entered.contains_key(&inode))
    }

    /// Reads the ring, and the closing snapshots that did not fit in it.
    pub(super) fn drain(&mut self, sink: &mut impl Sink) -> Result<()> {
        let time = now();
        let dropped = self.maps.counters.get(&counter::DROPPED, 0)?;
        let has_dropped = std::mem::replace(&mut self.health.events_dropped, dropped) != dropped;
        // Listed first, so that all of a connection's other records come before its last.
        let spilled: Vec<u64> = match dropped {
            0 => Vec::new(),
            _ => self.maps.spilled.keys().filter_map(Result::ok).collect(),
        };
        // No more than a full ring, so that a flood cannot hold up timers and signals.
        let mut budget = self.limits.ring_size as usize;
        while budget > 0
            && let Some(record) = self.maps.ring.next()
        {
            budget = budget.saturating_sub(record.len());
            self.records += 1;
            self.connections.on_record(&record, sink);
        }
        for id in spilled {
            if let Ok(snapshot) = self.maps.spilled.get(&id, 0) {
                self.maps.spilled.remove(&id)?;
                self.connections.on_record(&snapshot, sink);
            }
        }
        self.connections
            .expire(time, has_dropped, self.maps.tables.max_lingering(), sink);
        let entered = &self.namespaces.entered;
        let overflows = |inode| entered.get(&inode)?.overflows.as_ref()?.since_start();
        self.connections.report_listeners(overflows, sink);
        self.health.connections_missed = self.maps.counters.get(&counter::MISSED, 0)?;
        if self.health != self.published {
            self.publish_health(time, sink);
        }
        Ok(())
    }

    pub(super) fn publish_health(&mut self, time: Nanos, sink: &mut impl Sink) {
        self.published = self.health;
        sink.emit(time, 0, Kind::Health(self.health));
    }

    /// Attaches the NAT program, but only once NAT is possible, since it runs for every packet sent.
    pub(super) fn follow_nat(&mut self) -> Result<()> {
        if self.connections.saw_netfilter && !self.follows_nat {
            self.programs.attach(programs::NAT)?;
            self.follows_nat = true;
            self.mark_hooked(self.namespaces.all().collect::<Vec<_>>());
        }
        Ok(())
    }

    /// Tells the programs that a new connection in these namespaces is no reason to wake the reader.
    pub(super) fn mark_hooked(&mut self, inodes: impl IntoIterator<Item = u32>) {
        let state = if self.follows_nat {
            hooked::TRANSLATING
        } else {
            hooked::PLAIN
        };
        for inode in inodes {
            // A full map costs only needless wake-ups.
            let _ = self.maps.hooked.insert(inode, state, 0);
        }
    }

    /// Whether processes were selected by pid, and the last of them has exited.
    pub(crate) fn targets_have_gone(&self) -> bool {
        let is_live =
            |entry: Result<(u32, u32), _>| entry.is_ok_and(|(_, state)| state == target::LIVE);
        self.selection.by_pid() && !self.maps.targets.iter().any(is_live)
    }

    /// How many connections had unacknowledged data at the last sweep.
    pub(crate) fn sending(&self) -> usize {
        self.connections.sending()
    }

    /// Whether a connection has closed, and its duplicate notices may yet come.
    pub(crate) fn awaits_late_acks(&self) -> bool {
        self.connections.lingering() > 0
    }
}
