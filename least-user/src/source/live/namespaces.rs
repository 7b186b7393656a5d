//! The network namespaces that hold something selected.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use rustc_hash::{FxHashMap, FxHashSet};

use super::namespace::{self, Namespace};
use super::programs::Programs;
use super::selection::own_namespace;

/// Namespaces by inode, each with a path that may lead into it.
pub(super) type Wanted = FxHashMap<u32, Option<PathBuf>>;

pub(super) struct Namespaces {
    pub(super) own: u32,
    has_tcx: bool,
    pub(super) entered: FxHashMap<u32, Namespace>,
    /// Those that could not be entered when last tried.
    pub(super) closed: FxHashSet<u32>,
}

impl Namespaces {
    pub(super) fn new(has_tcx: bool) -> Result<Self> {
        let (entered, closed) = Default::default();
        Ok(Self {
            own: own_namespace("net")?,
            has_tcx,
            entered,
            closed,
        })
    }

    /// Enters those of `wanted` that are new, and gives the reason for each failure.
    ///
    /// `news` reports a namespace's inode when its interfaces change.
    pub(super) fn enter_all(
        &mut self,
        wanted: &Wanted,
        news: &Epoll,
        programs: &mut Programs,
    ) -> Vec<anyhow::Error> {
        let everywhere = std::cell::LazyCell::new(namespace::all);
        let mut failures = Vec::new();
        for (&inode, hint) in wanted {
            if self.entered.contains_key(&inode) {
                continue;
            }
            let open = |path: &PathBuf| namespace::door(path, inode);
            let door = || {
                hint.as_ref()
                    .and_then(open)
                    .or_else(|| everywhere.get(&inode).and_then(open))
            };
            let outcome = match (inode != self.own).then(door) {
                Some(None) => Err(anyhow!(
                    "cannot open network namespace {inode}, which takes CAP_SYS_ADMIN, \
                     CAP_SYS_PTRACE and a process in it that /proc shows; run it with sudo on the host"
                )),
                door => self.enter(inode, door.flatten(), news, programs),
            };
            if !self.entered.contains_key(&inode) {
                self.closed.insert(inode);
            }
            failures.extend(outcome.err());
        }
        failures
    }

    /// Stays in the namespace even if one of its interfaces fails.
    pub(super) fn enter(
        &mut self,
        inode: u32,
        door: Option<File>,
        news: &Epoll,
        programs: &mut Programs,
    ) -> Result<()> {
        log::debug!("entering network namespace {inode}");
        let namespace = Namespace::open(door.filter(|_| inode != self.own), self.has_tcx)?;
        news.add(
            namespace.notifications(),
            EpollEvent::new(EpollFlags::EPOLLIN, inode.into()),
        )?;
        self.closed.remove(&inode);
        self.entered
            .entry(inode)
            .or_insert(namespace)
            .reconcile(programs)
    }

    /// Lets go of all but `wanted`, and gives their inodes.
    pub(super) fn keep_only(&mut self, wanted: &Wanted) -> Vec<u32> {
        let entered = self
            .entered
            .extract_if(|inode, _| !wanted.contains_key(inode));
        let closed = self.closed.extract_if(|inode| !wanted.contains_key(inode));
        entered.map(|(inode, _)| inode).chain(closed).collect()
    }

    pub(super) fn all(&self) -> impl Iterator<Item = u32> {
        self.entered.keys().chain(&self.closed).copied()
    }

    pub(super) fn knows(&self, inode: u32) -> bool {
        self.entered.contains_key(&inode) || self.closed.contains(&inode)
    }
}
