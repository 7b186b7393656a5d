//! Follows the IP IDs that never arrive.
//!
//! Linux counts the IPv4 identification up by one for each packet of a connection. A gap then shows a
//! lost retransmission or a lost tail, which leave no hole. But pure ACKs have IDs too, and other
//! stacks share one counter among connections. So each missing ID is only sorted here, by what else
//! was seen at that moment. [`tally`](super::tally) decides which kinds count.

use std::collections::VecDeque;

use super::classify::{Classified, MIN_RTO, RETENTION, Stream};
use super::tally::Counts;
use crate::units::{Time, segments};

/// What the packet with a missing ID probably was.
#[derive(Clone, Copy, PartialEq)]
enum Guess {
    /// The packet has arrived after all.
    Late,
    /// The data of a hole, which [`holes`](super::holes) counts.
    Hole,
    /// A retransmission: the peer was repairing a hole, and had no cause for a pure ACK.
    Retransmission,
    /// Data that left no hole: a tail, if data resumed after a pause as long as a timer's, or a
    /// redundant retransmission, if the peer was just out of recovery.
    Tail,
    /// A pure ACK.
    Ack,
    /// Nothing that TCP would have sent just then, so probably another connection's packet.
    Foreign,
}

struct Missing {
    id: u16,
    time: Time,
    guess: Guess,
    /// The peer had no cause to send a pure ACK, and no packet of the same gap has come late.
    can_be_proof: bool,
}

/// The IDs that went missing, oldest first.
#[derive(Default)]
pub(super) struct Gaps(VecDeque<Missing>);

/// The most missing IDs that are searched for one arrival. An ID that is older stays missing.
const MAX_SEARCH: usize = 4096;
/// So many packets of one batch are searched for. 64 kB hold fewer at any MSS from 256 up.
const MAX_BATCH: u32 = 256;
/// A longer gap, with neither a hole nor a pause, is not put down to redundant retransmissions.
const MAX_REDUNDANT: u64 = 8;

impl Gaps {
    /// `open` segments were missing before this arrival. `had_hole` if any were lately.
    pub(super) fn on_arrival(&mut self, arrival: &Classified, open: u64, had_hole: bool) {
        let event = &arrival.event;
        if event.id_step < 0 {
            self.on_late(arrival);
        }
        let Some(id) = event.ip_id else { return };
        let follows_timer = follows_timer(arrival);
        let retransmissions = likely_retransmissions(arrival, open, follows_timer);
        let skipped = event.id_step.max(0) as u16;
        for index in 0..skipped {
            let guess = match u64::from(index).checked_sub(retransmissions) {
                None => Guess::Retransmission,
                Some(_) if follows_timer => Guess::Tail,
                Some(_) if !event.is_one_way => Guess::Ack,
                Some(..MAX_REDUNDANT) if had_hole => Guess::Tail,
                Some(_) => Guess::Foreign,
            };
            self.0.push_back(Missing {
                id: id.wrapping_sub(skipped - index),
                time: arrival.time,
                guess,
                can_be_proof: event.is_one_way,
            });
        }
        // A hole can show after its gap, if a retransmission or a pure ACK came between.
        self.explain(segments(arrival.hole.len(), arrival.full_size), Guess::Hole);
    }

    fn newest_first(&mut self) -> impl Iterator<Item = &mut Missing> {
        self.0.iter_mut().rev().take(MAX_SEARCH)
    }

    /// Gives `guess` to the last `count` IDs that neither a hole nor a late packet explains.
    fn explain(&mut self, count: u64, guess: Guess) {
        let is_open = |it: &&mut Missing| !matches!(it.guess, Guess::Late | Guess::Hole);
        for missing in self.newest_first().filter(is_open).take(count as usize) {
            missing.guess = guess;
        }
    }

    /// Takes packets that later ones have overtaken.
    pub(super) fn on_late(&mut self, arrival: &Classified) {
        let event = &arrival.event;
        let count = event.segments.clamp(1, MAX_BATCH);
        if let Some(first) = event.ip_id {
            for later in 0..count {
                self.on_late_id(first.wrapping_add(later as u16), !event.range.is_empty());
            }
        } else if event.id_step < 0 {
            // The source leaves the IDs out once it doubts that they are sequential, and the gap
            // that these packets left may be what made it doubt. So they are the last ones missing.
            self.explain(count.into(), Guess::Late);
        }
    }

    fn on_late_id(&mut self, id: u16, is_data: bool) {
        let Some(missing) = self.newest_first().find(|it| it.id == id) else {
            return;
        };
        let guess = std::mem::replace(&mut missing.guess, Guess::Late);
        let time = missing.time;
        // The CPU that held this packet back may have delivered its neighbours out of the source's sight.
        let same_gap = self.newest_first().skip_while(|it| it.time != time);
        for other in same_gap.take_while(|it| it.time == time) {
            other.can_be_proof = false;
        }
        // Which ID of a gap belonged to the hole had been a guess. If it was wrong, another did.
        if guess != Guess::Late && (guess == Guess::Hole) != is_data {
            let is_swapped = |it: &&mut Missing| {
                it.time == time && it.guess != Guess::Late && (it.guess == Guess::Hole) == is_data
            };
            if let Some(other) = self.newest_first().find(is_swapped) {
                other.guess = guess;
            }
        }
    }

    /// Counts the verdicts that are final by now, or for which there is no more room.
    pub(super) fn settle(&mut self, stream: &Stream, room: usize, counts: &mut Counts) {
        while let Some(missing) = self.0.front()
            && (self.0.len() > room || stream.now.since(missing.time) > RETENTION)
        {
            missing.add_to(counts, stream);
            counts.is_overfull |= !stream.is_overdue(missing.time);
            self.0.pop_front();
        }
    }

    /// Counts the verdicts that the remaining IDs would have now.
    pub(super) fn add_open(&self, stream: &Stream, counts: &mut Counts) {
        self.0.iter().for_each(|it| it.add_to(counts, stream));
    }
}

/// How many of the IDs that an arrival passed over may be those of retransmissions.
fn likely_retransmissions(arrival: &Classified, open: u64, follows_timer: bool) -> u64 {
    let is_one_way = arrival.event.is_one_way;
    // The sender keeps one retransmission of each open segment in flight (RFC 6675, section 4).
    let mut count = if is_one_way || follows_timer { open } else { 0 };
    // Redundant retransmissions come in runs, as when a sender goes back after a timeout.
    if is_one_way && !arrival.old.is_empty() {
        count += MAX_REDUNDANT;
    }
    // The peer's timer has had time to resend the data of a hole that shows only after a pause.
    if !arrival.hole.is_empty() && arrival.pause >= MIN_RTO {
        count += arrival.timeouts();
    }
    count
}

/// Whether the arrival is data that ends a pause long enough for a retransmission timer.
fn follows_timer(arrival: &Classified) -> bool {
    let event = &arrival.event;
    // A timer resends one segment. The tail loss probe's fires after two round trips, but for a lone
    // segment only after a full timeout (RFC 8985, section 7.2). What begins a write is taken for
    // a lone segment. But a peer that makes short writes and awaits no answer may have several in flight.
    let is_short_write = arrival.size < arrival.full_size && event.is_one_way;
    let was_alone = arrival.is_in_order() && !event.is_amid && !is_short_write;
    // A probe resends the last segment, so a hole's filler follows a timer only after a timeout.
    let fills_hole = arrival.payload.end < arrival.hole.start;
    let wait = if was_alone || fills_hole {
        MIN_RTO
    } else {
        2 * arrival.rtt
    };
    // A short write in order is one segment, and no hole shows that any before it was lost. So no more
    // IDs can be missing than its own timeouts and one probe took. A full one may begin a lost flight.
    let is_whole_write =
        arrival.is_in_order() && !event.is_amid && arrival.size < arrival.full_size;
    let lacks_too_many = is_whole_write && i64::from(event.id_step) > arrival.timeouts() as i64 + 1;
    !event.range.is_empty() && event.segments <= 1 && arrival.pause >= wait && !lacks_too_many
}

/// Counts a jump in IDs that the source does not take to be sequential, if no loss explains it.
pub(super) fn count_jump(arrival: &Classified, counts: &mut Counts) {
    let explained = segments(arrival.hole.len(), arrival.full_size) + MAX_REDUNDANT;
    if arrival.event.ip_id.is_none() && i64::from(arrival.event.id_step) > explained as i64 {
        counts.id_jumps += 1;
    }
}

impl Missing {
    fn add_to(&self, counts: &mut Counts, stream: &Stream) {
        match self.guess {
            Guess::Late => return,
            Guess::Hole => counts.ids_of_holes += 1,
            Guess::Retransmission => counts.ids_of_retransmissions += 1,
            Guess::Tail => counts.ids_of_tails += 1,
            Guess::Ack => counts.ids_of_acks += 1,
            Guess::Foreign => counts.ids_foreign += 1,
        }
        if matches!(self.guess, Guess::Retransmission | Guess::Tail) {
            counts.note_loss_at(self.time);
            if self.can_be_proof && stream.is_overdue(self.time) {
                counts.ids_of_data += 1;
            }
        }
    }
}
