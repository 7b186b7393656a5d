//! What a scene is: a path, traffic over it, a kind of peer, and a fault.

use std::fmt;
use std::time::Duration;

use least_tests::lab::ReceiverKind;
use least_tests::wire::Path;
use serde::{Deserialize, Serialize};

/// The port of the server, be it Linux, nginx or smoltcp.
pub(super) const SERVER_PORT: u16 = 7000;
/// The port of nginx's upstream. It is on the client's host, so that its traffic crosses the path.
pub(super) const UPSTREAM_PORT: u16 = 8080;

/// One of the two ends of the path.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "snake_case")]
pub(super) enum End {
    Client,
    Server,
}

impl End {
    pub(super) const BOTH: [Self; 2] = [Self::Client, Self::Server];

    pub(super) fn other(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Server => "server",
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub(super) enum Topology {
    /// One veth pair between the two namespaces.
    Veth,
    /// Two veth pairs, and a namespace between them that forwards IP packets.
    Router,
    /// Two veth pairs, and a namespace between them that bridges frames.
    Bridge,
    /// Both ends in one namespace.
    Loopback,
    /// The lab's link in user space, with this one-way delay unless the path is a named one.
    Link { delay: Duration },
}

/// What becomes of the batches of segments that TCP builds.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub(super) enum Tso {
    /// TCP builds none.
    Off,
    /// The sender's device cuts them into segments, as a network card does.
    Cut,
    /// They reach the receiver uncut, as they do between containers by default.
    Whole,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub(super) enum Traffic {
    /// Each connection uploads its share of the scene's bytes.
    Bulk,
    /// Each connection makes one request after another.
    Requests,
    /// Each connection makes one request, and another then takes its place.
    Short,
    /// As `Requests`, in HTTP, through nginx to an upstream.
    Proxy,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub(super) enum Congestion {
    Cubic,
    Bbr,
    Reno,
}

impl Congestion {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Cubic => "cubic",
            Self::Bbr => "bbr",
            Self::Reno => "reno",
        }
    }
}

/// What each end has for a peer. The first four are Linux as the [`ReceiverKind`] of that name.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub(super) enum Peer {
    Dsack,
    DsackNoTimestamps,
    Sack,
    NoSack,
    /// The server is smoltcp, so only the client is watched.
    Smoltcp,
    /// The link numbers all of a host's IPv4 packets from one counter, as Windows does.
    SharedIpIds,
    /// The link merges consecutive segments and sets no GSO size, as Hyper-V's card does.
    Coalescing,
}

impl Peer {
    /// The settings of Linux, at both ends.
    pub(super) fn receiver_kind(self) -> ReceiverKind {
        match self {
            Self::DsackNoTimestamps => ReceiverKind::DsackNoTimestamps,
            Self::Sack => ReceiverKind::Sack,
            Self::NoSack => ReceiverKind::NoSack,
            Self::Dsack | Self::Smoltcp | Self::SharedIpIds | Self::Coalescing => {
                ReceiverKind::Dsack
            }
        }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub(super) enum Fault {
    None,
    Loss(Loss),
    /// One of [`Path::NAMES`], on the lab's link.
    Named(String),
}

/// Packets dropped by chance. SYNs, bare FINs and resets are spared.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub(super) struct Loss {
    /// The fraction of packets dropped.
    pub(super) share: f64,
    /// Whether drops come in runs, and not one by one.
    pub(super) in_bursts: bool,
    /// The ends whose packets are dropped.
    pub(super) senders: Vec<End>,
    /// Whether pure ACKs are dropped as well as data.
    pub(super) drops_acks: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub(super) struct Scene {
    /// Tells it from the others of its run, and names its directory.
    pub(super) name: String,
    /// Decides which packets the link drops, and where bursts fall.
    pub(super) seed: u64,
    pub(super) topology: Topology,
    pub(super) tso: Tso,
    pub(super) gro: bool,
    pub(super) rps: bool,
    /// Whether a thread spins on every core while the traffic runs.
    pub(super) busy: bool,
    pub(super) ipv6: bool,
    pub(super) traffic: Traffic,
    /// How many connections the client has open at a time.
    pub(super) connections: u64,
    /// The payload of all connections together, unless time runs out first.
    pub(super) bytes: u64,
    /// The bytes in a request, and in a response. Bulk traffic has neither.
    pub(super) request: u64,
    pub(super) response: u64,
    /// Whether a connection falls idle now and then between its requests, as one in a pool does.
    pub(super) pauses: bool,
    pub(super) congestion: Congestion,
    pub(super) peer: Peer,
    pub(super) fault: Fault,
}

impl Scene {
    /// The end whose namespace holds the sockets of `end`. On loopback the client's holds all.
    pub(super) fn host_of(&self, end: End) -> End {
        match self.topology {
            Topology::Loopback => End::Client,
            _ => end,
        }
    }

    /// The namespaces that least-bpf watches.
    pub(super) fn watched(&self) -> &'static [End] {
        if self.topology == Topology::Loopback || self.peer == Peer::Smoltcp {
            &[End::Client]
        } else {
            &End::BOTH
        }
    }

    pub(super) fn named_path(&self) -> Option<Path> {
        match &self.fault {
            Fault::Named(name) => Path::named(name),
            _ => None,
        }
    }

    /// Whether the figures must be accurate, and not only within their range: the peer is Linux
    /// with D-SACK, and the path does not reorder on purpose.
    pub(super) fn is_held_to_accuracy(&self) -> bool {
        let reorders = self.named_path().is_some_and(|it| it.forward.late > 0.0);
        matches!(self.peer, Peer::Dsack | Peer::DsackNoTimestamps) && !reorders
    }
}

impl fmt::Display for Scene {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.topology {
            Topology::Link { .. } if self.named_path().is_some() => write!(f, "Link")?,
            Topology::Link { delay } => write!(f, "Link {delay:?}")?,
            topology => write!(f, "{topology:?}")?,
        }
        for (word, applies) in [
            ("tso", self.tso == Tso::Cut),
            ("tso-whole", self.tso == Tso::Whole),
            ("gro", self.gro),
            ("rps", self.rps),
            ("busy", self.busy),
            ("v6", self.ipv6),
        ] {
            if applies {
                write!(f, " {word}")?;
            }
        }
        write!(f, ", {:?} x{}", self.traffic, self.connections)?;
        if self.traffic != Traffic::Bulk {
            write!(f, " {}/{}B", self.request, self.response)?;
        }
        if self.pauses {
            write!(f, " pausing")?;
        }
        write!(f, " {}, {:?}, ", self.congestion.name(), self.peer)?;
        match &self.fault {
            Fault::None => write!(f, "no fault"),
            Fault::Named(name) => write!(f, "{name}"),
            Fault::Loss(loss) => write!(f, "{loss}"),
        }
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pattern = if self.in_bursts { "bursts" } else { "random" };
        let packets = if self.drops_acks { "data+ACKs" } else { "data" };
        let sender = match self.senders[..] {
            [end] => end.name(),
            _ => "both",
        };
        let percent = self.share * 100.0;
        write!(f, "{percent:.1}% {pattern} of {packets} from {sender}")
    }
}
