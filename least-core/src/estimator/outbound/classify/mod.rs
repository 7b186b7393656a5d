//! Stage 1: says what each ACK is, and what it tells that was not known.
//!
//! Sequence numbers become offsets here, so that no later stage has to mind their wrap.

mod ip_id;
mod range_set;
mod scoreboard;
#[cfg(test)]
mod tests;

use std::time::Duration;

use self::ip_id::{IdOrder, IpIds};
pub(super) use self::scoreboard::{FIN, Scoreboard};
use self::scoreboard::{MAX_BATCH_BYTES, Update};
use crate::event::{Ack, InFlight, Retransmit, Sacks, Seq, Trigger};
use crate::units::{Offset, Span, Time};

/// Receivers hold a window update back until it is worth a packet (RFC 9293, section 3.8.6.2.2),
/// while the window drifts a little with any ACK. An update opens it by over one part in so many.
const WINDOW_UPDATE_PARTS: u16 = 4;

/// What an ACK is. The first that fits is given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Class {
    /// Acknowledges data never sent, so TCP ignores it (RFC 9293, section 3.10.7.4).
    Invalid,
    /// Was delivered twice, or after a later ACK.
    Stale,
    /// Names a duplicate (RFC 2883), and may bring news too.
    Dsack,
    /// Moves the cumulative acknowledgment.
    Advance,
    /// SACKs more data (RFC 2018).
    NewSack,
    /// Acknowledges nothing new, and was sent for its own data or FIN.
    Data,
    /// Acknowledges nothing new, and opens the window wide enough to have been sent for that.
    WindowUpdate,
    /// Without SACK, a duplicate ACK (RFC 5681, section 2): some segment arrived out of order.
    Duplicate,
    /// With SACK: some segment arrived, and added nothing to what the receiver holds.
    NoNews,
}

/// An ACK, set against those before it.
pub(crate) struct ClassifiedAck {
    pub(crate) class: Class,
    pub(crate) time: Time,
    /// From the previous cumulative acknowledgment to this ACK's; empty if that did not advance.
    pub(crate) acked: Span,
    /// The scoreboard's forward ACK before this ACK.
    pub(super) old_fack: Offset,
    pub(crate) snd_nxt: Offset,
    /// The bytes that this ACK is the first to acknowledge, in any way.
    pub(super) news: i64,
    pub(crate) dsack: Option<Span>,
    /// The ACK has a SACK block besides a valid D-SACK. Even an invalid block shows a hole.
    pub(crate) has_blocks: bool,
    /// If the ACK shows a new hole: its start, and a running count of the bytes that have arrived.
    pub(crate) hole: Option<(Offset, i64)>,
    /// The connection has SACK blocks that can be used.
    pub(super) has_sack: bool,
    /// The timestamp echo, TSecr.
    pub(super) echo: Option<u32>,
    pub(super) is_pure: bool,
    /// The ACK is pure and does more than change the window, so some arrival must have drawn it.
    pub(super) is_prompted: bool,
    /// How many ACKs went missing just before this one, if the IP IDs tell.
    pub(super) missing: Option<u16>,
    /// This ACK had gone missing by its IP ID, and comes after a later ACK.
    pub(super) is_overtaken: bool,
    /// If the source left out the ACKs just before this one, how many of those were duplicates.
    pub(crate) skipped: Option<u16>,
}

/// A batch of retransmitted segments.
pub(crate) struct Batch<'a> {
    pub(super) event: &'a Retransmit,
    pub(super) time: Time,
    pub(super) bytes: Span,
    /// At least 1.
    pub(super) segment_size: i64,
    pub(super) snd_una: Offset,
    pub(super) snd_nxt: Offset,
    /// The size of the originals in flight, which small writes make less than `segment_size`.
    pub(super) original_size: i64,
}

/// How far the sender and the receiver have got.
#[derive(Default)]
pub(super) struct Stream {
    pub(super) scoreboard: Scoreboard,
    ip_ids: IpIds,
    /// One past the highest byte sent, and the time of the last event.
    snd_nxt: Option<(Offset, Time)>,
    /// The window that came with the highest ACK, if that was seen.
    window: Option<u16>,
    /// The number and the blocks of the last ACK, if it was pure and had news.
    last_news: Option<(Seq, Sacks)>,
    /// The largest segment resent, and the size of the originals; 0 before any retransmission.
    full_size: i64,
    original_size: i64,
    /// The bytes and segments in flight when the timer last fired or the connection was abandoned.
    stranded: Option<(Span, u32)>,
    /// When the timer last fired, unless the connection was abandoned since.
    last_timeout: Option<Time>,
}

impl Stream {
    pub(super) fn new(sack: bool, max_ranges: usize) -> Self {
        Self {
            scoreboard: Scoreboard::new(sack, max_ranges),
            ..Self::default()
        }
    }

    pub(super) fn on_retransmit<'a>(&mut self, time: Time, event: &'a Retransmit) -> Batch<'a> {
        let snd_nxt = self.sent_up_to(time, event.snd_nxt);
        self.skip_to(event.snd_una);
        self.scoreboard.check_against(snd_nxt);
        let segment_size = i64::from(match event.segment_size {
            0 => event.range.len().max(1),
            size => size,
        });
        let flight = snd_nxt.locate(event.snd_una).to(snd_nxt);
        self.learn_sizes(segment_size, flight.len(), event.outstanding);
        if event.trigger == Trigger::Timeout {
            self.strand(flight, event.outstanding);
            self.last_timeout = Some(time);
        }
        Batch {
            event,
            time,
            bytes: snd_nxt.locate(event.range.start).span(event.range.len()),
            segment_size,
            snd_una: self.scoreboard.snd_una,
            snd_nxt,
            original_size: self.original_size,
        }
    }

    pub(super) fn on_ack(&mut self, time: Time, event: &Ack) -> ClassifiedAck {
        let snd_nxt = self.sent_up_to(time, event.snd_nxt);
        let number = snd_nxt.locate(event.ack);
        self.catch_up(event, number.min(snd_nxt + FIN));
        let acked = self.scoreboard.snd_una.to(number);
        let old_fack = self.scoreboard.fack;
        let is_same_window = self.window.is_none_or(|old| old == event.window);
        let (class, update, order) = self.classify(event, acked, snd_nxt);
        let board = &self.scoreboard;
        let known = old_fack.max(number);
        let has_hole = class == Class::Duplicate && number < snd_nxt
            || board.fack > known && !board.holds(known.span(1));
        ClassifiedAck {
            class,
            time,
            acked,
            old_fack,
            snd_nxt,
            news: update.news,
            dsack: update.dsack,
            has_blocks: event.sacks.blocks().len() > update.dsack.iter().len(),
            hole: has_hole.then(|| (known, board.snd_una.0 + board.sacked.bytes)),
            has_sack: board.has_sack(),
            echo: event.timestamps.map(|stamps| stamps.echo),
            is_pure: event.pure,
            is_prompted: event.pure && (is_same_window || acked.start != number),
            missing: match order {
                IdOrder::Unknown => None,
                IdOrder::Follows(missing) => Some(missing),
                IdOrder::Overtaken | IdOrder::Repeated => Some(0),
            },
            is_overtaken: order == IdOrder::Overtaken,
            skipped: event.resumes.map(|resume| resume.duplicates),
        }
    }

    /// Accounts for the ACKs before `event` that the source did not pass on.
    fn catch_up(&mut self, event: &Ack, number: Offset) {
        if let Some(resume) = event.resumes {
            self.skip_to(resume.ack);
            self.window = Some(resume.window);
        }
        if self.scoreboard.snd_una == Offset::MIN {
            // The first ACK of all is taken to be an advance.
            self.scoreboard.advance(number - 1);
        }
    }

    /// Enters an ACK in the scoreboard and among the IP IDs, and picks its class.
    fn classify(&mut self, event: &Ack, acked: Span, snd_nxt: Offset) -> (Class, Update, IdOrder) {
        let is_valid = acked.end <= snd_nxt + MAX_BATCH_BYTES;
        let old_window = self.window.unwrap_or(event.window);
        let mut update = Update::default();
        if is_valid {
            let flight = acked.end.to(snd_nxt);
            update = self.scoreboard.update(event, flight, self.original_size);
        }
        if is_valid && acked.end >= acked.start {
            self.window = Some(event.window);
        }
        let has_sack = self.scoreboard.has_sack();
        let new_segments = has_sack.then_some(update.news / self.original_size.max(1));
        let order = self.ip_ids.order_of(event, new_segments);
        // If two ACKs that tell the same have swapped places, one of them had no news all the same.
        let is_swapped = self.last_news == Some((event.ack, event.sacks));
        self.last_news = (update.news > 0 && event.pure).then_some((event.ack, event.sacks));
        let is_overtaken = order == IdOrder::Overtaken && !is_swapped;
        let class = if !is_valid {
            Class::Invalid
        } else if order == IdOrder::Repeated && update.news == 0 {
            Class::Stale
        } else if update.dsack.is_some() {
            Class::Dsack
        } else if !acked.is_empty() {
            Class::Advance
        } else if update.news > 0 {
            Class::NewSack
        } else if acked.end < acked.start || update.is_outdated || is_overtaken {
            Class::Stale
        } else if !event.pure {
            Class::Data
        } else if event.window.saturating_sub(old_window) > old_window / WINDOW_UPDATE_PARTS {
            Class::WindowUpdate
        } else if has_sack {
            Class::NoNews
        } else {
            Class::Duplicate
        };
        (class, update, order)
    }

    pub(super) fn on_abandoned(&mut self, time: Time, in_flight: &InFlight) {
        let snd_nxt = self.sent_up_to(time, in_flight.range.end);
        self.skip_to(in_flight.range.start);
        self.last_timeout = None;
        let flight = snd_nxt.locate(in_flight.range.start).to(snd_nxt);
        self.strand(flight, in_flight.segments);
    }

    /// Takes note of a cumulative acknowledgment that the source left out.
    pub(super) fn skip_to(&mut self, ack: Seq) {
        let Some((snd_nxt, _)) = self.snd_nxt else {
            return;
        };
        let ack = snd_nxt.locate(ack).min(snd_nxt);
        if ack > self.scoreboard.snd_una {
            self.scoreboard.advance(ack);
            self.window = None;
        }
    }

    /// The segments in flight that no ACK has covered, if the connection was abandoned or is
    /// waiting out a timeout. Each may be lost with no retransmission to tell of it.
    pub(super) fn unacknowledged(&self, now: Time) -> u64 {
        let (flight, count) = self.stranded.unwrap_or_default();
        if flight.start < self.scoreboard.snd_una || flight.is_empty() {
            return 0;
        }
        let size = self.full_size.max(flight.len() / i64::from(count.max(1)));
        let sacked = self.scoreboard.sacked.bytes / size.max(1);
        // A retransmission that leaves just now has not met the path yet.
        let leaving = if self.last_timeout == Some(now) { 1 } else { 0 };
        u64::from(count).saturating_sub(sacked as u64 + leaving)
    }

    /// Remembers a flight that got no answer. Linux merges segments when it resends them, which
    /// lowers its count, so the highest count is kept.
    fn strand(&mut self, flight: Span, segments: u32) {
        let by_size = flight.len().checked_div(self.original_size).unwrap_or(0) as u32;
        let same = self.stranded.filter(|(old, _)| old.start == flight.start);
        let before = same.map_or(0, |(_, count)| count);
        self.stranded = Some((flight, segments.max(by_size).max(before)));
    }

    /// Learns the size of the originals from a flight of `bytes` in `count` segments, of which one
    /// was resent with `size`. They count as full if their mean is within a quarter of full.
    fn learn_sizes(&mut self, size: i64, bytes: i64, count: u32) {
        /// A short tail and a FIN make the mean of fewer segments too small, but never too large.
        const MIN_SAMPLE: i64 = 3;
        let was_full = self.original_size == self.full_size;
        self.full_size = self.full_size.max(size);
        let others = i64::from(count) - 1;
        let mean = (others >= 1)
            .then(|| (bytes - size) / others)
            .filter(|&mean| mean > self.full_size || mean > 0 && others >= MIN_SAMPLE);
        self.original_size = match mean {
            Some(mean) if (mean - self.full_size).abs() > self.full_size / 4 => mean,
            None if !was_full => self.original_size,
            _ => self.full_size,
        };
    }

    /// Moves on to the sender's `snd_nxt`, and gives its offset.
    ///
    /// `snd_nxt` never goes back, but it is read without the socket's lock, so events close in time
    /// can disagree. After a pause, a step back is a step of nearly 4 GiB that drew no event.
    fn sent_up_to(&mut self, time: Time, snd_nxt: Seq) -> Offset {
        /// 4 GiB take longer even at 400 Gbit/s.
        const PAUSE: Duration = Duration::from_millis(80);
        const MAX_LAG: i64 = 1 << 24;
        let (old, then) = self.snd_nxt.unwrap_or((Offset(snd_nxt.0.into()), time));
        // A source may count a FIN in one event and not in the next.
        let max_lag = if time.since(then) < PAUSE {
            MAX_LAG
        } else {
            FIN
        };
        let new = old.locate_ahead(snd_nxt, max_lag).max(old);
        self.snd_nxt = Some((new, time.max(then)));
        new
    }
}
