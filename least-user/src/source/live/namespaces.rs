//! The network namespaces that hold something selected.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use rustc_hash::{FxHashMap, FxHashSet};

use super::namespace::{self, Door, Namespace};
use super::programs::Programs;
use super::selection::own_namespace;

/// Namespaces by inode, each with a path that may lead into it.
pub(super) type Wanted = FxHashMap<u32, Option<PathBuf>>;

pub(super) struct Namespaces {
    pub(super) own: u32,
    pub(super) entered: FxHashMap<u32, Namespace>,
    /// Those that could not be entered when last tried.
    pub(super) closed: FxHashSet<u32>,
}

impl Namespaces {
    pub(super) fn new() -> Result<Self> {
        let (entered, closed) = Default::default();
        Ok(Self {
            own: own_namespace("net")?,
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
        door: Option<Door>,
        news: &Epoll,
        programs: &mut Programs,
    ) -> Result<()> {
        log::debug!("entering network namespace {inode}");
        let namespace = Namespace::open(door.filter(|_| inode != self.own), programs)?;
        if let Some(notifications) = namespace.notifications() {
            news.add(
                notifications,
                EpollEvent::new(EpollFlags::EPOLLIN, inode.into()),
            )?;
        }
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

    /// Lets go of those that have been deleted, and gives their inodes. One with a connection
    /// `in_use` lives on by that, whatever we do.
    pub(super) fn release_deleted(&mut self, in_use: impl Fn(u32) -> bool) -> Vec<u32> {
        let everywhere = std::cell::LazyCell::new(namespace::all);
        let is_deleted = |&inode: &u32, namespace: &mut Namespace| {
            !namespace.is_held(inode, || None)
                && !in_use(inode)
                && !namespace.is_held(inode, || everywhere.get(&inode).cloned())
        };
        self.entered
            .extract_if(is_deleted)
            .map(|(inode, _)| inode)
            .collect()
    }

    pub(super) fn all(&self) -> impl Iterator<Item = u32> {
        self.entered.keys().chain(&self.closed).copied()
    }

    pub(super) fn knows(&self, inode: u32) -> bool {
        self.entered.contains_key(&inode) || self.closed.contains(&inode)
    }
}
