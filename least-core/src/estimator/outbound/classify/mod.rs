//! Stage 1: says what each ACK is, and what it tells that was not known.
//!
//! Sequence numbers become offsets here, which never wrap. Their low 32 bits are the number itself.

mod numbering;
mod scoreboard;
#[cfg(test)]
mod tests;

use std::ops::Range;

use self::numbering::{Numbering, Place};
pub(super) use self::scoreboard::Scoreboard;
use crate::event::{Ack, InFlight, Nanos, Retransmit, Sacks, Seq, Trigger};

/// Linux sends up to this much at once, and moves `snd_nxt` only afterwards. Over veth the ACK can
/// come in between.
const MAX_BATCH_BYTES: i64 = 512 << 10;

/// The size of a segment until the first retransmission tells it.
const ETHERNET_MSS: i64 = 1460;

/// What an ACK is. The first that fits is given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    /// It acknowledges data never sent, so TCP ignores it (RFC 9293, section 3.10.7.4).
    Invalid,
    /// The path delivered it twice, or after a later one.
    Stale,
    /// It names a duplicate (RFC 2883), and may bring news too.
    Dsack,
    /// It moves the cumulative acknowledgment.
    Advance,
    /// It reports more data held out of order (RFC 2018).
    NewSack,
    /// It acknowledges nothing new, and was sent for its own data or FIN.
    Data,
    /// It acknowledges nothing new, and opens the window wide enough to have been sent for that.
    WindowUpdate,
    /// Without SACK, a duplicate ACK (RFC 5681, section 2): some segment arrived out of order.
    Duplicate,
    /// With SACK: some segment arrived, and added nothing to what the receiver holds.
    NoNews,
}

/// An ACK, set against those before it.
pub(crate) struct ClassifiedAck {
    pub(crate) class: Class,
    pub(super) time: Nanos,
    /// From the cumulative acknowledgment before it to its own; empty if that did not move.
    pub(crate) acked: Range<i64>,
    /// The highest byte acknowledged in any way before it, plus one: the forward ACK.
    pub(super) old_fack: i64,
    /// One past the highest byte sent.
    pub(crate) snd_nxt: i64,
    /// The bytes that it is the first to acknowledge, in any way.
    pub(super) news: i64,
    pub(crate) dsack: Option<Range<i64>>,
    /// Whether it has a SACK block besides a valid D-SACK. Even an invalid one shows a hole.
    pub(crate) has_blocks: bool,
    /// If it shows a new hole: where that begins, and how far the stream would have got with no
    /// hole in what has arrived.
    pub(crate) hole: Option<(i64, i64)>,
    /// Whether the connection has SACK blocks that can be used.
    pub(super) has_sack: bool,
    /// The timestamp that it echoes.
    pub(super) echo: Option<u32>,
    pub(super) is_pure: bool,
    /// Whether its window field is that of the ACK before.
    pub(super) is_same_window: bool,
    /// How many ACKs went missing just before it, if the peer's numbering tells.
    pub(super) missing: Option<u16>,
    /// Whether this ACK had gone missing by its IP ID, and comes after a later ACK.
    pub(super) is_overtaken: bool,
    /// If the source left out the ACKs just before it, how many of those were duplicates.
    pub(crate) skipped: Option<u16>,
}

/// A batch of retransmitted segments.
pub(super) struct Batch<'a> {
    pub(super) event: &'a Retransmit,
    pub(super) time: Nanos,
    pub(super) bytes: Range<i64>,
    /// At least 1.
    pub(super) segment_size: u32,
    pub(super) snd_una: i64,
    pub(super) snd_nxt: i64,
    /// The size of the originals in flight, which small writes make smaller than the copies.
    pub(super) original_size: i64,
}

/// How many packets of `size` it takes to carry `bytes`.
pub(crate) fn segments(bytes: &Range<i64>, size: impl Into<i64>) -> u64 {
    let size = size.into().max(1) as u64;
    u64::try_from(bytes.end - bytes.start).map_or(0, |len| len.div_ceil(size))
}

/// How far the sender and the receiver have got.
pub(super) struct Stream {
    pub(super) scoreboard: Scoreboard,
    numbering: Numbering,
    /// One past the highest byte sent, and the time of the last event.
    snd_nxt: Option<(i64, Nanos)>,
    /// The window that came with the highest ACK, if that was seen.
    window: Option<u16>,
    /// The number and the blocks of the last ACK, if it was pure and had news.
    last_news: Option<(Seq, Sacks)>,
    /// The largest segment resent, and the size of the originals; 0 until one is resent.
    full_size: i64,
    original_size: i64,
    /// What was in flight when the timer last fired or the connection was abandoned, and in how
    /// many segments.
    stranded: Option<(Range<i64>, u32)>,
    /// When the timer last fired, unless the connection was abandoned since.
    last_timeout: Option<Nanos>,
}

impl Stream {
    pub(super) fn new(sack: bool, max_ranges: usize) -> Self {
        Self {
            scoreboard: Scoreboard::new(sack, max_ranges),
            numbering: Numbering::default(),
            snd_nxt: None,
            window: None,
            last_news: None,
            full_size: 0,
            original_size: 0,
            stranded: None,
            last_timeout: None,
        }
    }

    pub(super) fn on_retransmit<'a>(&mut self, time: Nanos, event: &'a Retransmit) -> Batch<'a> {
        let snd_nxt = self.sent_up_to(time, event.snd_nxt);
        self.skip_to(event.snd_una);
        self.scoreboard.check_against(snd_nxt);
        let segment_size = match event.segment_size {
            0 => event.range.len().max(1),
            size => size,
        };
        let flight = offset(snd_nxt, event.snd_una)..snd_nxt;
        self.learn_sizes(
            segment_size.into(),
            flight.end - flight.start,
            event.outstanding,
        );
        if event.trigger == Trigger::Timeout {
            self.strand(flight, event.outstanding);
            self.last_timeout = Some(time);
        }
        let start = offset(snd_nxt, event.range.start);
        Batch {
            event,
            time,
            bytes: start..start + i64::from(event.range.len()),
            segment_size,
            snd_una: self.scoreboard.snd_una,
            snd_nxt,
            original_size: self.original_size,
        }
    }

    pub(super) fn on_ack(&mut self, time: Nanos, event: &Ack) -> ClassifiedAck {
        let snd_nxt = self.sent_up_to(time, event.snd_nxt);
        if let Some(resume) = event.resumes {
            self.skip_to(resume.ack);
            self.window = Some(resume.window);
        }
        let number = offset(snd_nxt, event.ack);
        let is_valid = number <= snd_nxt + MAX_BATCH_BYTES;
        let board = &mut self.scoreboard;
        if board.snd_una == i64::MIN {
            // The first ACK of all is news.
            board.advance(number.min(snd_nxt + 1) - 1);
        }
        let (snd_una, old_fack) = (board.snd_una, board.fack);
        let size = match self.original_size {
            0 => ETHERNET_MSS,
            size => size,
        };
        let update = match is_valid {
            true => board.update(number, event, snd_nxt, size),
            false => Default::default(),
        };
        let new_segments = update.news / self.original_size.max(1);
        let place = self
            .numbering
            .place(event, board.has_sack().then_some(new_segments));
        let old_window = self.window.unwrap_or(event.window);
        let window_change = i32::from(event.window) - i32::from(old_window);
        if is_valid && number >= snd_una {
            self.window = Some(event.window);
        }

        // If two ACKs that tell the same have swapped places, one of them had no news all the same.
        let is_swapped = self.last_news == Some((event.ack, event.sacks));
        self.last_news = (update.news > 0 && event.pure).then_some((event.ack, event.sacks));
        let is_overtaken = place == Place::Overtaken;
        let is_late = number < snd_una || update.is_outdated || is_overtaken && !is_swapped;
        let class = match () {
            _ if !is_valid => Class::Invalid,
            _ if place == Place::Repeated && update.news == 0 => Class::Stale,
            _ if update.dsack.is_some() => Class::Dsack,
            _ if number > snd_una => Class::Advance,
            _ if update.news > 0 => Class::NewSack,
            _ if is_late => Class::Stale,
            _ if !event.pure => Class::Data,
            // Receivers hold an update back until it is worth a packet (RFC 9293, section
            // 3.8.6.2.2), while the window drifts a little from one ACK to the next.
            _ if window_change > i32::from(old_window / 4) => Class::WindowUpdate,
            _ if board.has_sack() => Class::NoNews,
            _ => Class::Duplicate,
        };
        let known = old_fack.max(number);
        let has_hole = class == Class::Duplicate && number < snd_nxt
            || board.fack > known && !board.holds(&(known..known + 1));
        ClassifiedAck {
            class,
            hole: has_hole.then(|| (known, board.snd_una + board.sacked_bytes())),
            time,
            acked: snd_una..number,
            old_fack,
            snd_nxt,
            news: update.news,
            has_blocks: event.sacks.blocks().len() > usize::from(update.dsack.is_some()),
            dsack: update.dsack,
            has_sack: board.has_sack(),
            echo: event.timestamps.map(|stamps| stamps.echo),
            is_pure: event.pure,
            is_same_window: window_change == 0,
            missing: place.missing(),
            is_overtaken,
            skipped: event.resumes.map(|resume| resume.duplicates),
        }
    }

    pub(super) fn on_abandoned(&mut self, time: Nanos, in_flight: &InFlight) {
        let snd_nxt = self.sent_up_to(time, in_flight.range.end);
        self.skip_to(in_flight.range.start);
        self.last_timeout = None;
        self.strand(
            offset(snd_nxt, in_flight.range.start)..snd_nxt,
            in_flight.segments,
        );
    }

    /// Takes note of a cumulative acknowledgment that the source left out.
    pub(super) fn skip_to(&mut self, ack: Seq) {
        let Some((snd_nxt, _)) = self.snd_nxt else {
            return;
        };
        let ack = offset(snd_nxt, ack).min(snd_nxt);
        if ack > self.scoreboard.snd_una {
            self.scoreboard.advance(ack);
            self.window = None;
        }
    }

    /// The segments in flight that no ACK has covered, if the connection was abandoned or is
    /// waiting out a timeout. The last transmission of each may be lost, and no copy tells of it.
    /// A copy that leaves just `now` has not met the path yet.
    pub(super) fn unacknowledged(&self, now: Nanos) -> u64 {
        let board = &self.scoreboard;
        let Some((flight, count)) = self.stranded.clone() else {
            return 0;
        };
        if flight.start < board.snd_una || flight.is_empty() {
            return 0;
        }
        let bytes = flight.end - flight.start;
        let largest = self.full_size.max(bytes / i64::from(count.max(1))).max(1);
        let is_leaving = self.last_timeout == Some(now);
        u64::from(count)
            .saturating_sub((board.sacked_bytes() / largest) as u64 + u64::from(is_leaving))
    }

    fn strand(&mut self, flight: Range<i64>, segments: u32) {
        // Merging on a retransmission lowers the sender's count, so the highest one is kept.
        let by_size = (flight.end - flight.start).checked_div(self.original_size);
        let segments = segments.max(by_size.unwrap_or(0) as u32);
        let before = self
            .stranded
            .take()
            .filter(|(old, _)| old.start == flight.start);
        self.stranded = Some((flight, segments.max(before.map_or(0, |(_, count)| count))));
    }

    /// Sets a copy of `size` against the rest of a flight of `bytes` in `count` segments.
    fn learn_sizes(&mut self, size: i64, bytes: i64, count: u32) {
        let was_full = self.original_size == self.full_size;
        self.full_size = self.full_size.max(size);
        let others = i64::from(count) - 1;
        // A short tail and a FIN make the mean of a few others too small, but never too large.
        let mean = (others >= 1)
            .then(|| (bytes - size) / others)
            .filter(|&mean| mean > self.full_size || mean > 0 && others >= 3);
        self.original_size = match mean {
            Some(mean) if (mean - self.full_size).abs() > self.full_size / 4 => mean,
            None if !was_full => self.original_size,
            _ => self.full_size,
        };
    }

    /// Moves on to the sender's `snd_nxt`, and gives its offset.
    ///
    /// That never goes back, but it is read without the socket's lock, so events close in time can
    /// disagree. After a pause, a step back is a step of nearly 4 GiB that drew no event.
    fn sent_up_to(&mut self, time: Nanos, snd_nxt: Seq) -> i64 {
        /// 4 GiB take longer even at 400 Gbit/s.
        const PAUSE: Nanos = 80_000_000;
        const MAX_LAG: u32 = 1 << 24;
        let (old, then) = self.snd_nxt.unwrap_or((snd_nxt.0.into(), time));
        let step = snd_nxt.0.wrapping_sub(old as u32);
        // A source may count a FIN in one event and not in the next.
        let max_lag = if time.saturating_sub(then) < PAUSE {
            MAX_LAG
        } else {
            1
        };
        let new = if step.wrapping_neg() <= max_lag {
            old
        } else {
            old + i64::from(step)
        };
        self.snd_nxt.insert((new, time.max(then))).0
    }
}

/// The offset of `seq`, which lies within 2 GiB of the offset `near`.
fn offset(near: i64, seq: Seq) -> i64 {
    near + i64::from(seq.since(Seq(near as u32)))
}
