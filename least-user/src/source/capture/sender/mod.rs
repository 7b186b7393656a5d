//! One direction's sending socket, rebuilt from its packets and the ACKs for them.
//!
//! The estimators want what the kernel's hooks give: retransmissions with their trigger, ACKs with
//! `snd_nxt`, and counters. This file holds the state and the sequence space, [`data`] takes the
//! sender's packets, [`acks`] the receiver's, and [`totals`] gives the counters at the end.

mod acks;
mod data;
mod totals;

use std::ops::Range;

use least_core::units::Offset;

use super::flight::Flight;
use super::holes::{Holes, Stamp};
use super::limited_transmit::LimitedTransmit;
use super::recovery::Recovery;
use super::selector::Selector;
use super::sizing::Sizing;
use super::upstream::Upstream;
use super::vantage::Vantage;
use super::window::Window;
use crate::event::Seq;

/// A sequence number further than this from the stream is taken for another connection's.
const MAX_JUMP: u32 = 1 << 28;
/// The same limit for a packet from another VLAN or tunnel, where another connection is likely.
const NEAR: i64 = 1 << 18;

#[derive(Default)]
pub(super) struct Sender {
    /// Whether SACK was agreed, if that is known.
    pub(super) sack: Option<bool>,
    pub(super) vantage: Vantage,
    pub(super) upstream: Upstream,
    pub(super) window: Window,
    pub(super) sizing: Sizing,
    pub(super) flight: Flight,
    pub(super) holes: Holes,
    recovery: Recovery,
    selector: Selector,
    limited_transmit: LimitedTransmit,
    /// A SYN or data has fixed `start`, `una` and `nxt`.
    is_started: bool,
    pub(super) has_data: bool,
    /// Where the capture takes up the stream.
    start: Offset,
    una: Offset,
    /// One past the highest byte of data. A FIN does not count.
    nxt: Offset,
    /// The end of the highest SACK block for data that the capture has shown.
    sacked: Offset,
    /// The end of the highest SACK block inside the window. The capture may have missed that data.
    highest_block: Option<Offset>,
    /// Data was first sent after a SACK block had covered it, so a middlebox has shifted the blocks.
    are_blocks_shifted: bool,
    has_fin: bool,
    /// Data on a SYN that the SYN-ACK left unacknowledged, and that is yet to be resent.
    declined: Range<Offset>,
    /// A hole was filled since the last ACK.
    is_ack_due: bool,
    /// An original has come late. A receiver may discard such a segment (RFC 7323, section 5.3).
    has_late_originals: bool,
    /// The last byte sent only probed a closed window.
    is_probing: bool,
    /// All that was seen is one byte, with no handshake, which may have been a keep-alive.
    is_lone_byte: bool,
    /// ICMP has told of a smaller MTU: the MSS that fits, until the next retransmission.
    fitting_mss: Option<u32>,
    /// The lowest MSS that ICMP has told of. The rest of a flight draws the same message again.
    lowest_mss: Option<u32>,
    /// The highest ACK, and its window field.
    highest_ack: Option<(Seq, u16)>,
    /// The duplicate ACKs since `una` last advanced.
    duplicate_acks: u32,
    segments_sent: u64,
    segments_resent: u64,
    control_retransmits: u64,
}

impl Sender {
    fn is_far(&self, seq: Seq) -> bool {
        seq.since(self.nxt.seq()).unsigned_abs() > MAX_JUMP
    }

    /// Whether data at `seq` cannot be of this stream.
    pub(super) fn is_foreign(&self, seq: Seq) -> bool {
        self.is_started && (self.is_far(seq) || self.has_fin && self.nxt.locate(seq) > self.nxt + 1)
    }

    /// Whether `seq` is known to lie well outside the data in flight.
    pub(super) fn is_distant(&self, seq: Seq) -> bool {
        if self.is_started {
            return !(self.una - NEAR..self.nxt + NEAR).contains(&self.nxt.locate(seq));
        }
        // With only ACKs to go by, a whole window may be in flight.
        let is_near = |ack| (-NEAR..64 * NEAR).contains(&i64::from(seq.since(ack)));
        self.highest_ack.is_some_and(|(ack, _)| !is_near(ack))
    }

    /// Whether the stream, as far as it was seen, began with a SYN numbered `seq`.
    pub(super) fn began_after(&self, seq: Seq) -> bool {
        let start = self.is_started.then_some(self.start.seq());
        start.or(self.highest_ack.map(|(ack, _)| ack)) == Some(seq + 1)
    }

    pub(super) fn has_acks(&self) -> bool {
        self.highest_ack.is_some()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.has_fin && (self.una >= self.nxt || !self.has_acks())
    }

    /// Whether the ACKs show that the receiver lacks data.
    fn has_hole(&self) -> bool {
        self.duplicate_acks > 0 || self.sacked > self.una
    }

    /// One past the highest byte sent, which may be one that only a SACK block has shown.
    fn highest_sent(&self) -> Offset {
        match self.highest_block {
            Some(end) if !self.are_blocks_shifted && !self.has_fin => end.max(self.nxt),
            _ => self.nxt,
        }
    }

    /// Has the stream begin at `seq`.
    pub(super) fn start_at(&mut self, seq: Seq) {
        self.is_started = true;
        self.start = Offset(seq.0.into());
        self.highest_ack
            .take_if(|(ack, _)| ack.since(seq).unsigned_abs() > MAX_JUMP);
        let acked = self.highest_ack.map_or(seq, |(ack, _)| ack);
        self.una = self.start.locate(acked);
        self.nxt = self.start.max(self.una);
        self.sacked = Offset(i64::MIN);
        self.upstream.resume(self.nxt.seq());
    }

    /// Counts the data up to `offset` as sent, though the capture has not shown it.
    fn skip_to(&mut self, offset: Offset, successor: Option<Stamp>) {
        if offset > self.nxt {
            let segments = ((offset - self.nxt) as u32).div_ceil(self.sizing.full());
            self.segments_sent += u64::from(segments);
            self.holes.open(self.nxt..offset, successor);
            (self.flight).push(self.nxt..offset, segments, None, self.has_acks());
            self.nxt = offset;
        }
    }
}
