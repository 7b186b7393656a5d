//! Tells loss from reordering within a host, by counting flights.
//!
//! A CPU that falls behind delays all the packets that are queued on it. The originals then arrive
//! among their copies, and one merged ACK can hide the reports of dozens. So the count of unreported
//! segments says little. But any one sign gives the whole flight away, and most flights show one.

use super::ledger::Segment;

/// So many flights may have been reordered before any of them shows it.
const REORDERED_WITHOUT_SIGN: u64 = 3;

/// Flights in which a hole was resent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Flights {
    /// Some original is known to have come late.
    pub(crate) late: u64,
    /// Nothing showed that any original came.
    pub(crate) unreported: u64,
}

impl Flights {
    /// How many of the unreported flights lost a segment, at the least. Where the soak drops
    /// nothing, one reordered flight in ten shows no sign. This allows for one in three.
    pub(super) fn with_loss(self) -> u64 {
        let reordered = self.late / 2 + REORDERED_WITHOUT_SIGN;
        self.unreported.saturating_sub(reordered)
    }

    /// Whether an unreported hole in a connection's last flight is a loss. A receiver that closes
    /// hides far more of its reports, so this allows for four in five.
    pub(super) fn show_loss_at_close(self) -> bool {
        self.unreported > 4 * self.late + REORDERED_WITHOUT_SIGN
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct FlightCounter {
    ended: Flights,
    /// One past the last byte of the current flight, and whether an original of it came late.
    current: Option<(i64, bool)>,
    /// The segments in holes whose original is known to have come.
    pub(super) late_segments: u64,
}

impl FlightCounter {
    /// Takes the segments in stream order. `is_reported` tells whether the first copy has a report.
    pub(super) fn add(&mut self, segment: &Segment, is_reported: bool) {
        let copy = &segment.copies[0];
        if self
            .current
            .is_some_and(|(end, _)| end <= segment.bytes.start)
        {
            self.ended = self.sum();
            self.current = None;
        }
        let is_hole = copy.follows_hole && !segment.is_unlisted && segment.first_ack.is_some();
        if is_hole {
            self.current.get_or_insert((copy.snd_nxt, false));
        }
        if let Some((_, is_late)) = &mut self.current
            && (is_reported || copy.needless.is_some() || segment.dsacked > 0)
        {
            *is_late = true;
            self.late_segments += u64::from(is_hole);
        }
    }

    pub(super) fn sum(&self) -> Flights {
        let mut sum = self.ended;
        match self.current {
            Some((_, true)) => sum.late += 1,
            Some((_, false)) => sum.unreported += 1,
            None => {}
        }
        sum
    }
}
