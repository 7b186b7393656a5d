//! Puts the kernel's owners in the terms of events, once for all the connections of each.

use std::path::Path;
use std::sync::Arc;

use least_ebpf::record;
use rustc_hash::FxHashMap;

use super::cgroups::Cgroups;
use super::names::{self, Named};
use crate::event::{Event, Kind, Names, Nanos, Owner};
use crate::source::Sink;

/// At so many, all are forgotten, and their names are told anew.
const MAX_OWNERS: usize = 4096;
/// How soon a name that was not found is looked for again.
const RETRY: Nanos = 2_000_000_000;

#[derive(Default)]
pub(super) struct Owners {
    known: FxHashMap<record::Owner, Owner>,
    cgroups: Cgroups,
    /// The cgroups whose names have been told, and when to look again.
    told: FxHashMap<u64, Nanos>,
}

impl Owners {
    /// Tells `sink` the names of the owner's cgroup, if they are news.
    pub(super) fn get(
        &mut self,
        owner: &record::Owner,
        time: Nanos,
        sink: &mut impl Sink,
    ) -> Owner {
        if self.known.len() >= MAX_OWNERS {
            self.known.clear();
            self.told.clear();
        }
        let known = self.known.entry(*owner).or_insert_with(|| {
            let comm = owner
                .comm
                .split(|&byte| byte == 0)
                .next()
                .filter(|comm| !comm.is_empty());
            Owner {
                pid: (owner.pid != 0).then_some(owner.pid),
                comm: comm.map(|comm| String::from_utf8_lossy(comm).into()),
                cgroup: None,
            }
        });
        // A search that failed is tried again.
        if known.cgroup.is_none() {
            known.cgroup = self.cgroups.path(owner.cgroup, owner.pid);
        }
        if let Some(path) = &known.cgroup
            && self.told.get(&owner.cgroup).is_none_or(|&due| due <= time)
        {
            let Named {
                workload,
                lacks_name,
            } = names::name(path, Path::new("/"));
            self.told.insert(
                owner.cgroup,
                if lacks_name { time + RETRY } else { Nanos::MAX },
            );
            let kind = Kind::Names(Box::new(Names::new(Arc::clone(path), workload)));
            sink.observe(&Event {
                time,
                connection: 0,
                kind,
            });
        }
        known.clone()
    }
}
