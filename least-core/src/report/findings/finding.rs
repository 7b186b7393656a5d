//! One fault: what it is, where, since when, and what it cost.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::event::{Open, Outcome, Warning};
use crate::report::causes::Cause;
use crate::report::delays::Delays;
use crate::report::row::Direction;
use crate::report::sum::{Add, least, most};

/// The kind of a [`Finding`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    /// Proven loss that no drop on this machine accounts for.
    PathLoss,
    /// This machine's kernel dropped packets, in whatever namespace.
    DroppedHere,
    /// Packets arrived with a bad checksum.
    Corruption,
    /// Retransmissions or keep-alives went unanswered to the end.
    PeerSilent,
    /// An accept queue or a SYN queue was full.
    ListenOverflow,
    /// Attempts to connect were refused, went unanswered, or could not be made.
    ConnectFailed,
    /// A receiver's window stayed closed.
    ZeroWindow,
    /// Servers reset many connections.
    Resets,
    /// Something rewrites sequence numbers or thins ACKs.
    Middlebox,
    /// Most retransmissions were needless.
    Needless,
}

impl Code {
    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::PathLoss => "path_loss",
            Self::DroppedHere => "dropped_here",
            Self::Corruption => "corruption",
            Self::PeerSilent => "peer_silent",
            Self::ListenOverflow => "listen_overflow",
            Self::ConnectFailed => "connect_failed",
            Self::ZeroWindow => "zero_window",
            Self::Resets => "resets",
            Self::Middlebox => "middlebox",
            Self::Needless => "needless",
        }
    }
}

/// One distinct fault.
#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    /// Its kind.
    pub code: Code,
    /// The direction that it concerns, unless that is both or neither.
    pub direction: Option<Direction>,
    /// The peer, unless there are several.
    pub remote: Option<IpAddr>,
    /// What the loss looks like.
    pub cause: Option<Cause>,
    /// The packets that it concerns.
    pub packets: u64,
    /// The connections or attempts that it concerns.
    pub connections: u64,
    /// Its first sign.
    pub since: Option<SystemTime>,
    /// Its last sign.
    pub until: Option<SystemTime>,
    /// Its signs have not stopped for longer than chance would explain.
    pub is_ongoing: bool,
    /// For how long it held streams or handshakes up, if that is known.
    pub delays: Option<Delays>,
    /// The connection, attempt or listener that had most of it, and how much that was.
    pub example: Option<(Open, u64)>,
    /// What else its kind has to tell.
    pub facts: Facts,
    /// It stands for the lesser faults of its kind, which are too many to list.
    pub(super) is_rest: bool,
}

/// What is particular to each kind of [`Finding`].
#[derive(Clone, Debug, PartialEq)]
pub enum Facts {
    /// The common fields say all.
    None,
    /// Of [`Code::PathLoss`].
    Loss(Loss),
    /// Of [`Code::DroppedHere`] and [`Code::Corruption`].
    Drops(Drops),
    /// Of [`Code::ConnectFailed`]: how the attempts ended.
    Attempts(Outcome),
    /// Of [`Code::ZeroWindow`]: for how long data waited.
    Waited(Duration),
    /// Of [`Code::Middlebox`]: the warning that is its sign.
    Warned(Warning),
    /// Of [`Code::Needless`]: all retransmissions, and what the needless ones followed.
    Needless(u64, Option<Prelude>),
}

/// The size and the spread of a path's loss.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Loss {
    /// The segments that were sent on the path, unless that count is out of date.
    pub sent: Option<u64>,
    /// The fewest that were lost.
    pub min: u64,
    /// The most that were lost.
    pub max: u64,
    /// A policer's rate, in bits a second.
    pub policed_bps: Option<u64>,
    /// If only a few of the peer's connections lose: how many do, and how many there are.
    pub few: Option<(u64, u64)>,
}

/// Where this machine dropped packets, and which.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Drops {
    /// The kernel's reason.
    pub reason: Arc<str>,
    /// The inode number of the network namespace, if it is known and there is but one.
    pub netns: Option<u64>,
    /// The device, if it is known and there is but one.
    pub device: Option<Arc<str>>,
    /// The packets with payload.
    pub segments: u64,
    /// The pure ACKs.
    pub acks: u64,
    /// The SYNs and SYN-ACKs.
    pub handshakes: u64,
}

/// What needless retransmissions followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prelude {
    /// The ACKs were lost on their way back.
    LostAcks,
    /// Later segments overtook the originals.
    Reordering,
    /// The originals took longer than the retransmission timer allowed.
    DelaySpikes,
    /// A tail loss probe went out, since an ACK was late or lost.
    LateAcks,
    /// After a timeout the sender resent its whole flight.
    GoingBack,
}

impl Finding {
    /// A finding that has yet to count anything.
    pub(crate) fn new(code: Code, direction: Option<Direction>, remote: Option<IpAddr>) -> Self {
        Self {
            code,
            direction,
            remote,
            cause: None,
            packets: 0,
            connections: 0,
            since: None,
            until: None,
            is_ongoing: false,
            delays: None,
            example: None,
            facts: Facts::None,
            is_rest: false,
        }
    }

    /// A finding on one connection, which had this `amount` of the fault.
    pub(crate) fn on(open: &Open, code: Code, direction: Option<Direction>, amount: u64) -> Self {
        Self {
            connections: 1,
            example: Some((open.clone(), amount)),
            ..Self::new(code, direction, Some(open.remote.ip()))
        }
    }

    pub(crate) fn between(mut self, since: Option<SystemTime>, until: Option<SystemTime>) -> Self {
        least(&mut self.since, &since);
        most(&mut self.until, &until);
        self
    }

    /// Judges whether the fault still goes on `now`.
    pub(crate) fn look_back(&mut self, now: SystemTime) {
        /// Counters are read this often, and so some signs come no closer.
        const LEAST_QUIET: Duration = Duration::from_secs(2);
        /// Between signs that come by chance, under one gap in a hundred is so many times the mean.
        const QUIET_GAPS: u32 = 5;
        let Some((since, until)) = self.since.zip(self.until) else {
            return;
        };
        // A burst of packets is one sign. A silent peer's timer doubles, and so outlasts the stall.
        let signs = match (self.delays, self.code) {
            (_, Code::PeerSilent) => 0,
            (Some(delays), _) => delays.count,
            (None, _) => self.packets,
        };
        let gaps = signs.saturating_sub(1).clamp(1, u32::MAX.into()) as u32;
        let mean_gap = until.duration_since(since).unwrap_or_default() / gaps;
        let quiet = now.duration_since(until).unwrap_or_default();
        self.is_ongoing = quiet <= LEAST_QUIET.max(mean_gap.saturating_mul(QUIET_GAPS));
    }

    /// The facts of a drop on this machine.
    pub fn drops(&self) -> Option<&Drops> {
        match &self.facts {
            Facts::Drops(drops) => Some(drops),
            _ => None,
        }
    }

    /// Whether the two differ only in their peers, sites and amounts, and so call for one remedy.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let has_like_facts = match (&self.facts, &other.facts) {
            (Facts::Drops(a), Facts::Drops(b)) => return a.reason == b.reason,
            (Facts::Attempts(a), Facts::Attempts(b)) => a == b,
            (Facts::Warned(a), Facts::Warned(b)) => a == b,
            (Facts::Needless(_, a), Facts::Needless(_, b)) => a == b,
            _ => true,
        };
        has_like_facts
            && self.code == other.code
            && self.direction == other.direction
            && self.cause == other.cause
    }

    /// Adds a finding of the same code. What the two do not share becomes unknown.
    pub(super) fn absorb(&mut self, other: &Self) {
        keep_if_same(&mut self.direction, &other.direction);
        keep_if_same(&mut self.remote, &other.remote);
        keep_if_same(&mut self.cause, &other.cause);
        self.packets.add(&other.packets);
        self.connections.add(&other.connections);
        self.delays.add(&other.delays);
        least(&mut self.since, &other.since);
        most(&mut self.until, &other.until);
        let amount = |finding: &Self| finding.example.as_ref().map(|(_, amount)| *amount);
        let is_worse = amount(other) > amount(self);
        if is_worse {
            self.example.clone_from(&other.example);
        }
        match (&mut self.facts, &other.facts) {
            (Facts::Loss(loss), Facts::Loss(more)) => {
                loss.sent = loss.sent.zip(more.sent).map(|(a, b)| a.saturating_add(b));
                loss.min.add(&more.min);
                loss.max.add(&more.max);
                loss.few = None;
                if is_worse {
                    loss.policed_bps = more.policed_bps;
                }
            }
            (Facts::Drops(drops), Facts::Drops(more)) => {
                keep_if_same(&mut drops.netns, &more.netns);
                keep_if_same(&mut drops.device, &more.device);
                drops.segments.add(&more.segments);
                drops.acks.add(&more.acks);
                drops.handshakes.add(&more.handshakes);
            }
            (Facts::Waited(time), Facts::Waited(more)) => time.add(more),
            (Facts::Needless(all, _), Facts::Needless(more, _)) => all.add(more),
            _ => {}
        }
    }
}

/// Adds `finding` to the one in `list` that is like it, or else to the list.
pub(super) fn gather(list: &mut Vec<Finding>, finding: Finding) {
    match list.iter_mut().find(|kept| kept.is_like(&finding)) {
        Some(kept) => kept.absorb(&finding),
        None => list.push(finding),
    }
}

fn keep_if_same<T: PartialEq>(kept: &mut Option<T>, other: &Option<T>) {
    if kept != other {
        *kept = None;
    }
}
