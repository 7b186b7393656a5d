//! Events from the running kernel.

mod btf;
mod cgroups;
mod check;
mod clock;
mod connection;
mod connections;
mod decode;
mod drops;
mod hooks;
mod members;
mod names;
mod namespace;
mod namespaces;
mod order;
mod overflows;
mod owners;
mod peers;
mod privileges;
mod programs;
mod selection;
mod status;
mod sweep;
mod tables;

use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use least_ebpf::config::{counter, hooked, target};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::time::{ClockId, clock_getres};

pub(crate) use self::btf::Kernel;
pub(crate) use self::check::check;
use self::clock::now;
use self::connections::Connections;
use self::members::Members;
pub(crate) use self::names::Name;
use self::namespaces::{Namespaces, Wanted};
use self::programs::{Maps, Programs};
pub(crate) use self::selection::{Limits, Selection};
use super::Sink;
use crate::event::{Event, Health, Kind, Nanos, Source, Warning};

/// The key of the ring, and of news of cgroups, among the descriptors that are polled. The others'
/// are namespace inodes.
const RING: u64 = 0;

/// A watch in progress. Dropping it detaches everything.
pub(crate) struct Live {
    selection: Selection,
    limits: Limits,
    /// The inode of the one selected namespace, if there is one.
    only_netns: Option<u32>,
    members: Option<Members>,
    namespaces: Namespaces,
    programs: Programs,
    maps: Maps,
    news: Epoll,
    connections: Connections,
    follows_nat: bool,
    /// When it was last asked which namespaces have been deleted.
    namespaces_checked: Nanos,
    /// [`counter::UNOPENED`] once the first sweep had found the older connections.
    unopened_at_start: u64,
    health: Health,
    published: Health,
    records: u64,
}

/// The length of the kernel's tick.
fn jiffy_us() -> Result<u32> {
    Ok(Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?).as_micros() as u32)
}

impl Live {
    /// Returns once every hook is attached and every selected connection is being watched.
    pub(crate) fn start(
        selection: Selection,
        limits: Limits,
        sink: &mut impl Sink,
    ) -> Result<Self> {
        privileges::to_watch()?;
        let (config, netns) = selection.resolve()?;
        let members = Members::find(&selection)?;
        let kernel = Kernel::running()?;
        let (programs, maps) = Programs::load(&kernel, config, selection.pids.len() + 1, limits)?;
        log::debug!("programs loaded");
        let news = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        // Edge-triggered, since the programs choose when the reader is worth waking.
        news.add(
            &maps.ring,
            EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, RING),
        )?;
        if let Some(cgroups) = members.as_ref().and_then(Members::news) {
            news.add(cgroups, EpollEvent::new(EpollFlags::EPOLLIN, RING))?;
        }
        let mut live = Self {
            members,
            selection,
            limits,
            only_netns: netns.is_some().then_some(config.netns),
            namespaces: Namespaces::new()?,
            programs,
            maps,
            news,
            connections: Connections::new(&kernel, jiffy_us()?),
            follows_nat: false,
            namespaces_checked: 0,
            unopened_at_start: u64::MAX,
            health: Health::default(),
            published: Health::default(),
            records: 0,
        };
        if live.selection.spans_pid_namespaces()
            && let Err(error) = privileges::to_see_all_processes()
        {
            log::warn!("{error:#}");
            live.health.warnings.insert(Warning::ProcessesUnseen);
        }
        if let Some(Err(error)) = (!kernel.has_tcx).then(privileges::to_tap) {
            log::warn!("{error:#}");
        }
        let mut source = Source::default();
        source.unix_time = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_nanos() as Nanos;
        (source.sees_inbound, source.sees_drops) = (true, kernel.has_drop_reasons());
        sink.observe(&Event {
            time: now(),
            connection: 0,
            kind: Kind::Source(source),
        });
        live.publish_health(now(), sink);
        live.maps.tables.make_room(0)?;
        live.select_cgroups()?;
        if source.sees_drops {
            live.programs.attach(programs::DROPS)?;
        }
        if netns.is_some() {
            live.namespaces
                .enter(config.netns, netns, &live.news, &mut live.programs)?;
        }
        if live.selection.by_pid() {
            live.programs.attach(programs::PROCESSES)?;
            live.seed()?;
        }
        live.first_sweep(sink)?;
        live.unopened_at_start = live.maps.counters.get(&counter::UNOPENED, 0)?;
        Ok(live)
    }

    /// Readable when [`Live::poll`] should be called ahead of its turn.
    pub(crate) fn urgent(&self) -> BorrowedFd<'_> {
        self.news.0.as_fd()
    }

    /// Passes on what has happened. To be called many times a second.
    pub(crate) fn poll(&mut self, sink: &mut impl Sink) -> Result<()> {
        let mut ready = [EpollEvent::empty(); 64];
        let count = self.news.wait(&mut ready, EpollTimeout::ZERO).unwrap_or(0);
        for event in &ready[..count] {
            if let Some(namespace) = self.namespaces.entered.get_mut(&(event.data() as u32))
                && let Err(error) = namespace.reconcile(&mut self.programs)
            {
                log::warn!("{error:#}");
            }
        }
        if self.members.as_mut().is_some_and(Members::refresh) {
            self.select_cgroups()?;
            // Finds what its processes have opened meanwhile.
            self.sweep(sink)?;
        }
        self.drain(sink)?;

        let known = &self.namespaces;
        let arrivals = self
            .connections
            .arrivals
            .drain()
            .filter(|&inode| !known.knows(inode));
        let new: Wanted = arrivals.map(|inode| (inode, None)).collect();
        if !new.is_empty() {
            // Their connections get a warning if it turns out to matter.
            for error in self
                .namespaces
                .enter_all(&new, &self.news, &mut self.programs)
            {
                log::debug!("{error:#}");
            }
            self.mark_hooked(new.into_keys());
        }
        if let Some(log) = &mut self.maps.log {
            log.flush();
        }
        self.maps.tables.make_room(self.connections.lingering())?;
        self.release_deleted();
        self.follow_nat()
    }

    /// Tells the programs which cgroups are selected now.
    fn select_cgroups(&mut self) -> Result<()> {
        let (map, ids) = (
            &mut self.maps.cgroups,
            Vec::from_iter(self.members.iter().flat_map(Members::ids)),
        );
        for gone in Vec::from_iter(map.keys().flatten().filter(|id| !ids.contains(id))) {
            map.remove(&gone)?;
        }
        ids.iter()
            .try_for_each(|id| map.insert(id, 1, 0))
            .context("over 4096 cgroups have that name; select by what holds them")
    }

    /// A deleted namespace keeps its interfaces and their names for as long as we hold it.
    fn release_deleted(&mut self) {
        const PERIOD: Nanos = 250_000_000;
        let time = now();
        if time.saturating_sub(self.namespaces_checked) < PERIOD {
            return;
        }
        self.namespaces_checked = time;
        let in_use = |inode| self.connections.namespaces().any(|netns| netns == inode);
        for inode in self.namespaces.release_deleted(in_use) {
            log::debug!("network namespace {inode} has been deleted");
            let _ = self.maps.hooked.remove(&inode);
        }
    }

    /// Whether one namespace was selected, and that has been deleted.
    pub(crate) fn namespace_has_gone(&self) -> bool {
        self.only_netns
            .is_some_and(|inode| !self.namespaces.entered.contains_key(&inode))
    }

    /// Reads the ring, and what did not fit in it.
    fn drain(&mut self, sink: &mut impl Sink) -> Result<()> {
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

    fn publish_health(&mut self, time: Nanos, sink: &mut impl Sink) {
        self.published = self.health;
        sink.observe(&Event {
            time,
            connection: 0,
            kind: Kind::Health(self.health),
        });
    }

    /// This hook runs for every packet that the host sends, so it waits until NAT is possible.
    fn follow_nat(&mut self) -> Result<()> {
        if self.connections.saw_netfilter && !self.follows_nat {
            self.programs.attach(programs::NAT)?;
            self.follows_nat = true;
            self.mark_hooked(self.namespaces.all().collect::<Vec<_>>());
        }
        Ok(())
    }

    /// Tells the programs that a new connection in these namespaces is no reason to wake the reader.
    fn mark_hooked(&mut self, inodes: impl IntoIterator<Item = u32>) {
        let state = if self.follows_nat {
            hooked::TRANSLATING
        } else {
            hooked::PLAIN
        };
        for inode in inodes {
            // A full map costs only those wake-ups.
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

    /// Whether a connection has closed, and reports of its duplicates may yet come.
    pub(crate) fn awaits_late_acks(&self) -> bool {
        self.connections.lingering() > 0
    }
}
