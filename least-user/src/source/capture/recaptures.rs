//! Tells a packet that was captured twice, a *recapture*, from one that was sent twice.
//!
//! `tcpdump -i any`, mirror ports and merged files show one packet several times. A retransmission
//! can also be alike in every bit, where there is no IP ID and no timestamp, or where a small stack
//! resends a stored packet. But a retransmission has a cause: a timer, or ACKs that ask for it. So a
//! repeat is a recapture if it comes from another capture point, or has no such cause.

use std::collections::VecDeque;
use std::time::Duration;

use least_core::units::Time;
use smallvec::SmallVec;

use super::segment::{SYN, Segment};
use crate::event::Seq;

/// The most packets that are kept, and how many of them a pure ACK is compared with.
const MAX_RECENT: usize = 1024;
const ACK_DEPTH: usize = 32;
const MAX_MIRRORS: usize = 4;
/// No ACK draws a retransmission this soon after the original.
const AT_ONCE: Duration = Duration::from_micros(200);
/// No tail loss probe comes this soon.
const BEFORE_PROBE: Duration = Duration::from_millis(1);
/// No timeout comes this soon: it is half of the least RTO, which allows for a coarse clock.
const BEFORE_TIMEOUT: Duration = Duration::from_millis(100);
/// How long packets are kept once the capture has shown several points, whose clocks may differ.
const CLOCK_SKEW: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
struct Seen {
    fingerprint: u64,
    time: Time,
    point: u32,
    /// How often the packet has been captured again at the same point.
    recaptures: u8,
}

/// The last packets of one direction.
#[derive(Default)]
pub(super) struct Recaptures {
    recent: VecDeque<Seen>,
    /// The very first packet, which a merged file may repeat much later.
    first: Option<Seen>,
    /// Capture points that have shown packets already seen elsewhere. A queue or TSO may lie before
    /// them, so their packets are ignored without a comparison, unless they bring something new.
    mirrors: SmallVec<[u32; MAX_MIRRORS]>,
    has_many_points: bool,
    /// The highest sequence and acknowledgment numbers.
    highest: Option<(Seq, Seq)>,
    last_id: Option<u16>,
    /// Whether the IP ID differs from one packet to the next.
    pub(super) has_ids: bool,
    /// How often this capture repeats each packet, going by the latest evidence: a packet that
    /// has left `recent`, or one whose recaptures are being counted now.
    usual_recaptures: u8,
    /// The peer's last acknowledgment, and when the peer last sent a duplicate ACK or a SACK.
    peer_ack: Seq,
    asked_at: Option<Time>,
    is_habitual: bool,
}

impl Recaptures {
    /// Takes a repeat at one point for a recapture only if the capture repeats its packets as a rule.
    /// Away from the sender, the cause of a retransmission need not show.
    pub(super) fn habitual() -> Self {
        Self {
            is_habitual: true,
            ..Self::default()
        }
    }

    pub(super) fn note_reply(&mut self, reply: &Segment) {
        /// The size of the timestamp option. Longer options on an ACK mean SACK blocks.
        const TIMESTAMPS: usize = 12;
        let is_repeated = std::mem::replace(&mut self.peer_ack, reply.ack) == reply.ack;
        if reply.is_pure_ack() && (is_repeated || reply.options.len() > TIMESTAMPS) {
            self.asked_at = Some(reply.time);
        }
    }

    pub(super) fn is_recapture(&mut self, segment: &Segment) -> bool {
        let end = segment.seq + segment.len;
        let (high_end, high_ack) = self.highest.unwrap_or((end, segment.ack));
        let is_news = !segment.has(SYN) && (end.after(high_end) || segment.ack.after(high_ack));
        if let Some(index) = self.mirrors.iter().position(|&at| at == segment.point) {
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
            point: segment.point,
            recaptures: 0,
        });
        // A SYN has no acknowledgment number, and Linux gives a SYN-ACK no IP ID.
        if !segment.has(SYN) {
            let later = |a: Seq, b: Seq| if a.after(b) { a } else { b };
            self.highest = Some((later(end, high_end), later(segment.ack, high_ack)));
            self.has_ids = self.last_id.is_some() && self.last_id != segment.ip_id;
            self.last_id = segment.ip_id;
        }
        false
    }

    fn keep(&mut self, seen: Seen) {
        let horizon = if self.has_many_points {
            CLOCK_SKEW
        } else {
            BEFORE_TIMEOUT
        };
        if self.recent.len() == MAX_RECENT {
            self.recent.pop_front();
        }
        let is_old = |old: &mut Seen| old.time + horizon < seen.time;
        while let Some(old) = self.recent.pop_front_if(is_old) {
            self.usual_recaptures = old.recaptures;
        }
        self.first.get_or_insert(seen);
        self.recent.push_back(seen);
    }

    /// Whether the segment is a recapture of a kept packet. `is_tail` is set if the segment ends
    /// where the data sent so far does, so that it could be a tail loss probe.
    fn repeats(&mut self, fingerprint: u64, segment: &Segment, is_tail: bool) -> bool {
        let depth = if segment.is_pure_ack() {
            ACK_DEPTH
        } else {
            MAX_RECENT
        };
        let usual = self.usual_recaptures;
        let is_first =
            self.recent.len() == 1 && self.first.is_some_and(|it| it.fingerprint == fingerprint);
        let recent = self.recent.iter_mut().rev().take(depth);
        let mut alike = recent
            .chain(&mut self.first)
            .filter(|seen| seen.fingerprint == fingerprint);
        let Some(newest) = alike.next() else {
            return false;
        };
        let age = |seen: &Seen| Duration::from_nanos(segment.time.0.abs_diff(seen.time.0));
        // The capture has yet to repeat this packet as often as it does others.
        let is_due = |seen: &Seen| seen.recaptures < usual && age(seen) < BEFORE_TIMEOUT;
        let mut seen = newest;
        if usual > 0 && !is_due(seen) {
            seen = alike.find(|seen| is_due(seen)).unwrap_or(seen);
        }
        let age = age(seen);
        let has_clock = segment.tsval().is_some();
        if seen.point != segment.point {
            // A stored packet may be resent by another route.
            if age >= BEFORE_TIMEOUT && segment.ip_id.is_none() && !has_clock && !segment.has(SYN) {
                return false;
            }
            if self.mirrors.len() < MAX_MIRRORS {
                self.mirrors.push(segment.point);
            }
            self.has_many_points = true;
            return true;
        }
        let is_asked =
            self.asked_at.is_some_and(|at| at >= seen.time) && !segment.seq.before(self.peer_ack);
        let is_sure = if age >= BEFORE_TIMEOUT {
            false
        } else if segment.has(SYN) {
            true
        } else if self.is_habitual {
            is_first && age < AT_ONCE
        } else if segment.is_pure_ack() {
            // Without IP IDs, duplicate ACKs may be alike in every bit, and come at once.
            self.has_ids
        } else if self.has_ids {
            // With IP IDs and timestamps both, a real retransmission would differ in one of them.
            // Without timestamps, a small stack may resend a stored packet when an ACK asks for it.
            has_clock || !is_asked || age < AT_ONCE
        } else {
            // Before a timeout, TCP resends only what a later duplicate ACK asks for (RACK too
            // needs one), or else the tail as a probe.
            !is_asked && (age < BEFORE_PROBE || !is_tail)
        };
        if !(is_sure || is_due(seen) || segment.is_retry && age < BEFORE_TIMEOUT) {
            return false;
        }
        seen.recaptures = seen.recaptures.saturating_add(1);
        if is_sure && !segment.is_retry {
            self.usual_recaptures = seen.recaptures;
        }
        true
    }
}
