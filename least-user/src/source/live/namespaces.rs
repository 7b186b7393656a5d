//! The network namespaces that hold something selected.

use std::fs::File;
use std::net::Ipv6Addr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use rustc_hash::{FxHashMap, FxHashSet};

use super::homes::own_addresses;
use super::hooks::Hooks;
use super::nsfs::{self, NetnsFile, inside};
use super::overflows::Overflows;
use super::programs::{EACH_SOCKET, Programs};

/// Namespaces by inode, each with a path that may lead into it.
pub(super) type Wanted = FxHashMap<u32, Option<PathBuf>>;

/// A watched namespace. This value keeps it alive, and so is dropped once nothing else does.
pub(super) struct Namespace {
    /// Absent for this process's own namespace, which takes no privilege to enter.
    netns: Option<NetnsFile>,
    hooks: Hooks,
    pub(super) overflows: Option<Overflows>,
    /// As of the last [`Namespace::reconcile`].
    addresses: Vec<Ipv6Addr>,
}

impl Namespace {
    pub(super) fn reconcile(&mut self, programs: &mut Programs) -> Result<()> {
        inside(self.netns.as_ref(), || {
            self.addresses = own_addresses();
            self.hooks.reconcile(programs)
        })
    }

    /// Whether the path by which the namespace was opened has ceased to lead to `inode`.
    fn has_lost_path(&self, inode: u32) -> bool {
        let leads_here = |path: &PathBuf| path.metadata().is_ok_and(|it| it.ino() as u32 == inode);
        (self.netns.as_ref()).is_some_and(|netns| !leads_here(&netns.path))
    }

    /// A file that reads as a snapshot of each selected connection.
    pub(super) fn sockets(&self, programs: &mut Programs) -> Result<File> {
        inside(self.netns.as_ref(), || programs.iterate(EACH_SOCKET))
    }
}

pub(super) struct Namespaces {
    pub(super) own: u32,
    pub(super) entered: FxHashMap<u32, Namespace>,
    /// The namespaces that could not be entered when last tried.
    pub(super) failed: FxHashSet<u32>,
    /// Gives a namespace's inode when its interfaces change.
    pub(super) epoll: Epoll,
}

impl Namespaces {
    pub(super) fn new(epoll: Epoll) -> Result<Self> {
        Ok(Self {
            own: nsfs::own_namespace("net")?,
            entered: FxHashMap::default(),
            failed: FxHashSet::default(),
            epoll,
        })
    }

    /// Enters the namespaces in `wanted` that are new, and gives the reason for each failure.
    pub(super) fn enter_all(
        &mut self,
        wanted: &Wanted,
        programs: &mut Programs,
    ) -> Vec<anyhow::Error> {
        let everywhere = std::cell::LazyCell::new(nsfs::all);
        let mut failures = Vec::new();
        for (&inode, hint) in wanted {
            if self.entered.contains_key(&inode) {
                continue;
            }
            let open = |path: Option<&PathBuf>| nsfs::open(path?, inode);
            let netns = || open(hint.as_ref()).or_else(|| open(everywhere.get(&inode)));
            let outcome = match (inode != self.own).then(netns) {
                Some(None) => Err(anyhow!(
                    "cannot open network namespace {inode}, which takes CAP_SYS_ADMIN, \
                     CAP_SYS_PTRACE and a process in it that /proc shows; run it with sudo on the host"
                )),
                netns => self.enter(inode, netns.flatten(), programs),
            };
            if !self.entered.contains_key(&inode) {
                self.failed.insert(inode);
            }
            failures.extend(outcome.err());
        }
        failures
    }

    /// Stays in the namespace even if one of its interfaces fails.
    pub(super) fn enter(
        &mut self,
        inode: u32,
        netns: Option<NetnsFile>,
        programs: &mut Programs,
    ) -> Result<()> {
        log::debug!("entering network namespace {inode}");
        let netns = netns.filter(|_| inode != self.own);
        let open = || Ok((Hooks::open(programs)?, Overflows::open()));
        let (hooks, overflows) = inside(netns.as_ref(), open)?;
        if let Some(notifications) = hooks.notifications() {
            let event = EpollEvent::new(EpollFlags::EPOLLIN, inode.into());
            self.epoll.add(notifications, event)?;
        }
        self.failed.remove(&inode);
        let namespace = self.entered.entry(inode).or_insert(Namespace {
            netns,
            hooks,
            overflows,
            addresses: Vec::new(),
        });
        namespace.reconcile(programs)
    }

    /// Lets go of all but `wanted`, and gives their inodes.
    pub(super) fn keep_only(&mut self, wanted: &Wanted) -> Vec<u32> {
        let is_unwanted = |inode: &u32| !wanted.contains_key(inode);
        let entered = self.entered.extract_if(|inode, _| is_unwanted(inode));
        let failed = self.failed.extract_if(is_unwanted);
        entered.map(|(inode, _)| inode).chain(failed).collect()
    }

    /// Lets go of the namespaces that no process or mount holds any more, and gives their inodes.
    /// A namespace that is `in_use` by a connection stays, since the connection keeps it alive anyway.
    pub(super) fn release_deleted(&mut self, in_use: impl Fn(u32) -> bool) -> Vec<u32> {
        let everywhere = std::cell::LazyCell::new(nsfs::all);
        let is_deleted = |&inode: &u32, namespace: &mut Namespace| {
            if !namespace.has_lost_path(inode) || in_use(inode) {
                return false;
            }
            let Some((netns, other_path)) = namespace.netns.as_mut().zip(everywhere.get(&inode))
            else {
                return true;
            };
            netns.path = other_path.clone();
            false
        };
        let deleted = self.entered.extract_if(is_deleted);
        deleted.map(|(inode, _)| inode).collect()
    }

    /// Each address of each entered namespace, after the namespace's inode.
    pub(super) fn addresses(&self) -> impl Iterator<Item = (u32, Ipv6Addr)> {
        let entered = self.entered.iter();
        entered.flat_map(|(&inode, it)| it.addresses.iter().map(move |&address| (inode, address)))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = u32> {
        self.entered.keys().chain(&self.failed).copied()
    }

    pub(super) fn knows(&self, inode: u32) -> bool {
        self.entered.contains_key(&inode) || self.failed.contains(&inode)
    }
}
