//! Follows each hole until it is filled, and tells whether the original or a retransmission did that.
//!
//! A hole is kept as [`Part`]s, which are split as fillers arrive. A part stands for a loss unless its
//! original comes, before or after a retransmission. Duplicates and reordered segments are counted
//! here too, and so is the most that a pause can hide.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::classify::{Classified, MIN_RTO, RETENTION, Stream};
use super::tally::Counts;
use crate::event::Seq;
use crate::units::{Offset, Span, Time, segments};

/// Bounds on the work of one arrival: the parts that it can pass over, and those that it can fill.
const MAX_PASSED: usize = 256;
const MAX_COVERED: usize = 8192;
/// The most small writes that one hole is taken to hold, so that the range stays of use.
const MAX_SMALL_WRITES: u64 = 64;
/// Linux gives a segment up after so many timeouts (`tcp_retries2`).
const MAX_RETRANSMISSIONS: u128 = 16;
/// SACK blocks take up to this many bytes of a segment's room (RFC 2018, section 3).
const MAX_SACK_OPTION: i64 = 36;
/// Timestamps tick each millisecond, so from this round trip on a retransmission has its own.
const LONG_PATH: Duration = Duration::from_millis(2);
/// The duplicate ACKs that set off a fast retransmit (RFC 5681, section 3.2).
const DUPLICATE_ACK_THRESHOLD: u32 = 3;

/// What filled a part of a hole. A segment is *undated* if neither its IP ID nor its timestamp tells
/// whether it left before the packet beyond the hole.
#[derive(Clone, Copy, PartialEq)]
enum Filler {
    Original,
    Retransmission,
    /// Undated, and too soon for a retransmission if the socket's shortest round trip is right.
    Prompt,
    /// Undated, and as late as a retransmission. This host's CPUs delay no original by as much.
    Slow,
    /// Undated on a short path, where an original that another CPU held up comes as late as a
    /// retransmission. The socket had sent enough duplicate ACKs for a fast retransmit.
    AskedFor,
    /// As `AskedFor`, but with too few duplicate ACKs.
    Unasked,
    /// The socket has the data, and the source did not see it come.
    Unseen,
}

/// Bytes of one hole that have shared a fate so far.
#[derive(Clone, Default)]
struct Part {
    bytes: Span,
    /// The part begins its hole.
    is_first: bool,
    /// When the hole showed, and the timestamp and the IP ID of the packet beyond it.
    shown: Time,
    beyond_tsval: Option<u32>,
    beyond_id: Option<u16>,
    /// The socket's count of segments received out of order, before that packet.
    out_of_order: Option<u32>,
    /// What filled the part, when, and in segments of what size.
    filler: Option<(Filler, Time)>,
    size: i64,
    filler_has_id: bool,
    has_original: bool,
    /// How many of the part's retransmissions were passed by the retransmission of a higher part,
    /// when that last happened, and the timestamp of the segment that passed.
    passed: u8,
    passed_at: Time,
    passed_tsval: Option<u32>,
    rtt: Duration,
}

#[derive(Default)]
pub(super) struct Holes {
    /// In stream order.
    parts: VecDeque<Part>,
    /// One past the highest byte that the socket is known to have in order.
    rcv_nxt: Option<Offset>,
    /// The bytes that are still missing.
    pub(super) open_bytes: i64,
    /// Until when retransmissions are no surprise, since a hole showed or old data came.
    pub(super) recovering_until: Option<Time>,
    /// When a pause last ended that may have been a timeout's.
    resumed: Option<Time>,
}

impl Holes {
    /// A lost tail leaves no hole: its retransmission comes in order, after a pause. A pause as long
    /// as a timeout can hide a whole window that way, or be the path's or the sender's own.
    pub(super) fn on_pause(&mut self, arrival: &Classified, counts: &mut Counts) {
        let event = &arrival.event;
        let has_no_gap = event.ip_id.is_some() && event.id_step <= 0;
        let is_short = arrival.pause.is_zero() || arrival.pause < 2 * arrival.rtt;
        if event.range.is_empty() || has_no_gap || is_short {
            return;
        }
        let mut most = 1;
        if arrival.pause >= MIN_RTO && event.is_amid {
            self.resumed = arrival.old.is_empty().then_some(arrival.time);
            most += u64::from(event.window) / arrival.full_size as u64;
        } else if arrival.pause >= MIN_RTO {
            most = arrival.timeouts();
        } else if arrival.is_in_order() && !event.is_amid {
            most = 0;
        } else if arrival.is_in_order() && event.ip_id.is_none() {
            // The source passes on so short a pause only if a tail loss probe ended it.
            counts.probes += 1;
        }
        counts.allow(most, event.ip_id.is_some());
    }

    pub(super) fn on_hole(&mut self, arrival: &Classified, counts: &mut Counts) {
        let event = &arrival.event;
        let known = self.parts.back().map_or(Offset::MIN, |last| last.bytes.end);
        let bytes = known.max(arrival.hole.start).to(arrival.hole.end);
        if bytes.is_empty() {
            return;
        }
        self.recovering_until = Some(arrival.time + RETENTION);
        self.open_bytes += bytes.len();
        // A hole among small writes may be of more segments than its size in full ones.
        if !event.range.is_empty() {
            let small = segments(bytes.len(), arrival.size).min(MAX_SMALL_WRITES);
            let more = small.saturating_sub(segments(bytes.len(), arrival.full_size));
            counts.allow(more, event.ip_id.is_some());
        }
        // After a timeout the sender resends one segment, and then new data (RFC 5682). If that
        // leaves a hole within a few round trips, the resent segment's original was lost too.
        let follows_timeout = |then| arrival.time.since(then) < 4 * arrival.rtt;
        if self.resumed.take().is_some_and(follows_timeout) && event.ip_id.is_none() {
            counts.probes += 1;
        }
        self.parts.push_back(Part {
            bytes,
            is_first: true,
            shown: arrival.time,
            beyond_tsval: event.tsval,
            beyond_id: event.ip_id,
            out_of_order: event.out_of_order,
            rtt: arrival.rtt,
            ..Part::default()
        });
    }

    /// Sets `bytes` of an arrival against the holes. Old data that fills no hole is a duplicate.
    pub(super) fn on_data(&mut self, bytes: Span, arrival: &Classified, counts: &mut Counts) {
        if bytes.is_empty() {
            return;
        }
        if !arrival.old.is_empty() {
            self.recovering_until = Some(arrival.time + RETENTION);
        }
        let covered = self.split(bytes);
        let mut duplicate_bytes = arrival.old.len();
        let mut is_retransmission = false;
        for part in self.parts.range_mut(covered.clone()) {
            // Data above all that the source had passed on was not overtaken, whatever its numbers.
            let is_early = part.bytes.start >= arrival.old.end;
            let filler = if is_early {
                Filler::Original
            } else {
                part.filler_of(arrival)
            };
            let is_original = if let Some((first, _)) = part.filler {
                // Of two arrivals that cannot be dated, one is likeliest to be the original.
                filler != Filler::Retransmission && first != Filler::Unseen
            } else {
                part.fill(filler, arrival);
                self.open_bytes -= part.bytes.len();
                duplicate_bytes -= part.bytes.len();
                let is_original = matches!(filler, Filler::Original | Filler::Prompt);
                is_retransmission |= !is_original;
                is_original
            };
            if is_original && !part.has_original && !is_early {
                counts.reordered += segments(part.bytes.len(), arrival.size);
                if part.is_first {
                    counts.reorderings += 1;
                }
            }
            part.has_original |= is_original;
        }
        if is_retransmission {
            self.pass_over(covered.start, arrival);
        }
        if duplicate_bytes > 0 {
            counts.duplicates += segments(duplicate_bytes, arrival.size);
            // A lost redundant retransmission leaves no trace, so each duplicate allows for one.
            counts.allow(1, arrival.event.ip_id.is_some());
        }
    }

    /// Takes `bytes` that had arrived before their hole showed, and so were never missing.
    pub(super) fn on_early(&mut self, bytes: Span) {
        if !bytes.is_empty() {
            let covered = self.split(bytes);
            self.close(covered, Filler::Original);
        }
    }

    /// Takes the socket's word that it has all below `rcv_nxt`.
    pub(super) fn close_below(&mut self, rcv_nxt: Offset) {
        let from = self.rcv_nxt.replace(rcv_nxt).filter(|&old| old <= rcv_nxt);
        let Some(newest) = self.parts.back().filter(|_| self.open_bytes != 0) else {
            return;
        };
        // A hole can show below the last `rcv_nxt` too, but it is then the highest part.
        let from = from.map_or(Offset::MIN, |old| old.min(newest.bytes.start));
        let start = self.parts.partition_point(|it| it.bytes.end <= from);
        let end = self.split_at(rcv_nxt);
        self.close(start.min(end)..end, Filler::Unseen);
    }

    /// Marks the open parts among these as filled since they showed.
    fn close(&mut self, indices: Range<usize>, filler: Filler) {
        for part in self.parts.range_mut(indices) {
            if part.filler.is_none() {
                part.filler = Some((filler, part.shown));
                part.has_original = filler == Filler::Original;
                self.open_bytes -= part.bytes.len();
            }
        }
    }

    /// Splits the parts at both ends of `bytes`, and gives the indices of those within.
    fn split(&mut self, bytes: Span) -> Range<usize> {
        let start = self.split_at(bytes.start);
        let end = self.split_at(bytes.end);
        start..end.min(start + MAX_COVERED)
    }

    /// Gives the index of the first part that begins at `offset` or above.
    fn split_at(&mut self, offset: Offset) -> usize {
        let index = self.parts.partition_point(|it| it.bytes.end <= offset);
        let part = self.parts.get_mut(index);
        let Some(part) = part.filter(|it| it.bytes.start < offset) else {
            return index;
        };
        let mut upper = part.clone();
        upper.bytes.start = offset;
        upper.is_first = false;
        part.bytes.end = offset;
        self.parts.insert(index + 1, upper);
        index + 1
    }

    /// A sender resends in order (RFC 6675, section 4). So when a retransmission arrives, the open
    /// parts below it were resent before it, and those retransmissions are missing too.
    fn pass_over(&mut self, index: usize, arrival: &Classified) {
        let below = self.parts.range_mut(..index).rev().take(MAX_PASSED);
        for part in below.filter(|it| it.filler.is_none()) {
            // Segments that pass within two round trips are of one round of retransmissions.
            if part.passed == 0 || arrival.time.since(part.passed_at) > 2 * arrival.rtt {
                part.passed = part.passed.saturating_add(1);
                part.passed_tsval = arrival.event.tsval;
            }
            part.passed_at = arrival.time;
        }
    }

    /// Counts the verdicts that are final by now, or for which there is no more room.
    pub(super) fn settle(&mut self, stream: &Stream, room: usize, counts: &mut Counts) {
        let is_old = |(_, then)| stream.now.since(then) > RETENTION;
        while let Some(part) = self.parts.front()
            && (self.parts.len() > room || part.filler.is_some_and(is_old))
        {
            part.add_to(counts, stream);
            if part.filler.is_none() {
                self.open_bytes -= part.bytes.len();
                counts.is_overfull = true;
            }
            self.parts.pop_front();
        }
        if self.parts.is_empty() {
            counts.delays.end();
        }
    }

    /// Counts the verdicts that the remaining parts would have now.
    pub(super) fn add_open(&self, stream: &Stream, counts: &mut Counts) {
        self.parts.iter().for_each(|it| it.add_to(counts, stream));
    }
}

impl Part {
    /// The original left before the packet beyond the hole, so a later IP ID or timestamp proves a
    /// retransmission (Benko and Veres). Failing those, none can come within a round trip of the hole.
    fn filler_of(&self, arrival: &Classified) -> Filler {
        let event = &arrival.event;
        let ids = event.ip_id.zip(self.beyond_id);
        let by_id = ids.map(|(id, beyond)| i32::from(id.wrapping_sub(beyond) as i16));
        let tsvals = event.tsval.zip(self.beyond_tsval);
        let by_tsval = tsvals.map(|(tsval, beyond)| Seq(tsval).since(Seq(beyond)));
        let wait = arrival.time.since(self.shown);
        let is_long_path = arrival.rtt >= LONG_PATH;
        // The socket answers each segment beyond the hole. Until it has, only a timer can resend.
        let counts = event.out_of_order.zip(self.out_of_order);
        let answered = counts.map(|(now, before)| now.wrapping_sub(before));
        let is_prompt = is_long_path && (by_tsval.is_some() || wait < arrival.rtt / 10 * 9);
        match by_id.or(by_tsval) {
            Some(1..) => Filler::Retransmission,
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
            _ if answered.is_none_or(|count| count >= DUPLICATE_ACK_THRESHOLD) => Filler::AskedFor,
            _ => Filler::Unasked,
        }
    }

    fn fill(&mut self, filler: Filler, arrival: &Classified) {
        self.filler = Some((filler, arrival.time));
        self.size = arrival.size;
        self.filler_has_id = arrival.event.ip_id.is_some();
        // A filler that was sent before the segment which passed it was only late, and not lost.
        let was_late = match arrival.event.tsval.zip(self.passed_tsval) {
            Some((tsval, passer)) => !Seq(tsval).after(Seq(passer)),
            None => arrival.time.since(self.passed_at) < arrival.rtt / 2,
        };
        if was_late {
            self.passed = self.passed.saturating_sub(1);
        }
    }

    fn add_to(&self, counts: &mut Counts, stream: &Stream) {
        let has_ids = self.beyond_id.is_some();
        let count = segments(self.bytes.len(), stream.full_size.max(self.size));
        let (filler, filled) = self.filler.unzip();
        if filler == Some(Filler::Unseen) {
            counts.unseen += count;
            return;
        }
        // Each further round trip with the hole open had room for one more lost retransmission.
        let open_for = filled.unwrap_or(stream.now).since(self.shown);
        let rounds = (open_for.as_nanos() / self.rtt.as_nanos().max(1)).saturating_sub(1);
        let mut most = rounds.min(MAX_RETRANSMISSIONS).max(self.passed.into()) as u64;
        if !self.has_original || filler == Some(Filler::Prompt) {
            most += 1;
        }
        counts.allow(count * most, has_ids);
        // A retransmission with SACK blocks in its header leaves a few bytes over (RFC 6691).
        let is_remainder = !self.is_first && self.bytes.len() <= MAX_SACK_OPTION;
        if self.has_original || is_remainder {
            return;
        }
        counts.note_loss_at(self.shown);
        if has_ids {
            counts.holes_with_ids += count;
        }
        if has_ids || self.filler_has_id {
            counts.passed_with_ids += count * u64::from(self.passed);
        } else {
            counts.passed += count * u64::from(self.passed);
        }
        // An undated filler is likely to be the original, unless it was asked for on a path that keeps order.
        let may_be_original = filler == Some(Filler::Unasked)
            || filler == Some(Filler::AskedFor) && counts.reorderings > 0;
        if !may_be_original {
            counts
                .delays
                .add([self.shown, filled.unwrap_or(stream.now)]);
        }
        let kind = match filler {
            Some(Filler::Retransmission) => &mut counts.resent,
            Some(Filler::AskedFor) => &mut counts.asked_for,
            Some(Filler::Unasked) => &mut counts.unasked,
            Some(_) => &mut counts.slow,
            None => &mut counts.open,
        };
        kind.add(count, self.is_first, stream.is_overdue(self.shown));
    }
}
