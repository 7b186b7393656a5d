//! The choices that make up one simulated transfer.

use std::time::Duration;

use crate::wire::Path;

/// How the sender repairs a loss before its timer fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// It does not, like the TCP of RFC 793.
    TimerOnly,
    /// RFC 2581. Nothing guards against successive fast retransmits, as in the LEAST paper.
    Reno,
    /// RFC 6582: each partial ACK repairs one more hole.
    NewReno,
    /// The SACK sender of Fall and Floyd, which counts ACKs to tell what is in flight.
    Sack1,
    /// RFC 3517, which reads that from the scoreboard and leaves out what it deems lost.
    Sack2,
    /// `Sack1`, and a copy is sent again once data that followed it is SACKed.
    SackPlus,
}

impl Recovery {
    /// The name in tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::TimerOnly => "timer",
            Self::Reno => "reno",
            Self::NewReno => "newreno",
            Self::Sack1 => "sack1",
            Self::Sack2 => "sack2",
            Self::SackPlus => "sack+",
        }
    }

    pub(super) fn uses_sack(self) -> bool {
        matches!(self, Self::Sack1 | Self::Sack2 | Self::SackPlus)
    }
}

/// What the receiver's ACKs tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feedback {
    /// The next segment that it expects, and no more.
    Cumulative,
    /// Also what it holds out of order (RFC 2018).
    Sack,
    /// Also what came twice (RFC 2883).
    Dsack,
}

impl Feedback {
    /// The name in tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cumulative => "plain",
            Self::Sack => "sack",
            Self::Dsack => "dsack",
        }
    }
}

/// How the ACK of a retransmitted segment is timed (Karn and Partridge, section 3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sampling {
    /// From the first transmission.
    First,
    /// From the last.
    Last,
    /// Not at all.
    Ignore,
    /// Not at all, and the timer stays backed off until there is a sample.
    Karn,
}

/// How the timeout follows from the samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Formula {
    /// Twice the smoothed round trip (RFC 793).
    Double,
    /// The smoothed round trip and four deviations (RFC 6298).
    Deviation {
        /// The shortest timeout.
        floor: Duration,
    },
}

/// One transfer.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The sender's loss recovery.
    pub recovery: Recovery,
    /// Whether the first two duplicate ACKs each release a new segment (RFC 3042).
    pub limited_transmit: bool,
    /// The sender's rule for ambiguous round trips.
    pub sampling: Sampling,
    /// The sender's timeout.
    pub formula: Formula,
    /// The first congestion window, in segments.
    pub initial_window: u32,
    /// The receiver's window, in segments.
    pub max_window: u32,
    /// What the receiver reports.
    pub feedback: Feedback,
    /// Whether it waits up to 40 ms to acknowledge two segments at once.
    pub delayed_acks: bool,
    /// Whether its IP identification counts up.
    pub ip_ids: bool,
    /// Whether both ends use the timestamp option, with a tick of 1 ms.
    pub timestamps: bool,
    /// How much there is to send.
    pub segments: u32,
    /// Cuts the run short once so many segments are acknowledged.
    pub stop_after: Option<u32>,
    /// What lies between the two.
    pub path: Path,
    /// Decides the path's chances and the first sequence number.
    pub seed: u64,
}

impl Setup {
    /// 100 segments over a clean round trip of 100 ms, with no option but the sender's own SACK.
    pub fn new(recovery: Recovery) -> Self {
        Self {
            recovery,
            limited_transmit: false,
            sampling: Sampling::Karn,
            formula: Formula::Deviation {
                floor: Duration::from_secs(1),
            },
            initial_window: 1,
            max_window: 256,
            feedback: match recovery.uses_sack() {
                true => Feedback::Sack,
                false => Feedback::Cumulative,
            },
            delayed_acks: false,
            ip_ids: false,
            timestamps: false,
            segments: 100,
            stop_after: None,
            path: Path::clean(Duration::from_millis(50)),
            seed: 0,
        }
    }
}
