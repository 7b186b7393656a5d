//! A cache of the owners of sockets, so that one process's connections share their strings.

use std::path::Path;
use std::sync::Arc;

use least_ebpf::record;
use rustc_hash::FxHashMap;

use super::cgroups::Cgroups;
use super::names;
use crate::event::{Kind, Names, Nanos, Owner};
use crate::source::Sink;

/// A cache of this size is emptied, and the cgroups' names are then emitted again.
const MAX_OWNERS: usize = 4096;
/// How soon a name that was not found is looked for again.
const RETRY: Nanos = 2_000_000_000;

#[derive(Default)]
pub(super) struct Owners {
    known: FxHashMap<record::Owner, Owner>,
    cgroups: Cgroups,
    /// For each cgroup whose names have been emitted, when to look them up again.
    next_lookup: FxHashMap<u64, Nanos>,
}

impl Owners {
    /// Converts an owner. Emits its cgroup's names the first time, and again while one is missing.
    pub(super) fn get(
        &mut self,
        owner: &record::Owner,
        time: Nanos,
        sink: &mut impl Sink,
    ) -> Owner {
        if self.known.len() >= MAX_OWNERS {
            self.known.clear();
            self.next_lookup.clear();
        }
        let known = self.known.entry(*owner).or_insert_with(|| {
            let comm = owner.comm.split(|&byte| byte == 0).next();
            let comm = comm.filter(|comm| !comm.is_empty());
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
            && (self.next_lookup.get(&owner.cgroup)).is_none_or(|&due| due <= time)
        {
            let named = names::name(path, Path::new("/"));
            let retry = named.lacks_name.then_some(time + RETRY);
            (self.next_lookup).insert(owner.cgroup, retry.unwrap_or(Nanos::MAX));
            let names = Names::new(Arc::clone(path), named.workload);
            // Names belong to no connection, so the number is unused.
            sink.emit(time, 0, Kind::Names(Box::new(names)));
        }
        known.clone()
    }
}
