//! What a source observes. The kernel, a recording, a capture and the simulator all yield these.

#[doc(hidden)]
pub mod codec;
mod connection;
mod drops;
mod host;
mod inbound;
mod outbound;
mod source;
mod workload;

use std::time::Duration;

pub use self::connection::*;
pub use self::drops::*;
pub use self::host::*;
pub use self::inbound::*;
pub use self::outbound::*;
pub use self::source::*;
pub use self::workload::*;
pub use crate::seq::{Seq, SeqRange};
pub use crate::warning::{Warning, Warnings};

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
    /// The peer acknowledged. A source may leave out ACKs while there is no hole or retransmission.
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
    /// A packet from the peer was not the one expected. In a capture it is a packet of this
    /// sender's, as it reached the capture point.
    Arrival(Arrival),
    /// What is known of the connection besides its `Totals`.
    /// It comes before the `Totals` of the same moment.
    Status(Status),
    /// This host's kernel dropped some of the connection's packets.
    HostDrop(HostDrop),
    /// An attempt to connect was retried or has failed. It needs no `Open`.
    Handshake(Box<Handshake>),
    /// A listener's running count of the connections that it turned away. It needs no `Open`.
    Listener(Box<Listener>),
    /// A capture holds packets that could not be read. `connection` is unused.
    Skipped(Skipped),
    /// What runs in a cgroup. `connection` is unused.
    Names(Box<Names>),
    /// This machine dropped a packet that no `HostDrop` tells of. A handshake's needs no `Open`.
    #[doc(hidden)]
    OtherDrop(Box<OtherDrop>),
    /// Comes before a `Retransmit`, and tells for how long the peer has sent nothing. A source gives it
    /// from [`IDLE_PAUSE`] on, and where it has had to reckon how long a timer ran.
    #[doc(hidden)]
    Quiet(Duration),
    /// Comes before the `Retransmit` by which the sender answers an ICMP "too big". It holds the size
    /// that segments had before.
    #[doc(hidden)]
    TooBig(u32),
}
