//! What the receiver holds, as far as its ACKs tell (RFC 6675, section 3).

use std::ops::Range;

use smallvec::SmallVec;

use super::{MAX_BATCH_BYTES, offset};
use crate::estimator::range_set::RangeSet;
use crate::event::{Ack, SeqRange};

/// A duplicate is taken to arrive within this many bytes of the cumulative ACK, plus a flight.
const MAX_DSACK_AGE: i64 = 1 << 24;

/// An ACK may have left blocks out only if it is the first to report this many segments for each
/// block that it lists. A receiver that answers each arrival lists each block as it forms.
const SEGMENTS_PER_BLOCK: i64 = 3;

pub(crate) struct Scoreboard {
    /// The cumulative acknowledgment.
    pub(crate) snd_una: i64,
    /// One past the highest byte acknowledged in any way: the forward ACK.
    pub(crate) fack: i64,
    /// The ranges that the last ACK was the first to report in a SACK block.
    pub(crate) newly_sacked: SmallVec<[Range<i64>; 4]>,
    sacked: RangeSet,
    /// Data on which the SACK option had no room to report.
    unlisted: RangeSet,
    room: usize,
    last_blocks: SmallVec<[SeqRange; 4]>,
    /// Whether the first of `last_blocks` was a D-SACK.
    had_dsack: bool,
    sack_agreed: bool,
    /// Rises with each ACK whose blocks are invalid, and falls with each whose blocks are valid.
    distrust: i64,
    /// The receiver has asked for data that it had reported as held.
    has_reneged: bool,
    has_sent_invalid_block: bool,
}

/// What one ACK added to the scoreboard.
#[derive(Default)]
pub(super) struct Update {
    pub(super) news: i64,
    pub(super) dsack: Option<Range<i64>>,
    /// Its newest block is known to have grown since.
    pub(super) is_outdated: bool,
}

impl Scoreboard {
    pub(super) fn new(sack_agreed: bool, max_ranges: usize) -> Self {
        Self {
            snd_una: i64::MIN,
            fack: i64::MIN,
            newly_sacked: SmallVec::new(),
            sacked: RangeSet::new(max_ranges),
            unlisted: RangeSet::new(max_ranges),
            room: 3,
            last_blocks: SmallVec::new(),
            had_dsack: false,
            sack_agreed,
            distrust: 0,
            has_reneged: false,
            has_sent_invalid_block: false,
        }
    }

    /// Whether the connection has SACK blocks that can be used.
    pub(crate) fn has_sack(&self) -> bool {
        self.sack_agreed && !self.ignores_blocks()
    }

    /// Whether SACK was agreed, and its blocks have proved unreliable.
    pub(crate) fn ignores_blocks(&self) -> bool {
        self.distrust > 0 || self.has_reneged
    }

    /// Whether the SACK blocks are ignored for not fitting the data sent, so TCP discards them too.
    pub(crate) fn is_sack_invalid(&self) -> bool {
        self.ignores_blocks() && self.has_sent_invalid_block
    }

    pub(crate) fn holds(&self, bytes: &Range<i64>) -> bool {
        bytes.end <= self.snd_una
            || self
                .sacked
                .covers(&(bytes.start.max(self.snd_una)..bytes.end))
    }

    /// Whether the receiver may hold these bytes, and had no room to say so.
    pub(crate) fn is_unlisted(&self, bytes: &Range<i64>) -> bool {
        self.unlisted.covers(bytes)
    }

    pub(super) fn sacked_bytes(&self) -> i64 {
        self.sacked.len()
    }

    /// Moves the cumulative acknowledgment, and gives how many bytes no SACK had reported.
    pub(super) fn advance(&mut self, ack: i64) -> i64 {
        let news = ack.saturating_sub(self.snd_una) - self.sacked.remove_below(ack);
        // The rules have yet to ask about what this ACK covers.
        self.unlisted.remove_below(self.snd_una);
        self.snd_una = ack;
        self.fack = self.fack.max(ack);
        // The receiver asks for data that it reported as held. It has reneged (RFC 2018, section
        // 8), or its blocks are shifted by so little that they looked valid. That is final.
        if self.sacked.covers(&(ack..ack + 1)) {
            self.has_reneged = true;
            self.forget_blocks();
        }
        news
    }

    /// Checks the blocks so far against the `snd_nxt` of a retransmission. Unlike an ACK's, that is
    /// read under the socket's lock and cannot lag, so a block beyond it names data never sent.
    pub(super) fn check_against(&mut self, snd_nxt: i64) {
        // A FIN takes one more sequence number.
        if self.sacked_bytes() > 0 && self.fack > snd_nxt + 1 {
            self.rate_blocks(false);
            self.forget_blocks();
        }
    }

    fn forget_blocks(&mut self) {
        self.sacked.remove_below(i64::MAX);
        self.last_blocks.clear();
        self.fack = self.snd_una;
    }

    /// A sound receiver sends no invalid block, while a shifted one may look valid by chance.
    fn rate_blocks(&mut self, are_valid: bool) {
        self.distrust = (self.distrust + if are_valid { -1 } else { 8 }).max(-16);
        self.has_sent_invalid_block |= !are_valid;
    }

    /// Takes an ACK with the number `ack`. `size` is that of a segment.
    pub(super) fn update(&mut self, ack: i64, event: &Ack, snd_nxt: i64, size: i64) -> Update {
        let mut update = Update::default();
        let known = self.fack.max(ack);
        self.newly_sacked.clear();
        if ack > self.snd_una {
            update.news = self.advance(ack);
        }
        let blocks = event.sacks.blocks();
        if blocks.is_empty() {
            return update;
        }
        let span = |block: SeqRange| {
            let start = offset(ack, block.start);
            start..start + i64::from(block.len())
        };
        let (dsack, held) = (event.dsack(), event.held());
        let is_valid = dsack
            .is_none_or(|block| self.is_valid_dsack(block, span(block), ack, snd_nxt))
            && held
                .iter()
                .all(|&block| is_valid_block(span(block), ack, snd_nxt));
        self.sack_agreed = true;
        // Blocks beyond `snd_nxt` are used, but earn no trust before it has caught up with them.
        if !is_valid || held.iter().all(|&block| span(block).end <= snd_nxt + 1) {
            self.rate_blocks(is_valid);
        }
        let last_blocks = std::mem::replace(&mut self.last_blocks, blocks.into());
        self.had_dsack = dsack.is_some();
        if !is_valid || !self.has_sack() {
            // The ACK is no proof that nothing new arrived.
            update.is_outdated = self.has_sack();
            return update;
        }
        update.dsack = dsack.map(span);
        // Most blocks repeat the last ACK's.
        let mut changed = held.iter().filter(|block| !last_blocks.contains(block));
        let newest = held
            .first()
            .filter(|&block| changed.clone().next() == Some(block));
        let newly_held: i64 = changed
            .by_ref()
            .map(|&block| self.insert(span(block)))
            .sum();
        update.news += newly_held;
        if update.news == 0 {
            let has_grown = |block: Range<i64>| self.holds(&(block.start..block.end + 1));
            update.is_outdated = newest.is_some_and(|&block| has_grown(span(block)));
        } else if blocks.len() >= self.room(blocks.len(), dsack.is_some())
            && newly_held >= SEGMENTS_PER_BLOCK * size * blocks.len() as i64
        {
            let beyond = held
                .iter()
                .map(|&block| span(block))
                .filter(|it| it.end >= known);
            self.note_unlisted(beyond.map(|block| block.start), known, size);
        }
        update
    }

    /// How many blocks the receiver lists at most, now that it has listed `count`. Timestamps leave
    /// room for three (RFC 2018, section 3), and MPTCP, MD5 or AO for fewer.
    fn room(&mut self, count: usize, has_dsack: bool) -> usize {
        if count < self.sacked.count() && !has_dsack {
            self.room = count;
        }
        self.room
    }

    /// An ACK lists the blocks that changed last (RFC 2018, section 4). If they fill the option,
    /// there may be more between what was `known` and those at `starts`, whose ACKs were lost or
    /// never sent. Where data came out of order, there may be more among those too.
    fn note_unlisted(&mut self, starts: impl Iterator<Item = i64> + Clone, known: i64, size: i64) {
        let is_in_order = starts.clone().is_sorted_by(|newer, older| newer > older);
        if let Some(start) = if is_in_order {
            starts.min()
        } else {
            starts.max()
        } {
            // The segment just below a block is a hole for sure.
            self.unlisted.insert(known..start - size, |_| ());
        }
    }

    /// A D-SACK lies wholly below the cumulative ACK, or in a block above it (RFC 2883, section 4).
    /// It tells of one arrival, so it does not grow from one ACK to the next as a block does.
    fn is_valid_dsack(&self, block: SeqRange, span: Range<i64>, ack: i64, snd_nxt: i64) -> bool {
        let grows = |last: &SeqRange| last.start == block.start && last.end.before(block.end);
        let last_dsack = self.last_blocks.first().filter(|_| self.had_dsack);
        let oldest = ack - MAX_DSACK_AGE - (snd_nxt - ack).max(0);
        let is_old = !span.is_empty() && oldest <= span.start && span.end <= ack;
        is_old && !last_dsack.is_some_and(grows) || is_valid_block(span, ack, snd_nxt)
    }

    /// Adds a block, and gives how many of its bytes are news.
    fn insert(&mut self, block: Range<i64>) -> i64 {
        let mut news = 0;
        self.sacked
            .insert(block.start.max(self.snd_una)..block.end, |part| {
                news += part.end - part.start;
                self.newly_sacked.push(part);
            });
        self.fack = self.fack.max(block.end);
        news
    }
}

/// A block lies above the cumulative ACK, and within the data sent. Linux ignores any other
/// (`tcp_is_sackblock_valid`), but checks only once the send that drew the ACK has returned. So a
/// block may lie a whole batch beyond the `snd_nxt` that came with it.
fn is_valid_block(block: Range<i64>, ack: i64, snd_nxt: i64) -> bool {
    let is_sent = block.end <= snd_nxt + MAX_BATCH_BYTES;
    !block.is_empty() && block.start >= ack && is_sent
}
