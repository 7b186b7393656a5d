//! A connection's identity and counters.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::seq::Seq;

/// Which connection this is.
#[derive(Clone, Debug, PartialEq)]
pub struct Open {
    /// The sender. An IPv4-mapped address is given as IPv4.
    pub local: SocketAddr,
    /// The receiver.
    pub remote: SocketAddr,
    /// The inode number of the network namespace.
    pub netns: Option<u64>,
    /// Who holds the socket.
    pub owner: Owner,
    /// Whether the sender accepted the connection, if its handshake was seen.
    pub is_server: Option<bool>,
    /// The connection is older than the watch.
    pub partial: bool,
    /// Whether SACK was agreed. A SACK block seen later overrules `false`.
    pub sack: bool,
}

/// The process behind a socket. The strings come from outside and may hold anything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Owner {
    /// The process id, in the observer's pid namespace.
    pub pid: Option<u32>,
    /// The process name.
    pub comm: Option<Arc<str>>,
    /// The cgroup v2 path.
    pub cgroup: Option<Arc<str>>,
}

/// A connection's counters since the watch began.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    /// Data segments put on the path, retransmissions included.
    pub segments_sent: u64,
    /// Data segments that came from the peer.
    pub segments_received: u64,
    /// The oldest byte that the sender holds unacknowledged.
    pub snd_una: Option<Seq>,
    /// Retransmitted segments whose `Retransmit` events the source had to drop.
    pub unreported: u64,
    /// Retransmitted SYNs, SYN-ACKs, bare FINs and probes into a closed window.
    pub control_retransmits: u64,
    /// Segments that the local host refused to send.
    pub local_drops: Option<u64>,
    /// Duplicates by the socket's own count of D-SACKs, for when ACKs were missed.
    pub socket_dsacks: Option<u64>,
    /// The shortest round trip, by Karn's rule.
    pub rtt_min: Option<Duration>,
    /// Whether the sender answered the first two duplicate ACKs with new data (RFC 3042).
    pub limited_transmit: Option<bool>,
    /// Timeouts that Limited Transmit could have avoided.
    pub avoidable_timeouts: Option<u64>,
}
