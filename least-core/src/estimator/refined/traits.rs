//! What one connection has taught, by which its doubtful cases are weighed.

use super::receiver::Tempo;
use crate::event::Nanos;

/// What the connection has shown of its path and its receiver.
#[derive(Clone, Copy, Default)]
pub(super) struct Traits {
    pub(super) sack: bool,
    pub(super) dsack: bool,

    /// The peer has sent data too.
    pub(super) is_two_way: bool,
    /// Originals that arrived after later data.
    pub(super) reorderings: u64,
    /// Surplus arrivals that no retransmission explains.
    pub(super) duplications: u64,
    /// Rises with each unexplained sign that follows another ACK at once, as a duplicate's does,
    /// and falls with each that comes at a time of its own, as a late original's does.
    pub(super) promptness: i64,
    /// Whether a lost ACK would show.
    pub(super) is_numbered: bool,
    /// When an ACK last went missing.
    pub(super) last_gap: Option<Nanos>,
    pub(super) tempo: Tempo,
}

impl Traits {
    /// Whether a surplus arrival is likelier the path's own duplicate than a late original.
    pub(super) fn blames_path(&self) -> bool {
        self.duplications > self.reorderings || self.reorderings == 0 && self.promptness >= 3
    }
}
