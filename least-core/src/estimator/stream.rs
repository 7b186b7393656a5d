//! Puts events in terms of stream offsets, which never wrap.

use std::ops::Range;

use crate::event::{Ack, Retransmit, Sacks, Seq, SeqRange, Trigger};
use crate::seq::Unwrapper;

/// How far `snd_nxt` may lag: it is read without the socket's lock, and events may swap places.
const SLACK: i64 = 1 << 24;

/// A retransmission, in stream offsets.
pub(super) struct Resent {
    pub(super) bytes: Range<i64>,
    /// At least 1.
    pub(super) segment_size: u32,
    pub(super) by_timer: bool,
    /// One past the highest byte sent.
    pub(super) high_data: i64,
    /// The highest cumulative acknowledgment.
    pub(super) high_ack: i64,
}

impl Resent {
    pub(super) fn segments(&self) -> u64 {
        segments(&self.bytes, self.segment_size)
    }
}

/// How many packets of `size` it takes to carry `bytes`.
pub(super) fn segments(bytes: &Range<i64>, size: u32) -> u64 {
    u64::try_from(bytes.end - bytes.start).map_or(0, |len| len.div_ceil(size.into()))
}

/// An ACK, in stream offsets.
pub(super) struct Heard {
    pub(super) ack: i64,
    /// One past the highest byte sent.
    pub(super) high_data: i64,
    /// The highest cumulative acknowledgment before this one.
    pub(super) high_ack: i64,
    /// It has the number of the ACK before it.
    pub(super) repeats: bool,
    /// It carries no data and no flag.
    pub(super) pure: bool,
    /// Its window is so much wider that the receiver may have sent it just to say so.
    pub(super) opens_window: bool,
    /// It has a reason of its own to exist: data, a flag or a new window.
    pub(super) unprompted: bool,
    /// Which of its SACK blocks were in the last ACK too, as most are. Those can bring no news.
    pub(super) repeated: [bool; 4],
    /// Duplicates of `high_ack` that the source left out just before this one.
    pub(super) unseen_duplicates: u16,
}

/// How far the sender and the receiver have got.
#[derive(Default)]
pub(super) struct Stream {
    unwrapper: Unwrapper,
    high_data: Option<i64>,
    high_ack: Option<i64>,
    last_ack: Option<i64>,
    last_sacks: Sacks,
    /// The window that came with `high_ack`, if that ACK was seen.
    window: Option<u16>,
}

impl Stream {
    pub(super) fn offset(&self, seq: Seq) -> i64 {
        self.unwrapper.offset(seq)
    }

    pub(super) fn span(&self, range: SeqRange) -> Range<i64> {
        self.unwrapper.span(range)
    }

    pub(super) fn place_retransmit(&mut self, copy: &Retransmit) -> Resent {
        let high_data = self.sent_up_to(copy.snd_nxt);
        let snd_una = self.unwrapper.offset(copy.snd_una).min(high_data);
        if self.high_ack < Some(snd_una) {
            self.skip_to(snd_una, None);
        }
        Resent {
            bytes: self.span(copy.range),
            segment_size: match copy.segment_size {
                0 => copy.range.len().max(1),
                size => size,
            },
            by_timer: copy.trigger == Trigger::Timeout,
            high_data,
            high_ack: self.high_ack.unwrap_or(snd_una),
        }
    }

    /// Gives nothing for an ACK of data never sent, which TCP discards too.
    pub(super) fn place_ack(&mut self, seen: &Ack) -> Option<Heard> {
        let high_data = self.sent_up_to(seen.snd_nxt);
        if let Some(resume) = seen.resumes {
            let ack = self.unwrapper.offset(resume.ack);
            self.skip_to(ack.min(high_data + SLACK), Some(resume.window));
        }
        let ack = self.unwrapper.offset(seen.ack);
        if ack > high_data + SLACK {
            return None;
        }
        let new_window =
            self.high_ack == Some(ack) && self.window.is_some_and(|window| window != seen.window);
        let mut repeated = [false; 4];
        for (repeated, block) in repeated.iter_mut().zip(seen.sacks.blocks()) {
            *repeated = self.last_sacks.blocks().contains(block);
        }
        self.last_sacks = seen.sacks;
        let heard = Heard {
            repeated,
            ack,
            high_data,
            // The first ACK of all is news.
            high_ack: self.high_ack.unwrap_or(ack - 1),
            repeats: self.last_ack == Some(ack),
            pure: seen.pure,
            opens_window: self
                .window
                .is_some_and(|window| seen.window.saturating_sub(window) > window / 4),
            unprompted: !seen.pure || new_window,
            unseen_duplicates: seen.resumes.map_or(0, |resume| resume.duplicates),
        };
        self.last_ack = Some(ack);
        if ack >= heard.high_ack {
            (self.high_ack, self.window) = (Some(ack), Some(seen.window));
        }
        Some(heard)
    }

    /// Takes note of where ACKs that the source left out had got to.
    fn skip_to(&mut self, ack: i64, window: Option<u16>) {
        (self.high_ack, self.last_ack, self.window) = (Some(ack), Some(ack), window);
    }

    fn sent_up_to(&mut self, snd_nxt: Seq) -> i64 {
        let mut offset = self.unwrapper.offset(snd_nxt);
        if let Some(high_data) = self.high_data {
            if offset < high_data - SLACK {
                // `snd_nxt` never goes back, so over 2 GiB went by without an event.
                offset += 1 << 32;
                self.unwrapper
                    .follow(Seq(high_data.midpoint(offset) as u32));
            }
            offset = offset.max(high_data);
        }
        self.unwrapper.follow(Seq(offset as u32));
        *self.high_data.insert(offset)
    }
}
