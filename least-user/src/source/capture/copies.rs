//! Tells a packet that was captured twice from one that was sent twice.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::segment::{SYN, Segment};
use crate::event::{Nanos, Seq};

const RECENT: usize = 8;
const MAX_MIRRORS: usize = 4;
/// No timer resends within the first of these, and few within the second.
const AT_ONCE: Nanos = 1_000_000;
const SOON: Nanos = 100_000_000;

#[derive(Clone, Copy, Default)]
struct Seen {
    fingerprint: u64,
    time: Nanos,
    vantage: u32,
    copies: u8,
}

/// The last packets of one direction.
#[derive(Default)]
pub(super) struct Copies {
    recent: [Seen; RECENT],
    next: usize,
    /// Places that have shown packets already seen elsewhere. A queue may lie before them, or TSO,
    /// so what they show need not match anything recent.
    mirrors: SmallVec<[u32; MAX_MIRRORS]>,
    /// The highest sequence and acknowledgment numbers.
    front: Option<(Seq, Seq)>,
    last_id: Option<u16>,
    has_ids: bool,
    /// How many copies the last packet had of which they could be told.
    usual_copies: u8,
    /// When the last packet came, if the peer has been silent since.
    unanswered_since: Option<Nanos>,
}

impl Copies {
    /// Whether the IP identification differs from one packet to the next.
    pub(super) fn has_ids(&self) -> bool {
        self.has_ids
    }

    pub(super) fn note_reply(&mut self) {
        self.unanswered_since = None;
    }

    pub(super) fn is_copy(&mut self, segment: &Segment) -> bool {
        let (end, ack) = (segment.seq + segment.len, segment.ack);
        let (high_end, high_ack) = self.front.unwrap_or((end, ack));
        let is_news = end.after(high_end) || ack.after(high_ack);
        if let Some(index) = self.mirrors.iter().position(|&at| at == segment.vantage) {
            if !is_news {
                return true;
            }
            self.mirrors.swap_remove(index);
        }
        let fingerprint = FxBuildHasher.hash_one((
            (segment.seq, ack, segment.len, segment.flags),
            (segment.window, segment.ip_id, segment.options),
        ));
        if !is_news && self.repeats(fingerprint, segment) {
            return true;
        }
        self.next = (self.next + 1) % RECENT;
        self.recent[self.next] = Seen {
            fingerprint,
            time: segment.time,
            vantage: segment.vantage,
            copies: 0,
        };
        self.unanswered_since.get_or_insert(segment.time);
        // A SYN has no acknowledgment number, and Linux gives a SYN-ACK no identification.
        if !segment.has(SYN) {
            let later = |a: Seq, b: Seq| if a.after(b) { a } else { b };
            self.front = Some((later(end, high_end), later(ack, high_ack)));
            self.has_ids = self.last_id.is_some() && self.last_id != segment.ip_id;
            self.last_id = segment.ip_id;
        }
        false
    }

    fn repeats(&mut self, fingerprint: u64, segment: &Segment) -> bool {
        let mut newest_first = (0..RECENT).map(|age| (self.next + RECENT - age) % RECENT);
        let Some(index) = newest_first.find(|&at| self.recent[at].fingerprint == fingerprint)
        else {
            return false;
        };
        let seen = &mut self.recent[index];
        let age = segment.time.abs_diff(seen.time);
        let is_elsewhere = seen.vantage != segment.vantage && age < SOON;
        // Duplicate ACKs may be alike in every bit, and come at once.
        let is_sure = self.has_ids
            || !segment.is_pure_ack()
                && (is_elsewhere
                    || age < AT_ONCE && self.unanswered_since.is_some_and(|at| at <= seen.time));
        if !(is_sure || is_elsewhere || age < AT_ONCE && seen.copies < self.usual_copies) {
            return false;
        }
        seen.copies = seen.copies.saturating_add(1);
        if is_sure {
            self.usual_copies = seen.copies;
            if is_elsewhere && self.mirrors.len() < MAX_MIRRORS {
                self.mirrors.push(segment.vantage);
            }
        }
        true
    }
}
