//! Tells loss from reordering within a host, by counting flights.
//!
//! A CPU that falls behind delays all the packets that are queued on it. The originals then arrive
//! among their retransmissions, and one merged ACK can hide dozens of duplicate notices. So the
//! count of segments without a notice says little. But any one sign of a late original gives the
//! whole flight away, and most reordered flights show such a sign.
//! `refined/mod.rs` defines the words, such as notice and redundant.

use super::ledger::Segment;
use crate::estimator::margin::HIDDEN_PER_SEEN;
use crate::units::Offset;

/// So many flights may have been reordered before any of them shows it.
const REORDERED_WITHOUT_SIGN: u64 = 3;

/// Flights in which a hole was resent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Flights {
    /// Flights of which some original is known to have come late.
    pub(crate) late: u64,
    /// Flights in which nothing showed that the original of any hole came.
    pub(crate) without_notice: u64,
}

impl Flights {
    /// How many flights lost a segment, at the least. Where the soak drops nothing, one reordered
    /// flight in ten shows no sign. This allows for one in three.
    pub(super) fn with_loss(self) -> u64 {
        let reordered = self.late / 2 + REORDERED_WITHOUT_SIGN;
        self.without_notice.saturating_sub(reordered)
    }

    /// Whether a hole in a connection's last flight is a loss if no notice follows. A receiver that
    /// closes sends far fewer notices, so this allows for four in five reordered flights to hide.
    pub(super) fn show_loss_at_close(self) -> bool {
        self.without_notice > HIDDEN_PER_SEEN * self.late + REORDERED_WITHOUT_SIGN
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct FlightCounter {
    pub(super) sum: Flights,
    /// One past the last byte of the current flight, and whether an original of it came late.
    current: Option<(Offset, bool)>,
    /// The segments in holes whose original is known to have come.
    pub(super) late_segments: u64,
}

impl FlightCounter {
    /// Takes the segments in stream order. `has_notice` is true if the first retransmission has one.
    pub(super) fn add(&mut self, segment: &Segment, has_notice: bool) {
        let rtx = segment.first();
        self.current.take_if(|(end, _)| *end <= segment.bytes.start);
        let is_hole = rtx.follows_hole && !segment.is_unlisted && segment.first_ack.is_some();
        if is_hole && self.current.is_none() {
            self.current = Some((rtx.snd_nxt, false));
            self.sum.without_notice += 1;
        }
        let was_late = has_notice || rtx.redundant.is_some() || segment.dsacked > 0;
        if was_late && is_hole {
            self.late_segments += 1;
        }
        if was_late && let Some((end, false)) = self.current {
            self.current = Some((end, true));
            self.sum.without_notice -= 1;
            self.sum.late += 1;
        }
    }
}
