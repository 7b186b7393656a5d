//! Follows the IP IDs that never arrive.
//!
//! Linux counts the IPv4 identification up by one for each packet of a connection. A gap then shows a
//! lost copy or a lost tail, which leave no hole. But pure ACKs have IDs too, and other stacks share
//! one counter among connections. So each missing ID is only sorted here, by what else was seen at
//! that moment. [`tally`](super::tally) decides which kinds count.

use std::collections::VecDeque;

use super::classify::{Classified, Stream};
use super::{Counts, MIN_RTO, RETENTION};
use crate::estimator::segments;
use crate::event::Nanos;

/// What the packet with a missing ID probably was.
#[derive(Clone, Copy, PartialEq)]
enum Guess {
    /// It has arrived after all.
    Late,
    /// The data of a hole, which [`holes`](super::holes) counts.
    Hole,
    /// A copy: the peer was repairing a hole, and had no cause for a pure ACK.
    Copy,
    /// Data that left no hole: a tail, if data resumed after a pause as long as a timer's, or a
    /// needless copy, if the peer was just out of recovery.
    Tail,
    /// A pure ACK.
    Ack,
    /// Nothing that TCP would have sent just then, so probably another connection's packet.
    Foreign,
}

struct Missing {
    id: u16,
    time: Nanos,
    guess: Guess,
    /// The peer had no cause to send a pure ACK.
    is_one_way: bool,
}

/// The IDs that went missing, oldest first.
#[derive(Default)]
pub(super) struct Gaps(VecDeque<Missing>);

/// No more than this many are searched for one arrival. A later packet than that stays missing.
const MAX_SEARCH: usize = 4096;
/// So many packets of one batch are searched for. 64 kB hold fewer at any MSS from 256 up.
const MAX_BATCH: u32 = 256;
/// A longer gap, with neither a hole nor a pause, is not put down to needless copies.
const MAX_NEEDLESS_COPIES: u64 = 8;

impl Gaps {
    /// `open` segments were missing before this arrival. `had_hole` if any were lately.
    pub(super) fn on_arrival(&mut self, arrival: &Classified, open: u64, had_hole: bool) {
        let event = &arrival.event;
        if event.id_step < 0 {
            self.on_late(arrival);
        }
        let Some(id) = event.ip_id else { return };
        let follows_timer = follows_timer(arrival) && !is_too_long_for_timers(arrival);
        // The sender keeps one copy of each missing segment in flight (RFC 6675, section 4).
        let mut copies = open * u64::from(event.is_one_way || follows_timer);
        // Needless copies come in runs, as when a sender goes back after a timeout.
        if event.is_one_way && !arrival.old.is_empty() {
            copies += MAX_NEEDLESS_COPIES;
        }
        // The peer's timer has had time to resend the data of a hole that shows only after a pause.
        if !arrival.hole.is_empty() && arrival.pause >= MIN_RTO {
            copies += 1 + u64::from((arrival.pause / MIN_RTO).ilog2());
        }
        let guess = |index: u64| match () {
            _ if index < copies => Guess::Copy,
            _ if follows_timer => Guess::Tail,
            _ if !event.is_one_way => Guess::Ack,
            _ if had_hole && index < copies + MAX_NEEDLESS_COPIES => Guess::Tail,
            _ => Guess::Foreign,
        };
        let skipped = event.id_step.max(0) as u16;
        self.0.extend((0..skipped).map(|index| Missing {
            id: id.wrapping_sub(skipped - index),
            time: arrival.time,
            guess: guess(index.into()),
            is_one_way: event.is_one_way,
        }));

        // A hole can show after its gap, if a copy or a pure ACK came between.
        let recent = self.0.iter_mut().rev().take(MAX_SEARCH);
        let unexplained = recent.filter(|it| !matches!(it.guess, Guess::Late | Guess::Hole));
        for missing in unexplained.take(segments(&arrival.hole, arrival.full_size) as usize) {
            missing.guess = Guess::Hole;
        }
    }

    /// Takes packets that later ones have overtaken.
    pub(super) fn on_late(&mut self, arrival: &Classified) {
        let event = &arrival.event;
        let count = event.segments.clamp(1, MAX_BATCH);
        let Some(first) = event.ip_id else {
            if event.id_step < 0 {
                self.on_late_without_ids(count);
            }
            return;
        };
        for later in 0..count {
            self.on_late_id(first.wrapping_add(later as u16), !event.range.is_empty());
        }
    }

    /// The source leaves the IDs out once it doubts that they are sequential, and the gap that
    /// these packets left may be what made it doubt. So they are taken for the last ones missing.
    fn on_late_without_ids(&mut self, count: u32) {
        let recent = self.0.iter_mut().rev().take(MAX_SEARCH);
        let unexplained = recent.filter(|it| !matches!(it.guess, Guess::Late | Guess::Hole));
        for missing in unexplained.take(count as usize) {
            missing.guess = Guess::Late;
        }
    }

    fn on_late_id(&mut self, id: u16, is_data: bool) {
        let mut recent = self.0.iter_mut().rev().take(MAX_SEARCH);
        let Some(missing) = recent.find(|it| it.id == id) else {
            return;
        };
        let guess = std::mem::replace(&mut missing.guess, Guess::Late);
        let time = missing.time;
        if guess == Guess::Late {
            return;
        }
        // Which ID of a gap belonged to the hole had been a guess. If it was wrong, another did.
        if (guess == Guess::Hole) != is_data {
            let is_swapped = |it: &&mut Missing| {
                it.time == time && it.guess != Guess::Late && (it.guess == Guess::Hole) == is_data
            };
            if let Some(other) = self.0.iter_mut().rev().take(MAX_SEARCH).find(is_swapped) {
                other.guess = guess;
            }
        }
    }

    /// Gives the verdicts that are final by now, or for which there is no more room.
    pub(super) fn settle(&mut self, stream: &Stream, room: usize) -> Counts {
        let mut counts = Counts::default();
        loop {
            let is_full = self.0.len() > room;
            let is_due = |it: &mut Missing| is_full || stream.now - it.time > RETENTION;
            let Some(missing) = self.0.pop_front_if(is_due) else {
                return counts;
            };
            missing.add_to(&mut counts, stream);
            counts.judged_early += u64::from(!stream.is_overdue(missing.time));
        }
    }

    pub(super) fn open(&self, stream: &Stream) -> Counts {
        let mut counts = Counts::default();
        for missing in &self.0 {
            missing.add_to(&mut counts, stream);
        }
        counts
    }
}

/// Whether the arrival is data that ends a pause long enough for a retransmission timer.
fn follows_timer(arrival: &Classified) -> bool {
    let event = &arrival.event;
    // A timer resends one segment. The tail loss probe's fires after two round trips, but for a lone
    // segment only after a full timeout (RFC 8985, section 7.2). What begins a write was alone,
    // unless it is short and the peer's earlier writes were still unacknowledged.
    let is_short_write = arrival.size < arrival.full_size && event.is_one_way;
    let was_alone = arrival.is_in_order() && !event.is_amid && !is_short_write;
    let wait = if was_alone { MIN_RTO } else { 2 * arrival.rtt };
    !event.range.is_empty() && event.segments <= 1 && arrival.pause >= wait
}

/// Whether more IDs are missing before a lone short write than that write can have had copies: one
/// for each doubling of the timer (RFC 6298, section 5.5), and a tail loss probe.
fn is_too_long_for_timers(arrival: &Classified) -> bool {
    let event = &arrival.event;
    let is_lone = arrival.is_in_order() && !event.is_amid && arrival.size < arrival.full_size;
    let copies = 2 + (arrival.pause / MIN_RTO).max(1).ilog2();
    is_lone && i64::from(event.id_step) > copies.into()
}

/// Counts a jump in IDs that the source does not take to be sequential, if it is too long for a loss.
pub(super) fn jump(arrival: &Classified) -> Counts {
    let mut counts = Counts::default();
    let explained = segments(&arrival.hole, arrival.full_size) + MAX_NEEDLESS_COPIES;
    let step = u64::try_from(arrival.event.id_step).unwrap_or(0);
    if arrival.event.ip_id.is_none() && step > explained {
        counts.id_jumps = 1;
    }
    counts
}

impl Missing {
    fn add_to(&self, counts: &mut Counts, stream: &Stream) {
        match self.guess {
            Guess::Late => return,
            Guess::Hole => counts.ids_of_holes += 1,
            Guess::Copy => counts.ids_of_copies += 1,
            Guess::Tail => counts.ids_of_tails += 1,
            Guess::Ack => counts.ids_of_acks += 1,
            Guess::Foreign => counts.ids_foreign += 1,
        }
        if matches!(self.guess, Guess::Copy | Guess::Tail) {
            counts.note_loss_at(self.time);
            counts.ids_of_data += u64::from(self.is_one_way && stream.is_overdue(self.time));
        }
    }
}
