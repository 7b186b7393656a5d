//! Tells loss from reordering within a host, by counting flights.
//!
//! A CPU that falls behind delays all the packets that are queued on it. The originals then arrive
//! among their retransmissions, and one merged ACK can hide dozens of duplicate notices. So the
//! count of segments without a notice says little. But any one sign of a late original gives the
//! whole flight away, and most reordered flights show such a sign.
//!
//! The exception is a *race*: an original that is only just late, and so is resent before DupThresh
//! later segments have arrived. The receiver's backlog may then take both at once and send one ACK
//! (`tcp_backlog_ack_defer`), which without D-SACK tells nothing of the duplicate.
//! `refined/mod.rs` defines the other words, such as notice and redundant.

use super::ledger::Segment;
use crate::estimator::margin::HIDDEN_PER_SEEN;
use crate::units::Offset;

/// So many flights may have been reordered before any of them shows it.
const REORDERED_WITHOUT_SIGN: u64 = 3;

/// Flights in which a hole was resent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Flights {
    /// Flights of which some original is known to have come late.
    pub(super) late: u64,
    /// Flights in which nothing showed that the original of any hole came.
    pub(super) without_notice: u64,
}

impl Flights {
    /// Whether a hole is a loss if no notice follows, even where the receiver may send none. This
    /// allows for four in five reordered flights to hide.
    pub(super) fn show_loss(self) -> bool {
        self.without_notice > HIDDEN_PER_SEEN * self.late + REORDERED_WITHOUT_SIGN
    }

    /// The flights without a notice, less those that may have been reordered. Where the soak drops
    /// nothing, one reordered flight in ten shows no sign. This allows for one in three.
    fn unexplained(self) -> u64 {
        self.without_notice.saturating_sub(self.late / 2)
    }
}

/// The flight whose segments are being counted.
#[derive(Clone, Copy)]
struct Current {
    /// One past its last byte.
    end: Offset,
    may_be_race: bool,
    is_late: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct FlightCounter {
    /// The flights whose first hole was resent below DupThresh, and the others.
    races: Flights,
    others: Flights,
    current: Option<Current>,
    /// The segments in holes whose original is known to have come.
    pub(super) late_segments: u64,
}

impl FlightCounter {
    /// Takes the segments in stream order. `has_notice` is true if the first retransmission has one.
    pub(super) fn add(&mut self, segment: &Segment, has_notice: bool) {
        let rtx = segment.first();
        self.current.take_if(|it| it.end <= segment.bytes.start);
        let is_hole = rtx.follows_hole && !segment.is_unlisted && segment.first_ack.is_some();
        if is_hole && self.current.is_none() {
            self.current = Some(Current {
                end: rtx.snd_nxt,
                may_be_race: rtx.may_be_race,
                is_late: false,
            });
            self.kind(rtx.may_be_race).without_notice += 1;
        }
        let was_late = has_notice || rtx.redundant.is_some() || segment.dsacked > 0;
        if was_late && is_hole {
            self.late_segments += 1;
        }
        if let Some(current) = self.current.as_mut().filter(|it| was_late && !it.is_late) {
            current.is_late = true;
            let may_be_race = current.may_be_race;
            let flights = self.kind(may_be_race);
            flights.without_notice -= 1;
            flights.late += 1;
        }
    }

    fn kind(&mut self, may_be_race: bool) -> &mut Flights {
        if may_be_race {
            &mut self.races
        } else {
            &mut self.others
        }
    }

    pub(super) fn sum(&self) -> Flights {
        Flights {
            late: self.races.late + self.others.late,
            without_notice: self.races.without_notice + self.others.without_notice,
        }
    }

    /// How many flights lost a segment, at the least, if up to `unnamed_races` can have hidden.
    pub(super) fn with_loss(&self, unnamed_races: u64) -> u64 {
        let races = self.races.unexplained().saturating_sub(unnamed_races);
        let flights = (races + self.others.unexplained()).min(self.sum().unexplained());
        flights.saturating_sub(REORDERED_WITHOUT_SIGN)
    }
}
