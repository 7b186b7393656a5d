//! Stage 2, by the sequence numbers: a hole is a loss unless its original arrives.
//!
//! This alone counts loss where the peer's numbering tells nothing. It always counts the duplicates
//! and the reordered segments.

use std::collections::VecDeque;
use std::ops::Range;

use super::classify::{Classified, Stream};
use super::{MIN_RTO, RETENTION, Tally};
use crate::event::{Nanos, Seq};

/// The most segments of one hole that are entered one by one.
const MAX_SEGMENTS: u64 = 8192;
/// How many of the open segments below a copy are taken to have been passed over by it.
const MAX_PASSED: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Transmission {
    Original,
    /// By its timestamp or its number.
    ProvenCopy,
    /// By when it came.
    LikelyCopy,
    /// The socket has the data, and the source did not see it come.
    Unseen,
}

/// One segment of a hole.
struct Segment {
    bytes: Range<i64>,
    /// When the hole showed, and the timestamp and the number of the packet beyond it.
    time: Nanos,
    beyond_tsval: Option<u32>,
    beyond_id: Option<u16>,
    /// What filled it, and when.
    filler: Option<(Transmission, Nanos)>,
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
    segments: VecDeque<Segment>,
    last_trouble: Option<Nanos>,
    has_reordering: bool,
    /// When a pause last ended that may have been a timeout's.
    resumed: Option<Nanos>,
}

impl Holes {
    /// Gives what is counted at once.
    pub(super) fn on_arrival(&mut self, arrival: &Classified) -> Tally {
        let mut tally = Tally::default();
        if arrival.event.ip_id.is_none() {
            tally += self.on_pause(arrival);
        }
        if !arrival.hole.is_empty() {
            tally += self.on_hole(arrival);
        } else if !arrival.old.is_empty() {
            tally += self.on_old(arrival);
        } else {
            return tally;
        }
        self.last_trouble = Some(arrival.time);
        tally
    }

    pub(super) fn was_troubled(&self, now: Nanos) -> bool {
        self.last_trouble
            .is_some_and(|then| now - then <= RETENTION)
    }

    /// A lost tail leaves no hole. Its copy comes in order, after a pause amid a write. A pause as
    /// long as a timeout can hide a whole window that way, or be the path's or the sender's own.
    fn on_pause(&mut self, arrival: &Classified) -> Tally {
        let event = arrival.event;
        if event.range.is_empty() || !event.is_amid || arrival.pause < 2 * arrival.rtt {
            return Tally::default();
        }
        if arrival.pause >= MIN_RTO {
            self.resumed = arrival.old.is_empty().then_some(arrival.time);
            return Tally::of(
                arrival.time,
                [0, 0, u64::from(event.window) / arrival.full_size as u64 + 1],
            );
        }
        // The source tells of a shorter one for its own sake only if a probe ended it.
        let is_probe = arrival.hole.is_empty() && arrival.old.is_empty();
        Tally::of(arrival.time, [0, is_probe.into(), 1])
    }

    fn on_hole(&mut self, arrival: &Classified) -> Tally {
        let (hole, event) = (&arrival.hole, arrival.event);
        let is_new = |start: &i64| {
            self.segments
                .back()
                .is_none_or(|last| last.bytes.end <= *start)
        };
        let first = hole
            .clone()
            .step_by(arrival.full_size as usize)
            .take(MAX_SEGMENTS as usize)
            .find(is_new);
        let starts = (first.unwrap_or(hole.end)..hole.end).step_by(arrival.full_size as usize);
        self.segments
            .extend(starts.take(MAX_SEGMENTS as usize).map(|start| Segment {
                bytes: start..hole.end.min(start + arrival.full_size),
                time: arrival.time,
                beyond_tsval: event.tsval,
                beyond_id: event.ip_id,
                filler: None,
                has_original: false,
                passed: 0,
                passed_at: 0,
                passed_tsval: None,
                rtt: arrival.rtt,
            }));
        if event.ip_id.is_some() {
            return Tally::default();
        }
        let left_out = arrival.hole_segments().saturating_sub(MAX_SEGMENTS);
        // Small writes make a hole of more segments than it has room for in full ones.
        let small = ((hole.end - hole.start) as u64)
            .div_ceil(arrival.size as u64)
            .min(64);
        let smaller =
            small.saturating_sub(arrival.hole_segments()) * u64::from(!event.range.is_empty());
        // After a timeout the sender resends one segment, and then new data (RFC 5682). If that
        // leaves a hole, the flight was lost, and with it the original of that one.
        let follows_timeout = self
            .resumed
            .take()
            .is_some_and(|then| arrival.time - then < 4 * arrival.rtt);
        let lost = left_out + u64::from(follows_timeout);
        Tally {
            is_overfull: left_out > 0,
            ..Tally::of(arrival.time, [0, lost, lost + smaller])
        }
    }

    fn on_old(&mut self, arrival: &Classified) -> Tally {
        let (old, mut tally) = (&arrival.old, Tally::default());
        let first = self
            .segments
            .partition_point(|it| it.bytes.end <= old.start);
        let covered = self
            .segments
            .range_mut(first..)
            .take_while(|it| it.bytes.start < old.end);
        let (mut filled, mut is_copy) = (0, false);
        for segment in covered.take(MAX_SEGMENTS as usize) {
            let transmission = segment.transmission_of(arrival);
            let is_original = match segment.filler {
                // Smaller segments than were guessed fill one entry piece by piece.
                None if old.end < segment.bytes.end => {
                    filled += 1;
                    continue;
                }
                None | Some((Transmission::Unseen, _)) => {
                    segment.fill(transmission, arrival);
                    (filled, is_copy) = (filled + 1, transmission != Transmission::Original);
                    !is_copy
                }
                // Without timestamps, of two that arrive, one is likeliest to be the original.
                Some(_) => transmission != Transmission::ProvenCopy,
            };
            if is_original && !std::mem::replace(&mut segment.has_original, true) {
                tally.reordered += 1;
                self.has_reordering = true;
            }
        }
        if is_copy {
            self.pass_over(first, arrival);
        }
        tally.duplicates = ((old.end - old.start) as u64)
            .div_ceil(arrival.size as u64)
            .saturating_sub(filled);
        // A needless copy that the path drops leaves no trace, and those that come stand for some.
        tally.lost_max = u64::from(arrival.event.ip_id.is_none() && tally.duplicates > 0);
        tally
    }

    /// A sender resends in order (RFC 6675, section 4). So when a copy arrives, those of the open
    /// holes below it were sent before it, and are missing too.
    fn pass_over(&mut self, index: usize, arrival: &Classified) {
        let below = self.segments.range_mut(..index).rev().take(MAX_PASSED);
        for segment in below.filter(|it| it.filler.is_none()) {
            if segment.passed == 0 || arrival.time - segment.passed_at > 2 * arrival.rtt {
                segment.passed = segment.passed.saturating_add(1);
                segment.passed_tsval = arrival.event.tsval;
            }
            segment.passed_at = arrival.time;
        }
    }

    pub(super) fn close_below(&mut self, rcv_nxt: i64) {
        let received = self
            .segments
            .iter_mut()
            .take_while(|it| it.bytes.end <= rcv_nxt);
        for segment in received {
            segment
                .filler
                .get_or_insert((Transmission::Unseen, segment.time));
        }
    }

    /// Gives the verdicts that are final by now, or for which there is no more room.
    pub(super) fn settle(&mut self, stream: &Stream, room: usize) -> Tally {
        let mut tally = Tally::default();
        loop {
            let is_full = self.segments.len() > room;
            let is_due = |it: &mut Segment| {
                is_full
                    || it
                        .filler
                        .is_some_and(|(_, then)| stream.now - then > RETENTION)
            };
            let Some(segment) = self.segments.pop_front_if(is_due) else {
                return tally;
            };
            tally += segment.tally(stream, self.has_reordering);
            tally.is_overfull |= segment.filler.is_none() && segment.beyond_id.is_none();
        }
    }

    pub(super) fn open(&self, stream: &Stream) -> Tally {
        let mut tally = Tally::default();
        self.segments
            .iter()
            .for_each(|segment| tally += segment.tally(stream, self.has_reordering));
        tally
    }
}

impl Segment {
    /// The original left before the packet beyond the hole, so a later number or timestamp proves a
    /// copy (Benko and Veres). Failing those, no copy can come within a round trip of the hole.
    fn transmission_of(&self, arrival: &Classified) -> Transmission {
        let event = arrival.event;
        let by_id = event
            .ip_id
            .zip(self.beyond_id)
            .map(|(id, beyond)| i32::from(id.wrapping_sub(beyond) as i16));
        let by_tsval = event
            .tsval
            .zip(self.beyond_tsval)
            .map(|(tsval, beyond)| Seq(tsval).since(Seq(beyond)));
        // Timestamps tick each millisecond, so on a longer path a copy's cannot be equal.
        match by_id.or(by_tsval) {
            Some(1..) => Transmission::ProvenCopy,
            Some(..0) => Transmission::Original,
            Some(0) if arrival.rtt >= 2_000_000 && arrival.time - self.time < MIN_RTO => {
                Transmission::Original
            }
            _ if arrival.time - self.time < arrival.rtt / 10 * 9 => Transmission::Original,
            _ => Transmission::LikelyCopy,
        }
    }

    fn fill(&mut self, transmission: Transmission, arrival: &Classified) {
        self.filler = Some((transmission, arrival.time));
        // It was sent before the copy that passed it, and was only late.
        let stamps = arrival.event.tsval.zip(self.passed_tsval);
        let was_late = match stamps {
            Some((tsval, passer)) => !Seq(tsval).after(Seq(passer)),
            None => arrival.time - self.passed_at < arrival.rtt / 2,
        };
        self.passed = self.passed.saturating_sub(was_late.into());
    }

    fn tally(&self, stream: &Stream, has_reordering: bool) -> Tally {
        if self.beyond_id.is_some() {
            let unseen = matches!(self.filler, Some((Transmission::Unseen, _))).into();
            return Tally {
                unseen,
                ..Tally::default()
            };
        }
        let (transmission, filled) = self
            .filler
            .map_or((None, stream.now), |(it, then)| (Some(it), then));
        let is_lost = !self.has_original && transmission != Some(Transmission::Unseen);
        let is_proven = is_lost
            && stream.is_overdue(self.time)
            && (transmission != Some(Transmission::LikelyCopy) || !has_reordering);
        // Each further round trip that the hole stayed open had room for one more lost copy.
        let rounds = ((filled - self.time) / self.rtt.max(1))
            .saturating_sub(1)
            .min(16);
        let lost = u64::from(is_lost) + u64::from(self.passed) * u64::from(is_lost);
        let most = lost.max(1 + rounds) - u64::from(self.has_original && lost == 0);
        Tally::of(self.time, [is_proven.into(), lost, most])
    }
}
