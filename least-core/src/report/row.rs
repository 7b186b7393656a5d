//! What the rows of both directions have in common.

use std::time::SystemTime;

use crate::event::EndedBy;

/// Which way data flows, as seen from the watched socket.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    /// From the socket to its peer.
    Out,
    /// From the peer to the socket.
    In,
}

impl Direction {
    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::Out => "out",
            Self::In => "in",
        }
    }
}

/// When a connection began, and how it ended.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Life {
    /// When it was first seen.
    pub started_at: Option<SystemTime>,
    /// When it ended, if it has.
    pub ended_at: Option<SystemTime>,
    /// How it ended.
    pub ended_by: Option<EndedBy>,
    /// When something last happened to it, unless it is clean.
    pub(crate) seen_at: Option<SystemTime>,
}

/// `lost` over `sent`, unless more than a tenth of the loss is `uncounted`: it happened among
/// segments that `sent` does not include yet.
pub(super) fn loss_rate(lost: u64, uncounted: u64, sent: u64) -> Option<f64> {
    (sent > 0 && uncounted <= lost / 10).then(|| lost as f64 / sent as f64)
}
