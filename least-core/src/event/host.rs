//! What a source observes besides data and ACKs: handshakes, stalls and ends.

use std::time::Duration;

use super::connection::Open;
use super::inbound::InboundMethod;
use super::workload::Workload;
use crate::seq::Seq;
use crate::warning::Warnings;

/// What is known of a connection besides its counters.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// The evidence that the peer's packets offer.
    pub inbound_method: InboundMethod,
    /// How the connection ended, if it has.
    pub ended_by: Option<EndedBy>,
    /// SACK is known to be agreed. This overrules `Open`, which a source may give before it knows.
    pub sack: bool,
    /// The next byte that the socket expects from the peer.
    pub rcv_nxt: Option<Seq>,
    /// For how long the peer's window was closed while data waited, in milliseconds.
    pub zero_window_ms: u32,
    /// The peer has probed this end's closed window.
    pub was_probed: bool,
    /// Segments that were resent while the peer, by repeating its SYN-ACK, showed that it had not
    /// completed the handshake.
    pub unaccepted: u32,
    /// Segments that were resent after they had been sent beyond the peer's window.
    pub past_window: u32,
    /// While data is in flight, the mean size of the segments that were acknowledged before.
    pub mean_acked: Option<u32>,
    /// The source's doubts about what it saw of the peer's data.
    pub inbound_warnings: Warnings,
    /// The packets that have come from the peer, pure ACKs included.
    pub packets_received: Option<u32>,
    /// The segments that the socket has received beyond a hole.
    pub out_of_order: Option<u32>,
    /// The peer's segments that may have been lost in pauses for which no `Arrival` was given.
    pub possible_tails: u32,
    /// The peer's other connections have shown that each has an IP ID counter of its own.
    pub has_separate_ids: bool,
    /// Its listener closed before any process had accepted it, and so reset it.
    pub was_never_accepted: bool,
}

/// How a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EndedBy {
    /// By an exchange of FINs.
    Fin,
    /// The peer sent a reset.
    PeerReset,
    /// This end sent a reset.
    LocalReset,
    /// This end gave up waiting for an ACK.
    Timeout,
}

impl EndedBy {
    /// Every way, in the order of its number.
    pub const ALL: [Self; 4] = [Self::Fin, Self::PeerReset, Self::LocalReset, Self::Timeout];

    /// The name that reports use.
    pub fn code(self) -> &'static str {
        ["fin", "peer_reset", "local_reset", "timeout"][self as usize]
    }
}

/// An attempt to connect that was retried or has failed.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Handshake {
    /// Its addresses and owner.
    pub open: Open,
    /// Its owner's names, which the tracker fills in.
    pub workload: Workload,
    /// What came of it.
    pub outcome: Outcome,
    /// The SYNs, or at a server the SYN-ACKs, that were sent again.
    pub syn_retransmits: u32,
    /// From the first SYN to the outcome, if that SYN was seen.
    pub delay: Option<Duration>,
}

impl Handshake {
    /// From its fields.
    pub fn new(
        open: Open,
        outcome: Outcome,
        syn_retransmits: u32,
        delay: Option<Duration>,
    ) -> Self {
        Self {
            open,
            workload: Workload::default(),
            outcome,
            syn_retransmits,
            delay,
        }
    }
}

/// What came of a [`Handshake`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It succeeded in the end.
    Established,
    /// A reset or an ICMP message said that nothing listens.
    Refused,
    /// No answer came.
    TimedOut,
    /// A router, or this host, had no way to the peer.
    Unreachable,
    /// The caller gave up first.
    Abandoned,
    /// It is still being retried.
    Pending,
    /// No local port was free, so no SYN was sent.
    NoLocalPort,
}

impl Outcome {
    /// The outcomes of an attempt that sent a SYN, in the order of their numbers.
    pub const ALL: [Self; 6] = [
        Self::Established,
        Self::Refused,
        Self::TimedOut,
        Self::Unreachable,
        Self::Abandoned,
        Self::Pending,
    ];

    /// The name that reports use.
    pub fn code(self) -> &'static str {
        [
            "established",
            "refused",
            "timed_out",
            "unreachable",
            "abandoned",
            "pending",
            "no_local_port",
        ][self as usize]
    }

    /// Whether the attempt is over, and made no connection.
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Established | Self::Pending)
    }
}

/// A listener that has turned connections away.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Listener {
    /// Its address and owner. The remote address means nothing.
    pub open: Open,
    /// Its owner's names, which the tracker fills in.
    pub workload: Workload,
    /// The SYNs and final handshake ACKs that the listener has dropped since the watch began.
    pub overflows: u64,
}

impl Listener {
    /// From its fields.
    pub fn new(open: Open, overflows: u64) -> Self {
        Self {
            open,
            workload: Workload::default(),
            overflows,
        }
    }
}
