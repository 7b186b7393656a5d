//! Follows each hole until it is filled, and tells whether its original or a copy did that.
//!
//! It also counts the duplicates and the reordered segments, and bounds what a pause can hide.

use std::collections::VecDeque;
use std::ops::Range;

use super::classify::{Classified, Stream};
use super::{Counts, MIN_RTO, RETENTION};
use crate::estimator::segments;
use crate::event::{Nanos, Seq};

/// How many of the parts below a copy are taken to have been passed over by it.
const MAX_PASSED: usize = 256;
/// The most parts that one arrival is set against.
const MAX_COVERED: usize = 8192;
/// Linux gives a segment up after so many timeouts (`tcp_retries2`).
const MAX_COPIES: u64 = 16;
/// SACK blocks take up to this many bytes of a segment's room (RFC 2018, section 3).
const MAX_SACK_OPTION: i64 = 36;

/// What filled a part of a hole.
#[derive(Clone, Copy, PartialEq)]
enum Filler {
    Original,
    /// A retransmission, by its IP ID or its timestamp.
    Copy,
    /// A segment that no IP ID or timestamp dates, and that came too soon for a retransmission, if
    /// the socket's shortest round trip is the true one.
    Prompt,
    /// An undated segment that came as late as a retransmission does, on a path that is too long
    /// for this host's CPUs to delay an original by as much.
    Slow,
    /// An undated segment on a short path, where an original that another CPU held up comes as late
    /// as a retransmission. `is_asked_for` if the socket had sent enough ACKs for a fast retransmit.
    Either {
        is_asked_for: bool,
    },
    /// The socket has the data, and the source did not see it come.
    Unseen,
}

/// Bytes of one hole that have shared a fate so far. A hole is split as its fillers come.
#[derive(Clone)]
struct Part {
    bytes: Range<i64>,
    /// It begins the hole.
    is_first: bool,
    /// When the hole showed, and the timestamp and the IP ID of the packet beyond it.
    shown: Nanos,
    beyond_tsval: Option<u32>,
    beyond_id: Option<u16>,
    /// The socket's count of segments received out of order, before that packet.
    out_of_order: Option<u32>,
    /// What filled it, when, and in segments of what size.
    filler: Option<(Filler, Nanos)>,
    size: i64,
    filler_has_id: bool,
    has_original: bool,
    /// Copies of it that later copies passed, the last of those times, and that one's timestamp.
    passed: u8,
    passed_at: Nanos,
    passed_tsval: Option<u32>,
    rtt: Nanos,
}

#[derive(Default)]
pub(super) struct Holes {
    /// In stream order.
    parts: VecDeque<Part>,
    /// One past the highest byte that the socket is known to have in order.
    rcv_nxt: Option<i64>,
    /// The bytes that are still missing.
    open_bytes: i64,
    /// When a hole last showed, or old data came.
    last_disorder: Option<Nanos>,
    /// When a pause last ended that may have been a timeout's.
    resumed: Option<Nanos>,
}

impl Holes {
    /// How many segments of `size` are missing now.
    pub(super) fn open_segments(&self, size: i64) -> u64 {
        segments(&(0..self.open_bytes), size)
    }

    /// Whether the peer has lately had cause to send copies.
    pub(super) fn was_recent(&self, now: Nanos) -> bool {
        self.last_disorder
            .is_some_and(|then| now - then <= RETENTION)
    }

    /// A lost tail leaves no hole. Its copy comes in order, after a pause. A pause as long as a
    /// timeout can hide a whole window that way, or be the path's or the sender's own.
    pub(super) fn on_pause(&mut self, arrival: &Classified) -> Counts {
        let event = &arrival.event;
        let mut counts = Counts::default();
        let has_no_gap = event.ip_id.is_some() && event.id_step <= 0;
        if event.range.is_empty() || has_no_gap || arrival.pause < (2 * arrival.rtt).max(1) {
            return counts;
        }
        let mut most = 1;
        if arrival.pause >= MIN_RTO && event.is_amid {
            self.resumed = arrival.old.is_empty().then_some(arrival.time);
            most += u64::from(event.window) / arrival.full_size as u64;
        } else if arrival.pause >= MIN_RTO {
            most += u64::from((arrival.pause / MIN_RTO).ilog2());
        } else if arrival.is_in_order() && !event.is_amid {
            most = 0;
        } else if arrival.is_in_order() && event.ip_id.is_none() {
            // The source reports so short a pause only if a tail loss probe ended it.
            counts.probes = 1;
        }
        counts.allow(most, event.ip_id.is_some());
        counts
    }

    pub(super) fn on_hole(&mut self, arrival: &Classified) -> Counts {
        let event = &arrival.event;
        let mut counts = Counts::default();
        let known = self.parts.back().map(|last| last.bytes.end);
        let start = known.unwrap_or(i64::MIN).max(arrival.hole.start);
        let bytes = start..arrival.hole.end;
        if bytes.is_empty() {
            return counts;
        }
        self.last_disorder = Some(arrival.time);
        self.open_bytes += bytes.end - bytes.start;
        // Small writes make a hole of more segments than it has room for in full ones.
        if !event.range.is_empty() {
            let small = segments(&bytes, arrival.size).min(64);
            let more = small.saturating_sub(segments(&bytes, arrival.full_size));
            counts.allow(more, event.ip_id.is_some());
        }
        // After a timeout the sender resends one segment, and then new data (RFC 5682). If that
        // leaves a hole, the flight was lost, and with it the original of that one.
        let resumed = self.resumed.take();
        if resumed.is_some_and(|then| arrival.time - then < 4 * arrival.rtt)
            && event.ip_id.is_none()
        {
            counts.probes += 1;
        }
        self.parts.push_back(Part {
            bytes,
            is_first: true,
            shown: arrival.time,
            beyond_tsval: event.tsval,
            beyond_id: event.ip_id,
            out_of_order: event.out_of_order,
            filler: None,
            size: 0,
            filler_has_id: false,
            has_original: false,
            passed: 0,
            passed_at: 0,
            passed_tsval: None,
            rtt: arrival.rtt,
        });
        counts
    }

    /// Sets an arrival's payload against the holes. What fills none is a duplicate, if it is old.
    pub(super) fn on_data(&mut self, arrival: &Classified) -> Counts {
        let mut counts = Counts::default();
        let bytes = match arrival.event.is_unordered {
            true => &arrival.bytes,
            false => &arrival.old,
        };
        if bytes.is_empty() {
            return counts;
        }
        if !arrival.old.is_empty() {
            self.last_disorder = Some(arrival.time);
        }
        let covered = self.split(bytes);
        let mut surplus = arrival.old.end - arrival.old.start;
        let mut is_copy = false;
        for part in self.parts.range_mut(covered.clone()) {
            // Data above all that the source had passed on was not overtaken, whatever its numbers.
            let is_early = part.bytes.start >= arrival.old.end;
            let filler = match is_early {
                true => Filler::Original,
                false => part.filler_of(arrival),
            };
            let is_original = if part.filler.is_none() {
                part.fill(filler, arrival);
                self.open_bytes -= part.len();
                surplus -= part.len();
                let is_original = matches!(filler, Filler::Original | Filler::Prompt);
                is_copy |= !is_original;
                is_original
            } else {
                // Of two that arrive and cannot be dated, one is likeliest to be the original.
                filler != Filler::Copy && !matches!(part.filler, Some((Filler::Unseen, _)))
            };
            if is_original && !std::mem::replace(&mut part.has_original, true) && !is_early {
                counts.reordered += segments(&part.bytes, arrival.size);
                counts.reorderings += u64::from(part.is_first);
            }
        }
        if is_copy {
            self.pass_over(covered.start, arrival);
        }
        counts.duplicates = segments(&(0..surplus), arrival.size);
        // A needless copy that the path drops leaves no trace, and those that come stand for some.
        counts.allow((surplus > 0).into(), arrival.event.ip_id.is_some());
        counts
    }

    /// Takes an arrival that was reported before `hole` showed, and may lie in that.
    pub(super) fn on_early(&mut self, early: &Classified, hole: &Range<i64>) {
        let bytes = early.bytes.start.max(hole.start)..early.bytes.end.min(hole.end);
        if bytes.is_empty() {
            return;
        }
        let covered = self.split(&bytes);
        for part in self.parts.range_mut(covered) {
            if part.filler.is_none() {
                part.filler = Some((Filler::Original, part.shown));
                part.has_original = true;
                self.open_bytes -= part.len();
            }
        }
    }

    /// Splits the parts at both ends of `bytes`, and gives the indices of those within.
    fn split(&mut self, bytes: &Range<i64>) -> Range<usize> {
        let start = self.split_at(bytes.start);
        let end = self.split_at(bytes.end);
        start..end.min(start + MAX_COVERED)
    }

    /// Gives the index of the first part that begins at `offset` or above.
    fn split_at(&mut self, offset: i64) -> usize {
        let index = self.parts.partition_point(|it| it.bytes.end <= offset);
        let Some(part) = self
            .parts
            .get_mut(index)
            .filter(|it| it.bytes.start < offset)
        else {
            return index;
        };
        let mut upper = part.clone();
        upper.bytes.start = offset;
        upper.is_first = false;
        part.bytes.end = offset;
        self.parts.insert(index + 1, upper);
        index + 1
    }

    /// A sender resends in order (RFC 6675, section 4). So when a copy arrives, those of the open
    /// parts below it were sent before it, and are missing too.
    fn pass_over(&mut self, index: usize, arrival: &Classified) {
        let below = self.parts.range_mut(..index).rev().take(MAX_PASSED);
        for part in below.filter(|it| it.filler.is_none()) {
            if part.passed == 0 || arrival.time - part.passed_at > 2 * arrival.rtt {
                part.passed = part.passed.saturating_add(1);
                part.passed_tsval = arrival.event.tsval;
            }
            part.passed_at = arrival.time;
        }
    }

    /// Takes the socket's word that it has all below `rcv_nxt`.
    pub(super) fn close_below(&mut self, rcv_nxt: i64) {
        let from = self.rcv_nxt.replace(rcv_nxt).filter(|&old| old <= rcv_nxt);
        if self.open_bytes == 0 {
            return;
        }
        // A hole can show below the last `rcv_nxt` too, but it is then the highest part.
        let newest = self.parts.back().map_or(0, |last| last.bytes.start);
        let from = from.map_or(i64::MIN, |old| old.min(newest));
        let start = self.parts.partition_point(|it| it.bytes.end <= from);
        let end = self.split_at(rcv_nxt);
        for part in self.parts.range_mut(start.min(end)..end) {
            if part.filler.is_none() {
                part.filler = Some((Filler::Unseen, part.shown));
                self.open_bytes -= part.len();
            }
        }
    }

    /// Gives the verdicts that are final by now, or for which there is no more room.
    pub(super) fn settle(&mut self, stream: &Stream, room: usize) -> Counts {
        let mut counts = Counts::default();
        loop {
            let is_full = self.parts.len() > room;
            let is_old = |(_, then): (Filler, Nanos)| stream.now - then > RETENTION;
            let is_due = |it: &mut Part| is_full || it.filler.is_some_and(is_old);
            let Some(part) = self.parts.pop_front_if(is_due) else {
                return counts;
            };
            part.add_to(&mut counts, stream);
            if part.filler.is_none() {
                self.open_bytes -= part.len();
                counts.judged_early += 1;
            }
        }
    }

    pub(super) fn open(&self, stream: &Stream) -> Counts {
        let mut counts = Counts::default();
        for part in &self.parts {
            part.add_to(&mut counts, stream);
        }
        counts
    }
}

impl Part {
    fn len(&self) -> i64 {
        self.bytes.end - self.bytes.start
    }

    /// The original left before the packet beyond the hole, so a later IP ID or timestamp proves a
    /// copy (Benko and Veres). Failing those, no copy can come within a round trip of the hole.
    fn filler_of(&self, arrival: &Classified) -> Filler {
        /// Timestamps tick each millisecond, so on a longer path a copy's cannot be the original's.
        const LONG_PATH: Nanos = 2_000_000;
        /// RFC 5681, section 3.2.
        const DUPLICATE_ACK_THRESHOLD: u32 = 3;
        let event = &arrival.event;
        let ids = event.ip_id.zip(self.beyond_id);
        let by_id = ids.map(|(id, beyond)| i32::from(id.wrapping_sub(beyond) as i16));
        let tsvals = event.tsval.zip(self.beyond_tsval);
        let by_tsval = tsvals.map(|(tsval, beyond)| Seq(tsval).since(Seq(beyond)));
        let wait = arrival.time - self.shown;
        let is_long_path = arrival.rtt >= LONG_PATH;
        // The socket answers each segment beyond the hole. Until it has, only a timer can resend.
        let counts = event.out_of_order.zip(self.out_of_order);
        let answered = counts.map(|(now, before)| now.wrapping_sub(before));
        let is_prompt = match by_tsval {
            Some(_) if is_long_path => true,
            _ => wait < arrival.rtt / 10 * 9 && is_long_path,
        };
        match by_id.or(by_tsval) {
            Some(1..) => Filler::Copy,
            // A small stack resends a stored packet, ID and all. No original comes that late.
            _ if wait >= MIN_RTO.max(arrival.rtt) && by_tsval.is_none() => Filler::Slow,
            Some(..=-1) => Filler::Original,
            _ if wait >= MIN_RTO => Filler::Slow,
            _ if answered == Some(0) && wait < LONG_PATH && !is_long_path => Filler::Original,
            // A capture times the round trip itself, and a socket may have only the handshake's.
            _ if is_prompt && answered.is_none() => Filler::Original,
            _ if is_prompt => Filler::Prompt,
            _ if is_long_path => Filler::Slow,
            _ if wait < arrival.rtt / 2 && answered.is_none() => Filler::Original,
            _ => Filler::Either {
                is_asked_for: answered.is_none_or(|count| count >= DUPLICATE_ACK_THRESHOLD),
            },
        }
    }

    fn fill(&mut self, filler: Filler, arrival: &Classified) {
        self.filler = Some((filler, arrival.time));
        self.size = arrival.size;
        self.filler_has_id = arrival.event.ip_id.is_some();
        // It was sent before the copy that passed it, and was only late.
        let was_late = match arrival.event.tsval.zip(self.passed_tsval) {
            Some((tsval, passer)) => !Seq(tsval).after(Seq(passer)),
            None => arrival.time - self.passed_at < arrival.rtt / 2,
        };
        self.passed = self.passed.saturating_sub(was_late.into());
    }

    fn add_to(&self, counts: &mut Counts, stream: &Stream) {
        let has_ids = self.beyond_id.is_some();
        let count = segments(&self.bytes, stream.full_size.max(self.size));
        let (filler, filled) = match self.filler {
            Some((Filler::Unseen, _)) => return counts.unseen += count,
            Some((filler, then)) => (Some(filler), then),
            None => (None, stream.now),
        };
        // Each further round trip that the hole stayed open had room for one more lost copy.
        let rounds = ((filled - self.shown) / self.rtt.max(1)).saturating_sub(1);
        let copies = rounds.min(MAX_COPIES).max(self.passed.into());
        let may_be_lost = !self.has_original || filler == Some(Filler::Prompt);
        counts.allow(count * (copies + u64::from(may_be_lost)), has_ids);
        // A copy with SACK blocks in its header leaves a few bytes over for a second one (RFC 6691).
        let is_remainder = !self.is_first && self.len() <= MAX_SACK_OPTION;
        if self.has_original || is_remainder {
            return;
        }
        counts.note_loss_at(self.shown);
        counts.holes_with_ids += count * u64::from(has_ids);
        let passed = count * u64::from(self.passed);
        match has_ids || self.filler_has_id {
            true => counts.passed_with_ids += passed,
            false => counts.passed += passed,
        }
        let is_overdue = stream.is_overdue(self.shown);
        match filler {
            Some(Filler::Copy) => {
                counts.copied += count;
                counts.copied_lately += count * u64::from(!is_overdue);
            }
            Some(Filler::Either { is_asked_for: true }) => {
                counts.asked_for += count;
                counts.asked_for_holes += u64::from(self.is_first && is_overdue);
            }
            Some(Filler::Either { .. }) => {
                counts.unasked += count;
                counts.unasked_holes += u64::from(self.is_first);
            }
            Some(_) => {
                counts.slow += count;
                counts.slow_overdue += count * u64::from(is_overdue);
            }
            None => {
                counts.open += count;
                counts.open_overdue += count * u64::from(is_overdue);
            }
        }
    }
}
