//! A connection's addresses and owner, in few bytes: what connections have in common is shared.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use crate::event::{Names, Open, Owner, Workload};

/// The part of an [`Open`] that one process's connections have in common.
#[derive(PartialEq)]
struct Shared {
    owner: Owner,
    netns: Option<u64>,
    is_server: Option<bool>,
    partial: bool,
    sack: bool,
    /// For each end with an IPv6 address, its flow label and scope.
    v6: [Option<(u32, u32)>; 2],
}

/// The size of one generation of names. A source repeats a cgroup's names before they age out.
const GENERATION: usize = 8192;

pub(super) struct Pool {
    /// A cache of 256 owners, hashed by pid, so that one process's connections share a record.
    recent: [Option<Arc<(Shared, Workload)>>; 256],
    /// The names by cgroup path. When the first map is full, it replaces the second.
    names: [HashMap<Arc<str>, Workload>; 2],
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            recent: [const { None }; 256],
            names: Default::default(),
        }
    }
}

impl Pool {
    pub(super) fn learn(&mut self, names: &Names) {
        if self.names[0].len() == GENERATION {
            self.names.swap(0, 1);
            self.names[0].clear();
        }
        let old = self.names[0].insert(names.cgroup.clone(), names.workload.clone());
        if old.as_ref() != Some(&names.workload) {
            // The cached records may hold the cgroup's old names.
            self.recent.fill(None);
        }
    }

    pub(super) fn workload(&self, owner: &Owner) -> Workload {
        let find = |cgroup| self.names.iter().find_map(|names| names.get(cgroup));
        let found = owner.cgroup.as_ref().and_then(find);
        found.cloned().unwrap_or_default()
    }
}

/// An [`Open`] in compact form, with its owner's names.
pub(super) struct Identity {
    shared: Arc<(Shared, Workload)>,
    ends: [(Ipv6Addr, u16); 2],
}

impl Identity {
    pub(super) fn new(open: &Open, pool: &mut Pool) -> Self {
        let flow_and_scope = |address| match address {
            SocketAddr::V4(_) => None,
            SocketAddr::V6(address) => Some((address.flowinfo(), address.scope_id())),
        };
        let end = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) => (ip.to_ipv6_mapped(), address.port()),
            IpAddr::V6(ip) => (ip, address.port()),
        };
        let shared = Shared {
            owner: open.owner.clone(),
            netns: open.netns,
            is_server: open.is_server,
            partial: open.partial,
            sack: open.sack,
            v6: [flow_and_scope(open.local), flow_and_scope(open.remote)],
        };
        // These differ among one process's connections, so each combination gets its own slot.
        let variant = (
            open.is_server,
            open.local.is_ipv6(),
            open.partial,
            open.sack,
        );
        let slot = FxBuildHasher.hash_one((open.owner.pid, variant)) as usize % pool.recent.len();
        let known = pool.recent[slot].take().filter(|old| old.0 == shared);
        let shared = known.unwrap_or_else(|| Arc::new((shared, pool.workload(&open.owner))));
        Self {
            shared: pool.recent[slot].insert(shared).clone(),
            ends: [end(open.local), end(open.remote)],
        }
    }

    pub(super) fn amend(&mut self, pool: &mut Pool, change: impl FnOnce(&mut Open)) {
        let mut open = self.open();
        change(&mut open);
        *self = Self::new(&open, pool);
    }

    pub(super) fn sack(&self) -> bool {
        self.shared.0.sack
    }

    pub(super) fn workload(&self) -> Workload {
        self.shared.1.clone()
    }

    pub(super) fn open(&self) -> Open {
        let shared = &self.shared.0;
        let address = |end: usize| match (self.ends[end], shared.v6[end]) {
            ((ip, port), Some((flow, scope))) => SocketAddrV6::new(ip, port, flow, scope).into(),
            ((ip, port), None) => SocketAddr::new(ip.to_canonical(), port),
        };
        Open {
            local: address(0),
            remote: address(1),
            netns: shared.netns,
            owner: shared.owner.clone(),
            is_server: shared.is_server,
            partial: shared.partial,
            sack: shared.sack,
        }
    }
}
