//! Tells a packet that was captured twice from one that was sent twice.
//!
//! A retransmission can be alike in every bit, where there is no IP identification and no
//! timestamp, or where a small stack resends what it has stored. But it has a cause: a timer, or
//! ACKs that ask for it. A packet that repeats without one is a copy.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::segment::{SYN, Segment};
use crate::event::{Nanos, Seq};
use crate::source::options::Options;

/// The most packets that are kept, and how many of them an ACK is compared with.
const MAX_RECENT: usize = 1024;
const ACK_DEPTH: usize = 32;
const MAX_MIRRORS: usize = 4;
/// No ACK draws a retransmission within the first of these, no tail loss probe comes within the
/// second, and no timeout within the third.
const AT_ONCE: Nanos = 200_000;
const BEFORE_PROBE: Nanos = 1_000_000;
const BEFORE_TIMEOUT: Nanos = 100_000_000;
/// How long packets are kept once the capture is known to come from several places.
const SKEW: Nanos = 10_000_000_000;

#[derive(Clone, Copy)]
struct Seen {
    fingerprint: u64,
    time: Nanos,
    place: u32,
    /// How often it has been captured again at that place.
    copies: u8,
}

/// The last packets of one direction.
#[derive(Default)]
pub(super) struct Copies {
    recent: VecDeque<Seen>,
    /// The very first, which a merged file may repeat much later.
    first: Option<Seen>,
    /// Places that have shown packets already seen elsewhere. A queue may lie before them, or TSO,
    /// so what they show need not match anything recent.
    mirrors: SmallVec<[u32; MAX_MIRRORS]>,
    has_many_places: bool,
    /// The highest sequence and acknowledgment numbers.
    front: Option<(Seq, Seq)>,
    last_id: Option<u16>,
    has_ids: bool,
    /// How many copies the last packet had of which they could be told.
    usual_copies: u8,
    /// The peer's last acknowledgment, and when it last repeated one.
    peer_ack: Seq,
    asked_at: Option<Nanos>,
}

impl Copies {
    /// Whether the IP identification differs from one packet to the next.
    pub(super) fn has_ids(&self) -> bool {
        self.has_ids
    }

    pub(super) fn note_reply(&mut self, reply: &Segment) {
        /// Room for more than timestamps, which on an ACK means SACK blocks.
        const TIMESTAMPS: usize = 12;
        let is_repeated = std::mem::replace(&mut self.peer_ack, reply.ack) == reply.ack;
        if reply.is_pure_ack() && (is_repeated || reply.options.len() > TIMESTAMPS) {
            self.asked_at = Some(reply.time);
        }
    }

    pub(super) fn is_copy(&mut self, segment: &Segment) -> bool {
        let (end, ack) = (segment.seq + segment.len, segment.ack);
        let (high_end, high_ack) = self.front.unwrap_or((end, ack));
        let is_news = !segment.has(SYN) && (end.after(high_end) || ack.after(high_ack));
        if let Some(index) = self.mirrors.iter().position(|&at| at == segment.place) {
            if !is_news {
                return true;
            }
            self.mirrors.swap_remove(index);
        }
        let fingerprint = segment.fingerprint(segment.options);
        if !is_news && self.repeats(fingerprint, segment, end == high_end) {
            return true;
        }
        self.keep(Seen {
            fingerprint,
            time: segment.time,
            place: segment.place,
            copies: 0,
        });
        // A SYN has no acknowledgment number, and Linux gives a SYN-ACK no identification.
        if !segment.has(SYN) {
            let later = |a: Seq, b: Seq| if a.after(b) { a } else { b };
            self.front = Some((later(end, high_end), later(ack, high_ack)));
            self.has_ids = self.last_id.is_some() && self.last_id != segment.ip_id;
            self.last_id = segment.ip_id;
        }
        false
    }

    fn keep(&mut self, seen: Seen) {
        let horizon = if self.has_many_places {
            SKEW
        } else {
            BEFORE_TIMEOUT
        };
        if self.recent.len() == MAX_RECENT {
            self.recent.pop_front();
        }
        while let Some(old) = self
            .recent
            .pop_front_if(|old| old.time + horizon < seen.time)
        {
            self.usual_copies = old.copies;
        }
        self.first.get_or_insert(seen);
        self.recent.push_back(seen);
    }

    /// `is_tail` if it ends where the data sent so far does.
    fn repeats(&mut self, fingerprint: u64, segment: &Segment, is_tail: bool) -> bool {
        let depth = if segment.is_pure_ack() {
            ACK_DEPTH
        } else {
            MAX_RECENT
        };
        let usual = self.usual_copies;
        let recent = self.recent.iter_mut().rev().take(depth);
        let mut alike = recent
            .chain(&mut self.first)
            .filter(|seen| seen.fingerprint == fingerprint);
        let Some(newest) = alike.next() else {
            return false;
        };
        let age = |seen: &Seen| segment.time.abs_diff(seen.time);
        let is_due = |seen: &Seen| seen.copies < usual && age(seen) < BEFORE_TIMEOUT;
        let seen = match is_due(newest) || usual == 0 {
            true => newest,
            false => alike.find(|seen| is_due(seen)).unwrap_or(newest),
        };
        let (age, has_clock) = (
            age(seen),
            Options::parse(segment.options).timestamps.is_some(),
        );
        if seen.place != segment.place {
            // A stored packet may be resent by another route.
            if age >= BEFORE_TIMEOUT && segment.ip_id.is_none() && !has_clock && !segment.has(SYN) {
                return false;
            }
            if self.mirrors.len() < MAX_MIRRORS {
                self.mirrors.push(segment.place);
            }
            self.has_many_places = true;
            return true;
        }
        let is_asked =
            self.asked_at.is_some_and(|at| at >= seen.time) && !segment.seq.before(self.peer_ack);
        let is_sure = match () {
            _ if age >= BEFORE_TIMEOUT => false,
            _ if segment.has(SYN) => true,
            // Duplicate ACKs may be alike in every bit, and come at once.
            _ if segment.is_pure_ack() => self.has_ids,
            _ if self.has_ids => has_clock || !is_asked || age < AT_ONCE,
            _ => !is_asked && (age < BEFORE_PROBE || !is_tail),
        };
        if !(is_sure || is_due(seen) || segment.is_retry && age < BEFORE_TIMEOUT) {
            return false;
        }
        seen.copies = seen.copies.saturating_add(1);
        if is_sure && !segment.is_retry {
            self.usual_copies = seen.copies;
        }
        true
    }
}
