//! Packets that this machine's kernel dropped.
//!
//! A [`HostDrop`] happened in the socket's own network namespace, and is kept apart from `lost`. An
//! [`OtherDrop`] changes no count of lost segments, and only tells where a packet went.

use std::net::SocketAddr;
use std::sync::Arc;

/// Packets of a connection that its own network namespace dropped.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct HostDrop {
    /// The kernel's drop reason, such as `NETFILTER_DROP`.
    pub reason: Arc<str>,
    /// What the packets were.
    pub what: Dropped,
    /// How many segments they stood for.
    pub segments: u32,
    /// Where they were dropped.
    #[doc(hidden)]
    pub site: DropSite,
}

impl HostDrop {
    /// So many `segments` of `what`.
    pub fn new(reason: Arc<str>, what: Dropped, segments: u32) -> Self {
        Self {
            reason,
            what,
            segments,
            site: DropSite::default(),
        }
    }
}

/// What kind of packet a [`HostDrop`] is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dropped {
    /// Data on its way out.
    Outbound,
    /// Data from the peer, after the source had seen it.
    Inbound,
    /// Data from the peer, before the source could see it.
    InboundUnseen,
    /// A pure ACK from the peer.
    Ack,
}

/// Where on this machine a packet was dropped.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DropSite {
    /// The inode number of the network namespace.
    pub netns: Option<u64>,
    /// The device by which the packet came, or was to leave. It may hold any text.
    pub device: Option<Arc<str>>,
    /// Both ends of the packet are watched, so each gets an event for it.
    pub is_between_watched: bool,
}

/// A drop that is no [`HostDrop`]: it happened in another namespace, as when a node drops a pod's
/// packet, or was of a handshake or of an ACK on its way out.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq)]
pub struct OtherDrop {
    /// The kernel's drop reason.
    pub reason: Arc<str>,
    /// What the packets were.
    pub packet: Packet,
    /// They were on their way to the watched end.
    pub is_inbound: bool,
    /// How many there were on the wire.
    pub packets: u32,
    /// The watched end.
    pub local: SocketAddr,
    /// The other end.
    pub remote: SocketAddr,
    /// Where they were dropped.
    pub site: DropSite,
}

/// What kind of packet an [`OtherDrop`] is of.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packet {
    /// A segment with payload.
    Data,
    /// A pure ACK.
    Ack,
    /// A SYN or a SYN-ACK, which belongs to no open connection.
    Handshake,
}

/// Whether a drop with this reason is of a packet that came with a bad checksum.
pub(crate) fn is_damage(reason: &str) -> bool {
    reason.ends_with("_CSUM")
}

/// The reason for which a router drops a packet that exceeds the next link's MTU.
#[doc(hidden)]
pub const TOO_BIG: &str = "PKT_TOO_BIG";
