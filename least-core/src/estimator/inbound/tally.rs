//! Weighs what the holes and the gaps show, and gives the loss with its range.
//!
//! `lost_min` takes proofs only, and `lost_max` everything that may have been a loss. `lost` takes an
//! uncertain sign only where the connection has shown that such a sign can be trusted.

use super::classify::Stream;
use crate::estimator::margin::HIDDEN_PER_SEEN;
use crate::report::{DelayCounter, Timeline};
use crate::units::Time;

/// A counter is taken to be shared if more than one ID in so many is missing where no hole is.
/// With several connections at work on one counter, each lacks half of the IDs or more.
const PACKETS_PER_MISSING_ID: u64 = 3;
/// A connection with fewer packets is judged as if it had this many: one tail can take three IDs.
const FEW_PACKETS: u64 = 9;
/// A counter is also taken to be shared after so many IDs that TCP had no cause to use, unless they are
/// few beside those of the holes. A lost keep-alive or window update explains the odd one.
const FOREIGN_IDS: u64 = 3;
const HOLE_IDS_PER_FOREIGN: u64 = 8;
/// An IP ID counter is also taken to be shared after so many jumps. One jump may be an outage.
const ID_JUMPS: u64 = 2;

/// The figures of one connection.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) lost_min: u64,
    pub(crate) lost: u64,
    pub(crate) lost_max: u64,
    pub(crate) duplicates: u64,
    pub(crate) reordered: u64,
    /// When the first and the last loss showed.
    pub(crate) between: Option<[Time; 2]>,
    /// At how many separate moments a loss showed.
    pub(crate) occasions: u64,
    /// More was open at once than there was room for.
    pub(crate) is_overfull: bool,
}

/// Holes of one kind, whose original has not come. *Overdue* is too late to be only reordered.
#[derive(Clone, Copy, Default)]
pub(super) struct HoleCount {
    segments: u64,
    holes: u64,
    overdue_segments: u64,
    overdue_holes: u64,
}

impl HoleCount {
    pub(super) fn add(&mut self, segments: u64, begins_hole: bool, is_overdue: bool) {
        let holes = if begins_hole { 1 } else { 0 };
        self.segments += segments;
        self.holes += holes;
        if is_overdue {
            self.overdue_segments += segments;
            self.overdue_holes += holes;
        }
    }
}

/// What was seen, in segments unless it says otherwise.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    /// Holes that a proven retransmission filled.
    pub(super) resent: HoleCount,
    /// Holes that were filled once, as slowly as a retransmission does on a long path.
    pub(super) slow: HoleCount,
    /// Holes that were filled once on a short path, by what may be the original or a
    /// retransmission: after the socket had sent three duplicate ACKs, and before.
    pub(super) asked_for: HoleCount,
    pub(super) unasked: HoleCount,
    pub(super) open: HoleCount,
    /// In holes that the socket has had filled, by packets that the source did not see.
    pub(super) unseen: u64,
    /// In the holes above that no original has filled, where the IP IDs were sequential.
    pub(super) holes_with_ids: u64,
    /// Retransmissions that a later one passed: without sequential IP IDs, and with them.
    pub(super) passed: u64,
    pub(super) passed_with_ids: u64,
    /// Segments that came in order, and that a timer seems to have sent.
    pub(super) probes: u64,
    /// The most that holes and pauses allow: where the IDs were not sequential, and where they were.
    pub(super) most: u64,
    pub(super) most_with_ids: u64,
    /// Missing IP IDs, by what [`gaps`](super::gaps) takes each for.
    pub(super) ids_of_holes: u64,
    pub(super) ids_of_retransmissions: u64,
    pub(super) ids_of_tails: u64,
    pub(super) ids_of_acks: u64,
    pub(super) ids_foreign: u64,
    /// Missing IP IDs of retransmissions and tails that are overdue, and cannot be a pure ACK's.
    pub(super) ids_of_data: u64,
    /// How often the IDs jumped while the source did not take them to be sequential.
    pub(super) id_jumps: u64,
    pub(super) duplicates: u64,
    pub(super) reordered: u64,
    /// How many holes an original filled.
    pub(super) reorderings: u64,
    /// Some verdict was given early for lack of room.
    pub(super) is_overfull: bool,
    between: Option<[Time; 2]>,
    occasions: u64,
    pub(super) timeline: Timeline,
    pub(super) delays: DelayCounter,
}

impl Counts {
    pub(super) fn note_loss_at(&mut self, time: Time) {
        if self.between.is_none_or(|[_, last]| time > last) {
            self.occasions += 1;
        }
        self.between = Some(time.widen(self.between));
        self.timeline.count(time, 1);
    }

    /// Makes room in the range for so many losses.
    pub(super) fn allow(&mut self, segments: u64, has_ids: bool) {
        if has_ids {
            self.most_with_ids = self.most_with_ids.saturating_add(segments);
        } else {
            self.most = self.most.saturating_add(segments);
        }
    }

    /// The missing IP IDs that neither a hole nor its repair explains.
    fn ids_without_hole(&self) -> u64 {
        self.ids_of_tails + self.ids_of_acks + self.ids_foreign
    }

    /// Whether the gaps are better explained by other connections' packets than by loss.
    fn are_ids_shared(&self, stream: &Stream) -> bool {
        let most = |packets: u64| packets.max(FEW_PACKETS) / PACKETS_PER_MISSING_ID;
        let is_too_many = |packets| self.ids_without_hole() > most(packets);
        let foreign = self.ids_foreign;
        stream.packets.is_some_and(is_too_many) && !stream.has_separate_ids
            || stream.has_irregular_ids
            || self.id_jumps >= ID_JUMPS
            || foreign >= FOREIGN_IDS && foreign * HOLE_IDS_PER_FOREIGN > self.ids_of_holes
    }

    /// Holes that nothing dates, and that are too many to be reorderings which did not show.
    fn undated_losses(&self) -> u64 {
        let hidden = HIDDEN_PER_SEEN * (self.reorderings + self.unasked.holes + 1);
        self.asked_for.overdue_holes.saturating_sub(hidden)
    }

    /// The estimate for these counts, which are some or all of the connection's counts `all`.
    pub(super) fn lost(&self, all: &Counts, stream: &Stream) -> u64 {
        let mut lost = self.resent.segments;
        // A capture that misses packets lacks their IDs too, and may lack any hole's filler.
        if stream.has_source_gaps {
            if all.open.segments + all.unseen < all.slow.segments + all.asked_for.segments {
                lost += self.slow.segments + self.asked_for.segments;
            }
            return lost;
        }
        lost += self.slow.segments + self.open.segments + self.passed;
        let has_loss = all.resent.segments + all.slow.segments + all.undated_losses() > 0;
        // Late originals mostly come before the third duplicate ACK, and retransmissions after.
        let late_holes = all.reorderings + all.unasked.holes;
        if has_loss || late_holes == 0 {
            lost += self.asked_for.segments;
        }
        let lost_holes = all.resent.segments + all.asked_for.overdue_holes;
        if has_loss && all.reorderings == 0 && late_holes < lost_holes {
            lost += self.unasked.segments;
        }
        // A sender that is short of CPU time pauses like a timer does.
        if has_loss {
            lost += self.probes;
        }
        if all.are_ids_shared(stream) {
            return lost + self.passed_with_ids;
        }
        lost += self.ids_of_retransmissions;
        // Before a full segment has come, a hole seems to be of more segments than it is. The IDs
        // that it took beyond its true count were other data's, such as a lost probe's original.
        if stream.has_own_ids {
            let explained = self.holes_with_ids + self.unseen;
            lost += self.ids_of_holes.saturating_sub(explained);
        }
        // A peer that has sent long runs of redundant retransmissions may have lost such a run.
        if stream.has_own_ids && all.duplicates > all.ids_foreign {
            lost += self.ids_foreign;
        }
        // An old recording counts no packets, and takes all sequential IDs as the connection's own.
        if stream.has_own_ids || stream.packets.is_none() {
            lost += self.ids_of_tails;
        }
        lost
    }

    fn lost_min(&self, stream: &Stream) -> u64 {
        let mut proven = self.resent.overdue_segments;
        // On a path that has kept order to the end, no original comes after its retransmission.
        if stream.has_ended && self.reorderings == 0 {
            proven = self.resent.segments;
        }
        // Where nothing dates a filler, or there is none, the socket must have seen a hole too.
        let mut open = 0;
        if !stream.socket_had_no_hole {
            open = self.open.overdue_segments;
            proven += self.undated_losses();
            if self.reorderings == 0 {
                proven += self.slow.overdue_segments;
            }
        }
        if stream.has_source_gaps {
            return proven.saturating_sub(self.unseen + self.open.segments);
        }
        // A missing ID alone is no proof. It needs holes which show that the path loses data, or
        // other connections which show that no two of the peer's share a counter.
        let has_witness = proven > 0 && stream.has_own_ids || stream.has_separate_ids;
        if has_witness && !self.are_ids_shared(stream) {
            // A sender answers an ACK that comes late with a pure ACK (RFC 7323, section 5.3).
            let answers_to_late_acks = self.reorderings.min(1);
            proven += self.ids_of_data.saturating_sub(answers_to_late_acks);
        }
        proven + open
    }

    fn lost_max(&self, stream: &Stream) -> u64 {
        // Every lost packet lacks its ID, whoever else uses the counter.
        let mut most = self.ids_of_holes + self.ids_of_retransmissions + self.ids_without_hole();
        if self.are_ids_shared(stream) {
            most = most.min(self.most_with_ids);
        }
        if !stream.socket_had_no_hole {
            most += self.unseen;
        }
        most.saturating_add(self.most)
    }

    pub(super) fn tally(&self, stream: &Stream) -> Tally {
        let lost_min = self.lost_min(stream);
        let lost_max = self.lost_max(stream).max(lost_min);
        let lost = self.lost(self, stream).clamp(lost_min, lost_max);
        Tally {
            lost_min,
            lost,
            lost_max,
            duplicates: self.duplicates,
            reordered: self.reordered,
            between: self.between.filter(|_| lost > 0),
            occasions: self.occasions.min(lost),
            is_overfull: self.is_overfull,
        }
    }
}
