//! Stage 2, where the peer numbers its packets: each number that never arrives is a lost packet.
//!
//! Linux counts the IPv4 identification up by one for each packet of a connection. That shows lost
//! copies and a lost tail too, which leave no hole. Its pure ACKs are numbered as well, and are no
//! data, so each missing packet is ranked by what is known of it.

use std::collections::VecDeque;

use super::classify::{Classified, Stream};
use super::{MIN_RTO, RETENTION, Tally};
use crate::event::Nanos;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Rank {
    /// It has arrived after all.
    Late,
    /// It may have been a pure ACK, or another connection's.
    Possible,
    /// The peer had no cause for a pure ACK, or a timer has just resent data.
    Likely,
    /// A hole goes with it.
    Data,
}

struct Missing {
    id: u16,
    time: Nanos,
    rank: Rank,
}

/// The numbers that went missing, oldest first.
#[derive(Default)]
pub(super) struct Gaps(VecDeque<Missing>);

/// No more than this many are searched for one arrival. A later packet than that counts as lost.
const MAX_SEARCH: usize = 4096;

impl Gaps {
    /// `is_troubled` tells that the peer has lately had cause to send copies.
    pub(super) fn on_arrival(&mut self, arrival: &Classified, is_troubled: bool) {
        let event = arrival.event;
        let Some(id) = event.ip_id else { return };
        if event.id_step < 0 {
            for later in 0..event.segments.min(MAX_SEARCH as u32 / 16) {
                self.on_late(id.wrapping_add(later as u16), !event.range.is_empty());
            }
        }
        // The first timer to resend is the tail loss probe's, after two round trips. It sends the
        // last segment (RFC 8985, section 7.3), which the full first one of a write is not.
        let is_in_order = arrival.hole.is_empty() && arrival.old.is_empty();
        let begins_write = is_in_order && !event.is_amid && arrival.size == arrival.full_size;
        let wait = if begins_write {
            MIN_RTO
        } else {
            2 * arrival.rtt
        };
        let follows_timer = !event.range.is_empty() && arrival.pause >= wait;
        let rank = if follows_timer || event.is_one_way && is_troubled {
            Rank::Likely
        } else {
            Rank::Possible
        };
        let ids = (1..=event.id_step.max(0) as u16)
            .rev()
            .map(|back| id.wrapping_sub(back));
        self.0.extend(ids.map(|id| Missing {
            id,
            time: arrival.time,
            rank,
        }));

        // A hole can show after its gap, if a copy or a pure ACK came between.
        let recent = self.0.iter_mut().rev().take(MAX_SEARCH);
        let unexplained = recent.filter(|it| matches!(it.rank, Rank::Possible | Rank::Likely));
        for missing in unexplained.take(arrival.hole_segments() as usize) {
            missing.rank = Rank::Data;
        }
    }

    fn on_late(&mut self, id: u16, is_data: bool) {
        let all = &mut self.0;
        let back = all.iter().rev().take(MAX_SEARCH).position(|it| it.id == id);
        let Some(index) = back.map(|back| all.len() - 1 - back) else {
            return;
        };
        let (rank, time) = (
            std::mem::replace(&mut all[index].rank, Rank::Late),
            all[index].time,
        );
        if rank == Rank::Late || (rank == Rank::Data) == is_data {
            return;
        }
        // Which number of a gap was the data's had been a guess.
        let is_swapped = |it: &&mut Missing| {
            it.time == time && it.rank != Rank::Late && (it.rank == Rank::Data) == is_data
        };
        if let Some(other) = all.iter_mut().rev().take(MAX_SEARCH).find(is_swapped) {
            other.rank = rank;
        }
    }

    /// Gives the verdicts that are final by now, or for which there is no more room.
    pub(super) fn settle(&mut self, stream: &Stream, room: usize) -> Tally {
        let mut tally = Tally::default();
        loop {
            let is_full = self.0.len() > room;
            let is_due = |it: &mut Missing| is_full || stream.now - it.time > RETENTION;
            let Some(missing) = self.0.pop_front_if(is_due) else {
                return tally;
            };
            tally += missing.tally(stream);
            tally.is_overfull |= !stream.is_overdue(missing.time);
        }
    }

    pub(super) fn open(&self, stream: &Stream) -> Tally {
        let mut tally = Tally::default();
        self.0
            .iter()
            .for_each(|missing| tally += missing.tally(stream));
        tally
    }
}

impl Missing {
    fn tally(&self, stream: &Stream) -> Tally {
        let is_proven = self.rank == Rank::Data && stream.is_overdue(self.time);
        Tally::of(
            self.time,
            [is_proven, self.rank >= Rank::Likely, self.rank > Rank::Late].map(u64::from),
        )
    }
}
