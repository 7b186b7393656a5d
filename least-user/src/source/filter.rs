//! Narrows a run by port and by peer.

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::event::{Kind, Packet};

/// A connection must match one entry of each list that has any.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    /// The local or the remote port. No range is empty.
    pub(crate) ports: Vec<RangeInclusive<u16>>,
    /// The peer's address.
    pub(crate) remotes: Vec<IpNet>,
}

impl Filter {
    pub(crate) fn is_empty(&self) -> bool {
        self.ports.is_empty() && self.remotes.is_empty()
    }

    pub(crate) fn matches(&self, local: SocketAddr, remote: SocketAddr) -> bool {
        let has_port = |range: &RangeInclusive<u16>| {
            range.contains(&local.port()) || range.contains(&remote.port())
        };
        let has_peer = |network: &IpNet| network.contains(&remote.ip());
        (self.ports.is_empty() || self.ports.iter().any(has_port))
            && (self.remotes.is_empty() || self.remotes.iter().any(has_peer))
    }

    /// Judges only the events that bear addresses. The tracker ignores a connection without an `Open`.
    pub(super) fn admits(&self, kind: &Kind) -> bool {
        let open = match kind {
            Kind::Open(open) => open,
            Kind::Handshake(handshake) => &handshake.open,
            Kind::Listener(listener) => &listener.open,
            Kind::OtherDrop(drop) if drop.packet == Packet::Handshake => {
                return self.matches(drop.local, drop.remote);
            }
            _ => return true,
        };
        self.matches(open.local, open.remote)
    }
}
