//! Puts the kernel's owners in the terms of events, once for all the connections of each.

use least_ebpf::record;
use rustc_hash::FxHashMap;

use super::cgroups::Cgroups;
use crate::event::Owner;

/// At so many, all are forgotten.
const MAX_OWNERS: usize = 4096;

#[derive(Default)]
pub(super) struct Owners {
    known: FxHashMap<record::Owner, Owner>,
    cgroups: Cgroups,
}

impl Owners {
    pub(super) fn get(&mut self, owner: &record::Owner) -> Owner {
        if self.known.len() >= MAX_OWNERS {
            self.known.clear();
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
        known.clone()
    }
}
