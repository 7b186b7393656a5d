//! What the receiver holds, as far as its ACKs tell (RFC 6675, section 3).
//!
//! SACK blocks can mislead in two ways. A middlebox that rewrites sequence numbers may leave them
//! shifted, so they are ignored while some are invalid. And the option has room for only a few, so
//! after lost or merged ACKs the receiver may hold *unlisted* data, which no block has named.

use smallvec::SmallVec;

use super::range_set::RangeSet;
use crate::event::{Ack, SeqRange};
use crate::units::{Offset, Span};

/// Linux sends up to this much at once, and moves `snd_nxt` only afterwards. Over veth the ACK can
/// come in between.
pub(super) const MAX_BATCH_BYTES: i64 = 512 << 10;
/// A FIN takes one sequence number, and is no data. The events do not tell whether one was sent,
/// so a rule allows for it wherever an acknowledged FIN could pass for an original that arrived.
pub(crate) const FIN: i64 = 1;
/// The size of a segment until the first retransmission tells it.
const ETHERNET_MSS: i64 = 1460;
/// A duplicate is taken to arrive within this many bytes of the cumulative ACK, plus a flight.
const MAX_DSACK_AGE: i64 = 1 << 24;
/// An ACK may have left blocks out only if it is the first to acknowledge this many segments for
/// each block that it lists. A receiver that answers each arrival lists each block as it forms.
const SEGMENTS_PER_BLOCK: i64 = 3;
/// An ACK with an invalid block outweighs so many valid ACKs: a sound receiver never sends such a
/// block, while a shifted block may look valid by chance.
const INVALID_WEIGHT: i64 = 8;

#[derive(Default)]
pub(crate) struct Scoreboard {
    /// The cumulative acknowledgment.
    pub(crate) snd_una: Offset,
    /// One past the highest byte acknowledged in any way: the forward ACK.
    pub(crate) fack: Offset,
    /// The ranges that the last ACK was the first to list in a SACK block.
    pub(crate) newly_sacked: SmallVec<[Span; 4]>,
    pub(super) sacked: RangeSet,
    pub(crate) unlisted: RangeSet,
    /// The most blocks that the receiver lists. Timestamps leave room for three (RFC 2018, section
    /// 3), and MPTCP, MD5 or AO for fewer.
    max_blocks: usize,
    last_blocks: SmallVec<[SeqRange; 4]>,
    last_dsack: Option<SeqRange>,
    sack_agreed: bool,
    /// Rises with each ACK whose blocks are invalid, and falls with each whose blocks are valid.
    distrust: i64,
    /// The receiver has asked for data that it had SACKed.
    has_reneged: bool,
    has_sent_invalid_block: bool,
}

/// What one ACK added to the scoreboard.
#[derive(Default)]
pub(super) struct Update {
    /// The bytes that the ACK is the first to acknowledge.
    pub(super) news: i64,
    pub(super) dsack: Option<Span>,
    /// The ACK's lack of news reveals no duplicate: its newest block has grown since, or is invalid.
    pub(super) is_outdated: bool,
}

impl Scoreboard {
    pub(super) fn new(sack_agreed: bool, max_ranges: usize) -> Self {
        Self {
            snd_una: Offset::MIN,
            fack: Offset::MIN,
            sacked: RangeSet::new(max_ranges),
            unlisted: RangeSet::new(max_ranges),
            max_blocks: 3,
            sack_agreed,
            ..Self::default()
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

    pub(crate) fn holds(&self, bytes: Span) -> bool {
        let above = bytes.start.max(self.snd_una).to(bytes.end);
        bytes.end <= self.snd_una || self.sacked.covers(above)
    }

    /// Moves the cumulative acknowledgment, and gives how many of the bytes passed had been SACKed.
    pub(super) fn advance(&mut self, ack: Offset) -> i64 {
        let sacked = self.sacked.remove_below(ack);
        // `unlisted` lags by one ACK, since the estimator has yet to ask about the bytes passed.
        self.unlisted.remove_below(self.snd_una);
        self.snd_una = ack;
        self.fack = self.fack.max(ack);
        // The receiver asks for data that it had SACKed. It has reneged (RFC 2018, section 8), or
        // its blocks are shifted by so little that they looked valid. They are never used again.
        if self.sacked.covers(ack.span(1)) {
            self.has_reneged = true;
            self.forget_blocks();
        }
        sacked
    }

    /// Checks the blocks so far against the `snd_nxt` of a retransmission. Unlike an ACK's, that is
    /// read under the socket's lock and cannot lag, so a block beyond it names data never sent.
    pub(super) fn check_against(&mut self, snd_nxt: Offset) {
        if self.sacked.bytes > 0 && self.fack > snd_nxt + FIN {
            self.on_invalid_block();
            self.forget_blocks();
        }
    }

    fn forget_blocks(&mut self) {
        self.sacked.remove_below(Offset(i64::MAX));
        self.last_blocks.clear();
        self.last_dsack = None;
        self.fack = self.snd_una;
    }

    fn on_invalid_block(&mut self) {
        self.distrust += INVALID_WEIGHT;
        self.has_sent_invalid_block = true;
    }

    /// `flight` runs from the ACK's number to `snd_nxt`, and `size` is that of a segment, or 0.
    pub(super) fn update(&mut self, event: &Ack, flight: Span, size: i64) -> Update {
        let ack = flight.start;
        let mut update = Update::default();
        self.newly_sacked.clear();
        let known = self.fack.max(ack);
        if ack > self.snd_una {
            update.news = ack - self.snd_una;
            update.news -= self.advance(ack);
        }
        let blocks = event.sacks.blocks();
        if blocks.is_empty() {
            return update;
        }
        let is_valid = self.check_blocks(event, flight);
        let last_blocks = std::mem::replace(&mut self.last_blocks, blocks.into());
        if !is_valid || !self.has_sack() {
            // Once all blocks are ignored, the ACK is judged by the rules for a peer without SACK.
            update.is_outdated = self.has_sack();
            return update;
        }
        update.dsack = event.dsack().map(|block| locate(ack, block));
        let held = event.held();
        // Most blocks repeat the last ACK's.
        let is_changed = |block: &&SeqRange| !last_blocks.contains(block);
        for &block in held.iter().filter(is_changed) {
            let block = locate(ack, block);
            let above = block.start.max(self.snd_una).to(block.end);
            self.sacked.insert(above, |new| self.newly_sacked.push(new));
            self.fack = self.fack.max(block.end);
        }
        let newly_held: i64 = self.newly_sacked.iter().map(|new| new.len()).sum();
        update.news += newly_held;
        if update.news == 0 {
            let newest = held.first().filter(is_changed).map(|&it| locate(ack, it));
            update.is_outdated = newest.is_some_and(|it| self.holds(it.start.to(it.end + 1)));
            return update;
        }
        // A receiver lists all the blocks that fit (RFC 2018, section 4), unless a D-SACK takes room.
        if blocks.len() < self.sacked.ranges.len() && update.dsack.is_none() {
            self.max_blocks = blocks.len();
        }
        let size = if size == 0 { ETHERNET_MSS } else { size };
        let may_omit_blocks = newly_held >= SEGMENTS_PER_BLOCK * size * blocks.len() as i64;
        if blocks.len() >= self.max_blocks && may_omit_blocks {
            self.note_unlisted(held, ack, known, size);
        }
        update
    }

    /// Tells whether all of an ACK's blocks are valid, and adjusts the trust in the receiver's.
    fn check_blocks(&mut self, event: &Ack, flight: Span) -> bool {
        let mut held = event.held().iter().map(|&it| locate(flight.start, it));
        let dsack = event.dsack();
        let is_valid = dsack.is_none_or(|block| self.is_valid_dsack(block, flight))
            && held.clone().all(|it| is_valid_block(it, flight));
        // The source may have missed the handshake.
        self.sack_agreed = true;
        self.last_dsack = dsack;
        if !is_valid {
            self.on_invalid_block();
        } else if held.all(|block| block.end <= flight.end + FIN) {
            // Blocks beyond `snd_nxt` are used, but earn no trust. Trust is capped, so that a long
            // history excuses no more than two invalid ACKs in a row.
            self.distrust = (self.distrust - 1).max(-2 * INVALID_WEIGHT);
        }
        is_valid
    }

    /// An ACK lists the blocks that changed last (RFC 2018, section 4). If they fill the option,
    /// there may be more between what was `known` and the lowest of them, whose ACKs were lost or
    /// never sent. Where data came out of order, there may be more up to the highest.
    fn note_unlisted(&mut self, held: &[SeqRange], ack: Offset, known: Offset, size: i64) {
        let blocks = held.iter().map(|&block| locate(ack, block));
        let starts = blocks.filter(|it| it.end >= known).map(|it| it.start);
        let is_in_order = starts.clone().is_sorted_by(|newer, older| newer > older);
        let limit = if is_in_order {
            Offset::min
        } else {
            Offset::max
        };
        if let Some(start) = starts.reduce(limit) {
            // The segment just below a block is a hole for sure.
            self.unlisted.insert(known.to(start - size), |_| ());
        }
    }

    /// A D-SACK lies wholly below the cumulative ACK, or in a block above it (RFC 2883, section 4).
    /// It tells of one arrival, so it does not grow from one ACK to the next as a block does.
    fn is_valid_dsack(&self, block: SeqRange, flight: Span) -> bool {
        let grows = |last: SeqRange| last.start == block.start && last.end.before(block.end);
        let bytes = locate(flight.start, block);
        let oldest = flight.start - MAX_DSACK_AGE - flight.len().max(0);
        let is_old = !bytes.is_empty() && oldest <= bytes.start && bytes.end <= flight.start;
        is_old && !self.last_dsack.is_some_and(grows) || is_valid_block(bytes, flight)
    }
}

fn locate(near: Offset, block: SeqRange) -> Span {
    near.locate(block.start).span(block.len())
}

/// A block lies above the cumulative ACK, and within the data sent. Linux ignores any other
/// (`tcp_is_sackblock_valid`), but checks only once the send that drew the ACK has returned. So a
/// block may lie a whole batch beyond the `snd_nxt` that came with it.
fn is_valid_block(block: Span, flight: Span) -> bool {
    !block.is_empty() && block.start >= flight.start && block.end <= flight.end + MAX_BATCH_BYTES
}
