//! Which connection it is, in few bytes: most connections never need more than this.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::sync::Arc;

use crate::event::{Open, Owner};

/// What many connections have in common.
#[derive(PartialEq)]
pub(super) struct Shared {
    owner: Owner,
    netns: Option<u64>,
    is_server: Option<bool>,
    partial: bool,
    sack: bool,
    /// For each end with an IPv6 address, its flow label and scope.
    v6: [Option<(u32, u32)>; 2],
}

/// The last [`Shared`] of each of some processes.
pub(super) struct Pool([Option<Arc<Shared>>; 256]);

impl Default for Pool {
    fn default() -> Self {
        Self([const { None }; 256])
    }
}

/// An [`Open`].
pub(super) struct Identity {
    shared: Arc<Shared>,
    ends: [(Ipv6Addr, u16); 2],
}

impl Identity {
    pub(super) fn new(open: &Open, pool: &mut Pool) -> Self {
        let addresses = [open.local, open.remote];
        let shared = Shared {
            owner: open.owner.clone(),
            netns: open.netns,
            is_server: open.is_server,
            partial: open.partial,
            sack: open.sack,
            v6: addresses.map(|address| match address {
                SocketAddr::V4(_) => None,
                SocketAddr::V6(address) => Some((address.flowinfo(), address.scope_id())),
            }),
        };
        let kind = [
            open.is_server == Some(true),
            open.local.is_ipv6(),
            open.partial,
            open.sack,
        ];
        let kind = kind
            .into_iter()
            .fold(0, |bits, bit| bits << 1 | u32::from(bit));
        let slot = &mut pool.0[open
            .owner
            .pid
            .unwrap_or(0)
            .wrapping_mul(17)
            .wrapping_add(kind) as u8 as usize];
        slot.take_if(|old| **old != shared);
        Self {
            shared: slot.get_or_insert_with(|| Arc::new(shared)).clone(),
            ends: addresses.map(|address| match address.ip() {
                IpAddr::V4(ip) => (ip.to_ipv6_mapped(), address.port()),
                IpAddr::V6(ip) => (ip, address.port()),
            }),
        }
    }

    pub(super) fn sack(&self) -> bool {
        self.shared.sack
    }

    pub(super) fn open(&self) -> Open {
        let shared = &self.shared;
        let [local, remote] = [0, 1].map(|end| match (self.ends[end], shared.v6[end]) {
            ((ip, port), Some((flow, scope))) => SocketAddrV6::new(ip, port, flow, scope).into(),
            ((ip, port), None) => SocketAddr::new(ip.to_canonical(), port),
        });
        Open {
            local,
            remote,
            netns: shared.netns,
            owner: shared.owner.clone(),
            is_server: shared.is_server,
            partial: shared.partial,
            sack: shared.sack,
        }
    }
}
