//! Weighs what the holes and the gaps show, and gives the loss with its range.
//!
//! `lost_min` takes proofs only, and `lost_max` everything that may have been a loss. `lost` takes an
//! uncertain sign only where the connection has shown that such a sign can be trusted.

use std::ops::AddAssign;

use super::classify::Stream;
use crate::event::Nanos;

/// The range assumes that for each reordering that shows, at most so many do not.
const HIDDEN_PER_SEEN: u64 = 4;
/// A counter is taken to be shared if more than one ID in so many is missing where no hole is.
/// With several connections at work on one counter, each lacks half of the IDs or more.
const PACKETS_PER_MISSING_ID: u64 = 3;
/// A connection with fewer packets is judged as if it had this many: one tail can be three copies.
const FEW_PACKETS: u64 = 9;
/// A counter is also taken to be shared after so many IDs that TCP had no cause to use, unless they are
/// few beside those of the holes. A lost keep-alive or window update explains the odd one.
const FOREIGN_IDS: u64 = 3;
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
    /// When the first loss showed.
    pub(crate) since: Option<Nanos>,
    /// More was open at once than there was room for.
    pub(crate) is_overfull: bool,
}

macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What was seen, in segments unless it says otherwise.
        #[derive(Clone, Copy, Default)]
        pub(super) struct Counts {
            $($(#[$doc])* pub(super) $name: u64,)*
            since: Option<Nanos>,
        }

        impl AddAssign for Counts {
            fn add_assign(&mut self, other: Self) {
                $(self.$name = self.$name.saturating_add(other.$name);)*
                if let Some(time) = other.since {
                    self.note_loss_at(time);
                }
            }
        }
    };
}

counts! {
    /// In holes that a copy filled, with no original since.
    copied,
    /// The part of `copied` whose original may still be on its way.
    copied_lately,
    /// In holes that were filled once, as slowly as a copy does on a long path, and the part of
    /// those to which no second arrival is to be expected.
    slow,
    slow_overdue,
    /// In holes that were filled once on a short path, by what may be the original or a copy: after
    /// the socket had sent three duplicate ACKs, and before. And how many holes those were.
    asked_for,
    unasked,
    asked_for_holes,
    unasked_holes,
    /// In holes that are still open, and the part of those that is too late to be reordered.
    open,
    open_overdue,
    /// In holes that the socket has had filled, by packets that the source did not see.
    unseen,
    /// In the holes above that no original has filled, where the IP IDs were sequential.
    holes_with_ids,
    /// Copies that a later copy passed: where the IP IDs were not sequential, and where they were.
    passed,
    passed_with_ids,
    /// Segments that came in order, and that a timer seems to have sent.
    probes,
    /// The most that holes and pauses allow: where the IDs were not sequential, and where they were.
    most,
    most_with_ids,
    /// Missing IP IDs, by what [`gaps`](super::gaps) takes each for.
    ids_of_holes,
    ids_of_copies,
    ids_of_tails,
    ids_of_acks,
    ids_foreign,
    /// Missing IP IDs of copies and tails that no pure ACK can have had, and that are overdue.
    ids_of_data,
    /// How often the IDs jumped while the source did not take them to be sequential.
    id_jumps,
    duplicates,
    reordered,
    /// How many holes an original filled.
    reorderings,
    /// Verdicts that were given early for lack of room.
    judged_early,
}

impl Counts {
    pub(super) fn note_loss_at(&mut self, time: Nanos) {
        self.since = Some(self.since.map_or(time, |first| first.min(time)));
    }

    /// Makes room in the range for so many losses.
    pub(super) fn allow(&mut self, segments: u64, has_ids: bool) {
        let most = if has_ids {
            &mut self.most_with_ids
        } else {
            &mut self.most
        };
        *most = most.saturating_add(segments);
    }

    /// Whether the gaps are better explained by other connections' packets than by loss.
    fn are_ids_shared(&self, stream: &Stream) -> bool {
        let without_hole = self.ids_of_tails + self.ids_of_acks + self.ids_foreign;
        let is_too_many =
            |packets: u64| without_hole * PACKETS_PER_MISSING_ID > packets.max(FEW_PACKETS);
        stream.packets.is_some_and(is_too_many) && !stream.has_separate_ids
            || stream.has_irregular_ids
            || self.id_jumps >= ID_JUMPS
            || self.ids_foreign >= FOREIGN_IDS && self.ids_foreign * 8 > self.ids_of_holes
    }

    /// Holes that nothing dates, and that are too many to be reorderings which did not show.
    fn undated_losses(&self) -> u64 {
        let hidden = HIDDEN_PER_SEEN * (self.reorderings + self.unasked_holes + 1);
        self.asked_for_holes.saturating_sub(hidden)
    }

    /// The estimate for these counts, which are some or all of the connection's counts `all`.
    pub(super) fn lost(&self, all: &Counts, stream: &Stream) -> u64 {
        // A capture that misses packets lacks their IDs too, and may lack any hole's filler.
        if stream.has_source_gaps {
            let filled = all.slow + all.asked_for;
            let is_mostly_whole = all.open + all.unseen < filled;
            return self.copied + (self.slow + self.asked_for) * u64::from(is_mostly_whole);
        }
        let mut lost = self.copied + self.slow + self.open + self.passed;
        let has_loss = all.copied + all.slow + all.undated_losses() > 0;
        // Late originals mostly come before the third duplicate ACK, and copies mostly after.
        let late_holes = all.reorderings + all.unasked_holes;
        if has_loss || late_holes == 0 {
            lost += self.asked_for;
        }
        if has_loss && all.reorderings == 0 && late_holes < all.copied + all.asked_for_holes {
            lost += self.unasked;
        }
        // A sender that is short of CPU time pauses like a timer does.
        if has_loss {
            lost += self.probes;
        }
        if all.are_ids_shared(stream) {
            return lost + self.passed_with_ids;
        }
        lost += self.ids_of_copies;
        // Before a full segment has come, a hole seems to be of more segments than it is. The IDs
        // that it took beyond its true count were other data's, such as a lost probe's original.
        if stream.has_own_ids {
            lost += (self.ids_of_holes).saturating_sub(self.holes_with_ids + self.unseen);
        }
        // A peer that has sent long runs of needless copies may have lost such a run.
        if stream.has_own_ids && all.duplicates > all.ids_foreign {
            lost += self.ids_foreign;
        }
        // A source that does not count packets is of a release that reported all sequential IDs so.
        if stream.has_own_ids || stream.packets.is_none() {
            lost += self.ids_of_tails;
        }
        lost
    }

    fn lost_min(&self, stream: &Stream) -> u64 {
        let mut proven = self.copied;
        // On a path that has kept order so far, no original comes after its copy.
        if !stream.has_ended || self.reorderings > 0 {
            proven -= self.copied_lately;
        }
        // Where nothing dates a filler, or there is none, the socket must have seen a hole too.
        let mut open = 0;
        if !stream.socket_had_no_hole {
            open = self.open_overdue;
            proven += self.undated_losses();
            if self.reorderings == 0 {
                proven += self.slow_overdue;
            }
        }
        if stream.has_source_gaps {
            return proven.saturating_sub(self.unseen + self.open);
        }
        // A missing ID alone is no proof. It needs holes which show that the path loses data, or
        // other connections which show that no two of the peer's share a counter.
        let has_witness = proven > 0 && stream.has_own_ids || stream.has_separate_ids;
        if has_witness && !self.are_ids_shared(stream) {
            // A sender answers an ACK that comes late with a pure ACK (RFC 7323, section 5.3).
            let answers_to_late_acks = u64::from(self.reorderings > 0);
            proven += self.ids_of_data.saturating_sub(answers_to_late_acks);
        }
        proven + open
    }

    fn lost_max(&self, stream: &Stream) -> u64 {
        // Every lost packet lacks its ID, whoever else uses the counter.
        let missing_ids = self.ids_of_holes
            + self.ids_of_copies
            + self.ids_of_tails
            + self.ids_of_acks
            + self.ids_foreign;
        let with_ids = match self.are_ids_shared(stream) {
            true => missing_ids.min(self.most_with_ids),
            false => missing_ids,
        };
        let unseen = self.unseen * u64::from(!stream.socket_had_no_hole);
        self.most.saturating_add(with_ids).saturating_add(unseen)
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
            since: self.since.filter(|_| lost > 0),
            is_overfull: self.judged_early > 0,
        }
    }
}
