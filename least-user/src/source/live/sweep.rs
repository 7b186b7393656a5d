//! Runs the iterators, which find what no hook sees: the processes, namespaces and sockets that
//! were there before, and the counters of connections that are still open.

use std::fs::File;
use std::io::{ErrorKind, Read};

use anyhow::{Result, ensure};
use bytemuck::Pod;
use least_ebpf::config::{counter, target};
use least_ebpf::record::{Snapshot, Thread};

use super::namespaces::Wanted;
use super::programs::{self, EACH_FILE, EACH_TASK};
use super::watch::Live;
use super::{clock::now, nsfs};
use crate::event::Warning;
use crate::source::Sink;

/// An iterator can pass over a socket whose neighbour in the hash table closes, so one miss proves
/// nothing.
const MISSES_THAT_PROVE_A_CLOSE: u8 = 3;

/// Passes an iterator's records to `take`, some at a time.
///
/// A read stays well within the kernel's buffer of 8 pages. If that overflowed, the kernel would
/// discard a record and run the program on the same object again.
fn read<T: Pod>(mut pass: File, mut take: impl FnMut(&[T]) -> Result<()>) -> Result<()> {
    let mut records = vec![T::zeroed(); 16_384 / size_of::<T>()];
    loop {
        match pass.read(bytemuck::cast_slice_mut(&mut records)) {
            Ok(0) => return Ok(()),
            Ok(bytes) => take(&records[..bytes / size_of::<T>()])?,
            // The kernel returns early after a million objects that yield no record.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

impl Live {
    /// Selects the given processes and the descendants that they have now.
    pub(super) fn seed(&mut self) -> Result<()> {
        let own = (self.selection.own_children).then(|| (std::process::id(), target::PARENT));
        let given = self.selection.pids.iter().map(|&pid| (pid, target::LIVE));
        let seeds: Vec<_> = given.chain(own).collect();
        for &(pid, state) in &seeds {
            self.maps.seeds.insert(pid, state, 0)?;
        }
        self.threads(EACH_TASK, &mut Wanted::default())?;
        for (pid, _) in seeds {
            // Fails for a pid that was given twice.
            let _ = self.maps.seeds.remove(&pid);
        }
        // A child with a lower pid than its parent takes another pass.
        while self.threads(EACH_TASK, &mut Wanted::default())? {}
        ensure!(
            self.selection.own_children || !self.targets_have_gone(),
            "the process has exited or is a kernel thread; find the right pid with `ss -tp`"
        );
        Ok(())
    }

    /// Runs an iterator over tasks or their files. Adds the namespaces that it names to `wanted`,
    /// and tells whether it selected a new process.
    fn threads(&mut self, iterator: &str, wanted: &mut Wanted) -> Result<bool> {
        let mut added = false;
        read(self.programs.iterate(iterator)?, |threads: &[Thread]| {
            for thread in threads.iter().filter(|thread| thread.netns != 0) {
                added |= thread.added != 0;
                let hint = wanted.entry(thread.netns).or_default();
                if hint.is_none() && thread.tid != 0 {
                    *hint = Some(nsfs::of_thread(thread.tid));
                }
            }
            Ok(())
        })?;
        Ok(added)
    }

    /// The namespaces that hold a selected process or connection.
    fn namespaces_in_use(&mut self) -> Result<Wanted> {
        if let Some(inode) = self.only_netns {
            let only = (!self.namespace_has_gone()).then_some((inode, None));
            return Ok(Wanted::from_iter(only));
        }
        let mut wanted = Wanted::default();
        self.threads(EACH_TASK, &mut wanted)?;
        if !self.selection.by_process() {
            for (inode, path) in nsfs::mounted() {
                wanted.insert(inode, Some(path));
            }
        }
        if self.selection.own_children {
            wanted.insert(self.namespaces.own, None);
        }
        for inode in self.connections.namespaces() {
            wanted.entry(inode).or_default();
        }
        Ok(wanted)
    }

    /// Attaches to the interfaces first, so that no connection is watched without its ACKs.
    pub(super) fn first_sweep(&mut self, sink: &mut impl Sink) -> Result<()> {
        let wanted = self.namespaces_in_use()?;
        let mut failures = self.namespaces.enter_all(&wanted, &mut self.programs);
        // A namespace that fails is fatal only with `--pid`, or if no other could be entered.
        if self.selection.by_pid() || self.namespaces.entered.is_empty() {
            failures.pop().map_or(Ok(()), Err)?;
        }
        for failure in failures {
            log::warn!("{failure:#}");
        }
        self.programs.attach(programs::SOCKETS)?;
        self.sweep_with(false, sink)?;
        // The first pass cannot see who shares a listener that it has yet to select, nor what was
        // accepted while it ran.
        if self.selection.by_process() {
            self.sweep_with(false, sink)?;
        }
        Ok(())
    }

    /// Brings the counters of all open connections up to date.
    pub(crate) fn sweep(&mut self, sink: &mut impl Sink) -> Result<()> {
        // Nothing announces a program that has been put ahead of ours through TCX.
        for namespace in self.namespaces.entered.values_mut() {
            if let Err(error) = namespace.reconcile(&mut self.programs) {
                log::debug!("{error:#}");
            }
        }
        self.sweep_with(false, sink)
    }

    /// Gives the last figures of all connections.
    pub(crate) fn finish(&mut self, sink: &mut impl Sink) -> Result<()> {
        self.sweep_with(true, sink)?;
        if !self.connections.all_found() {
            self.sweep_with(true, sink)?;
            self.close_missing(2, sink);
        }
        self.publish_health(now(), sink);
        log::debug!("{} records came through the ring", self.records);
        Ok(())
    }

    fn sweep_with(&mut self, watch_ends: bool, sink: &mut impl Sink) -> Result<()> {
        self.drain(sink)?;
        let mut wanted = self.namespaces_in_use()?;
        // This selects sockets, so it must not run before the hook that sees them close.
        self.threads(EACH_FILE, &mut wanted)?;
        for inode in self.namespaces.keep_only(&wanted) {
            let _ = self.maps.hooked.remove(&inode);
        }
        // A namespace that has just been deleted fails once. Only a second failure is worth a warning.
        let failed_before = self.namespaces.failed.clone();
        for error in self.namespaces.enter_all(&wanted, &mut self.programs) {
            log::debug!("{error:#}");
        }
        if !self.namespaces.failed.is_disjoint(&failed_before) {
            self.health.warnings.insert(Warning::NamespaceUnseen);
        }
        self.mark_hooked(wanted.into_keys());
        self.maps.homes.update(self.namespaces.addresses());

        self.connections.begin_sweep();
        for inode in Vec::from_iter(self.namespaces.entered.keys().copied()) {
            let pass = self.namespaces.entered[&inode].sockets(&mut self.programs)?;
            read(pass, |snapshots: &[Snapshot]| {
                // A connection opens before its records, and its totals follow them.
                for snapshot in snapshots {
                    self.connections.admit(snapshot, sink);
                }
                self.drain(sink)?;
                for snapshot in snapshots {
                    self.connections.update(snapshot, watch_ends, sink);
                }
                Ok(())
            })?;
        }
        self.health.programs_skipped = self.programs.skipped();
        // A skipped program's backup usually does its work. If both were skipped, a row is missing.
        let unopened = self.maps.counters.get(&counter::UNOPENED, 0)?;
        if self.health.programs_skipped > 0 && unopened > self.unopened_at_start {
            self.health.warnings.insert(Warning::HookSkipped);
        }
        self.drain(sink)?;
        self.close_missing(MISSES_THAT_PROVE_A_CLOSE, sink);
        self.follow_nat()
    }

    /// Closes, or warns of, the connections that `misses` sweeps in a row have not found.
    fn close_missing(&mut self, misses: u8, sink: &mut impl Sink) {
        let has_dropped = self.health.events_dropped > 0;
        let swept = |inode| self.namespaces.entered.contains_key(&inode);
        self.connections
            .close_missing(misses, now(), has_dropped, swept, sink);
    }
}
