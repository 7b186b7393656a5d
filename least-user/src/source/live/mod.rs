//! Events from the running kernel.
//!
//! [`Live::start`] loads and attaches the eBPF programs. Their records then come by two ways: through
//! the ring, which [`Live::poll`] reads, and from the iterators that [`Live::sweep`] runs over the open
//! sockets. [`connections`] turns both into events.

mod btf;
mod cgroups;
mod check;
mod clock;
mod connection;
mod connections;
mod decode;
mod drops;
mod homes;
mod hooks;
mod members;
mod names;
mod namespaces;
mod nsfs;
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
mod watch;

use std::os::fd::{AsFd, BorrowedFd};
use std::time::SystemTime;

use anyhow::{Context, Result};
use least_ebpf::config::counter;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

pub(crate) use self::btf::Kernel;
pub(crate) use self::check::check;
use self::clock::{jiffy_us, now};
use self::connections::Connections;
use self::members::Members;
pub(crate) use self::names::Name;
use self::namespaces::{Namespaces, Wanted};
use self::programs::Programs;
pub(crate) use self::selection::{Limits, Selection};
pub(crate) use self::watch::Live;
use super::Sink;
use crate::event::{Health, Kind, Nanos, Source, Warning};

/// The epoll key of the ring and of the cgroups' inotify. Every other key is a namespace's inode.
const RING: u64 = 0;
/// How often to check whether a namespace has been deleted.
const DELETION_CHECK_PERIOD: Nanos = 250_000_000;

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
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        // Edge-triggered, since the programs choose when the reader is worth waking.
        let on_edge = EpollFlags::EPOLLIN | EpollFlags::EPOLLET;
        epoll.add(&maps.ring, EpollEvent::new(on_edge, RING))?;
        if let Some(cgroups) = members.as_ref().and_then(Members::notifications) {
            epoll.add(cgroups, EpollEvent::new(EpollFlags::EPOLLIN, RING))?;
        }
        let mut live = Self {
            members,
            selection,
            limits,
            only_netns: netns.is_some().then_some(config.netns),
            namespaces: Namespaces::new(epoll)?,
            programs,
            maps,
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
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        source.unix_time = since_epoch.as_nanos() as Nanos;
        source.sees_inbound = true;
        source.sees_drops = kernel.has_drop_reasons();
        sink.emit(now(), 0, Kind::Source(source));
        live.publish_health(now(), sink);
        live.maps.tables.make_room(0)?;
        live.select_cgroups()?;
        if source.sees_drops {
            live.programs.attach(programs::DROPS)?;
        }
        if netns.is_some() {
            (live.namespaces).enter(config.netns, netns, &mut live.programs)?;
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
        self.namespaces.epoll.0.as_fd()
    }

    /// Passes on what has happened. To be called many times a second.
    pub(crate) fn poll(&mut self, sink: &mut impl Sink) -> Result<()> {
        let mut ready = [EpollEvent::empty(); 64];
        let count = self.namespaces.epoll.wait(&mut ready, EpollTimeout::ZERO);
        for event in &ready[..count.unwrap_or(0)] {
            if let Some(namespace) = self.namespaces.entered.get_mut(&(event.data() as u32))
                && let Err(error) = namespace.reconcile(&mut self.programs)
            {
                log::warn!("{error:#}");
            }
        }
        if self.members.as_mut().is_some_and(Members::refresh) {
            self.select_cgroups()?;
            // Finds the sockets that the new cgroups' processes have already opened.
            self.sweep(sink)?;
        }
        self.drain(sink)?;

        let inodes = self.connections.new_namespaces.drain();
        let unknown = inodes.filter(|&inode| !self.namespaces.knows(inode));
        let new: Wanted = unknown.map(|inode| (inode, None)).collect();
        if !new.is_empty() {
            // A failure is only logged here. A connection that it affects gets a warning later.
            for error in self.namespaces.enter_all(&new, &mut self.programs) {
                log::debug!("{error:#}");
            }
            self.mark_hooked(new.into_keys());
            self.maps.homes.update(self.namespaces.addresses());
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
        let map = &mut self.maps.cgroups;
        let ids = Vec::from_iter(self.members.iter().flat_map(Members::ids));
        for gone in Vec::from_iter(map.keys().flatten().filter(|id| !ids.contains(id))) {
            map.remove(&gone)?;
        }
        ids.iter()
            .try_for_each(|id| map.insert(id, 1, 0))
            .context("over 4096 cgroups have that name; select by what holds them")
    }

    /// Lets go of deleted namespaces, which keep their interfaces for as long as we hold them open.
    fn release_deleted(&mut self) {
        let time = now();
        if time.saturating_sub(self.namespaces_checked) < DELETION_CHECK_PERIOD {
            return;
        }
        self.namespaces_checked = time;
        let in_use = |inode| self.connections.namespaces().any(|netns| netns == inode);
        for inode in self.namespaces.release_deleted(in_use) {
            log::debug!("network namespace {inode} has been deleted");
            let _ = self.maps.hooked.remove(&inode);
        }
    }
}
