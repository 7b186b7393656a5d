//! What a source observes. The kernel, a recording, a capture and the simulator all yield these.

mod host;
mod inbound;
mod workload;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use self::host::*;
pub use self::inbound::*;
pub use self::workload::*;
pub use crate::seq::{Seq, SeqRange};

/// Nanoseconds on the source's own clock. Only differences mean anything.
pub type Nanos = u64;

/// One observation. The figures depend on the sequence of events and on nothing else.
#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    /// When it happened. May step back a little from one event to the next.
    pub time: Nanos,
    /// The sending side of one connection; free for reuse after its `Close`.
    pub connection: u64,
    /// What happened.
    pub kind: Kind,
}

/// What an [`Event`] tells.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Kind {
    /// Comes before all else about a connection.
    Open(Box<Open>),
    /// Data went on the path again.
    Retransmit(Retransmit),
    /// The peer acknowledged. A source may leave out ACKs while nothing is amiss.
    Ack(Ack),
    /// The running counters.
    Totals(Box<Totals>),
    /// The connection or the watch has ended; its last `Totals` came before.
    Close,
    /// The connection turned out to have another owner.
    Owner(Box<Owner>),
    /// The connection turned out to lie outside the selection, and is not reported.
    Forget,
    /// The source doubts what it saw of this connection.
    Warning(Warning),
    /// Running counts of what the source missed, over all connections. `connection` is unused.
    Health(Health),
    /// The connection has ended, by a reset or a timeout, with this data unacknowledged.
    Abandoned(InFlight),
    /// What the source can see, and its clock. `connection` is unused.
    Source(Source),
    /// A packet from the peer was not the one expected. In a capture, a packet of this sender's
    /// was not, where it was captured.
    Arrival(Arrival),
    /// What is known of the connection besides its `Totals`.
    Status(Status),
    /// This host's kernel dropped some of its packets.
    HostDrop(HostDrop),
    /// An attempt to connect was retried or has failed. It needs no `Open`.
    Handshake(Box<Handshake>),
    /// A listener's running count of the connections that it turned away. It needs no `Open`.
    Listener(Box<Listener>),
    /// A capture holds packets that could not be read. `connection` is unused.
    Skipped(Skipped),
    /// What runs in a cgroup. `connection` is unused.
    Names(Box<Names>),
}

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

/// Why the sender retransmitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Trigger {
    /// Duplicate ACKs, SACK or RACK.
    Fast,
    /// A tail loss probe.
    TailProbe,
    /// The retransmission timer fired. One event per firing has this trigger.
    Timeout,
    /// The slow start that follows a timeout.
    AfterTimeout,
    /// Anything else, such as a smaller path MTU.
    #[default]
    Other,
}

/// One batch of data sent again. SYNs, bare FINs, probes and refused sends are never one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Retransmit {
    /// The payload, without the sequence number of a FIN.
    pub range: SeqRange,
    /// The payload of each packet on the wire; the last may be shorter.
    pub segment_size: u32,
    /// Why it was sent.
    pub trigger: Trigger,
    /// The timestamp option's value on this copy.
    pub tsval: Option<u32>,
    /// The oldest byte that the sender held unacknowledged.
    pub snd_una: Seq,
    /// One past the highest byte sent so far.
    pub snd_nxt: Seq,
    /// Segments between `snd_una` and `snd_nxt`.
    pub outstanding: u32,
    /// The shortest round trip so far, by Karn's rule, in microseconds; 0 if unknown.
    pub rtt_min_us: u32,
    /// The smoothed round trip, in microseconds; 0 if unknown.
    pub srtt_us: u32,
    /// For a timeout, how long the timer ran, in microseconds.
    pub waited_us: u32,
    /// How long pacing holds it on this host after the event, in microseconds.
    pub paced_us: u32,
}

impl Retransmit {
    /// The number of packets on the wire.
    pub fn segments(&self) -> u32 {
        match self.segment_size {
            0 => self.range.len().min(1),
            size => self.range.len().div_ceil(size),
        }
    }
}

/// Data that was sent and is not cumulatively acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct InFlight {
    /// From `snd_una` to `snd_nxt`, without the sequence number of a FIN.
    pub range: SeqRange,
    /// The packets that first carried it, as far as the source can tell.
    pub segments: u32,
}

impl InFlight {
    /// So many `segments` with these bytes.
    pub fn new(range: SeqRange, segments: u32) -> Self {
        Self { range, segments }
    }
}

/// A segment from the peer with the ACK flag set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ack {
    /// The cumulative acknowledgment.
    pub ack: Seq,
    /// The window field, unscaled.
    pub window: u16,
    /// It carries no data, SYN, FIN or RST.
    pub pure: bool,
    /// The SACK option, a D-SACK included.
    pub sacks: Sacks,
    /// The timestamp option.
    pub timestamps: Option<Timestamps>,
    /// The IPv4 identification. Where it counts up, it reveals lost and reordered ACKs.
    pub ip_id: Option<u16>,
    /// One past the highest byte sent when this arrived.
    pub snd_nxt: Seq,
    /// Set when the source left out the ACKs just before this one.
    pub resumes: Option<Resume>,
}

impl Ack {
    /// The duplicate that this ACK reports, by the two tests of RFC 2883, section 5.
    pub fn dsack(&self) -> Option<SeqRange> {
        let (&first, rest) = self.sacks.blocks().split_first()?;
        let repeated = rest.first().is_some_and(|second| second.covers(first));
        (first.start.before(self.ack) || repeated).then_some(first)
    }

    /// The blocks that report data held out of order: all but a D-SACK.
    pub fn held(&self) -> &[SeqRange] {
        &self.sacks.blocks()[usize::from(self.dsack().is_some())..]
    }
}

/// Where the ACKs that a source left out had got to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Resume {
    /// The last cumulative acknowledgment.
    pub ack: Seq,
    /// The last window field.
    pub window: u16,
    /// How many duplicates of that acknowledgment came, on a connection without SACK.
    pub duplicates: u16,
    /// The last IPv4 identification.
    pub ip_id: Option<u16>,
}

/// The timestamp option of RFC 7323.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timestamps {
    /// The peer's clock.
    pub value: u32,
    /// The sender's clock, echoed.
    pub echo: u32,
}

/// Up to four SACK blocks, in the order of the option.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sacks {
    blocks: [SeqRange; 4],
    len: u8,
}

impl Sacks {
    /// The blocks.
    pub fn blocks(&self) -> &[SeqRange] {
        &self.blocks[..usize::from(self.len)]
    }
}

impl FromIterator<SeqRange> for Sacks {
    /// Takes the first four blocks, which is all that a TCP header has room for.
    fn from_iter<I: IntoIterator<Item = SeqRange>>(blocks: I) -> Self {
        let mut sacks = Self::default();
        for (slot, block) in sacks.blocks.iter_mut().zip(blocks) {
            *slot = block;
            sacks.len += 1;
        }
        sacks
    }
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

/// What a source missed, over the whole run so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Records that did not fit in the ring.
    pub events_dropped: u64,
    /// Connections and processes that did not fit in a table, and so have no row.
    pub connections_missed: u64,
    /// Runs of a program that the kernel skipped.
    pub programs_skipped: u64,
    /// Doubts about the run as a whole.
    pub warnings: Warnings,
}

pub use crate::warning::{Warning, Warnings};
