//! One end's part in the handshake.

use std::time::Duration;

use least_core::units::Time;

use super::segment::{ACK, Segment};
use crate::event::Seq;
use crate::source::options::Options;

/// An end's SYN or SYN-ACK.
#[derive(Clone, Copy)]
pub(super) struct Syn {
    pub(super) seq: Seq,
    /// A server with SYN cookies answers a repeated SYN with another number (RFC 4987, section 3.6).
    pub(super) other_seq: Option<Seq>,
    /// What a SYN-ACK acknowledges.
    pub(super) ack: Option<Seq>,
    /// The length of its data (TCP Fast Open, RFC 7413).
    len: u32,
    /// When it was first sent, and how often it was retransmitted.
    pub(super) time: Time,
    pub(super) repeats: u32,
    /// How long the answer took, as seen from the capture point.
    pub(super) answered_in: Option<Duration>,
    pub(super) mss: Option<u16>,
    pub(super) window_scale: Option<u8>,
    pub(super) sack: bool,
    pub(super) is_cut: bool,
}

impl Syn {
    /// `before` is the same end's previous SYN.
    pub(super) fn new(segment: &Segment, before: Option<Self>) -> Self {
        let options = Options::parse(segment.options);
        let seq = before.map_or(segment.seq, |before| before.seq);
        let other_seq = (segment.seq != seq).then_some(segment.seq);
        Self {
            seq,
            other_seq: other_seq.or(before.and_then(|it| it.other_seq)),
            ack: segment.has(ACK).then_some(segment.ack),
            len: segment.len.max(before.map_or(0, |before| before.len)),
            time: before.map_or(segment.time, |before| before.time),
            repeats: before.map_or(0, |before| before.repeats.saturating_add(1)),
            answered_in: before.and_then(|before| before.answered_in),
            mss: options.mss,
            window_scale: options.window_scale,
            sack: options.sack_permitted,
            is_cut: segment.is_cut,
        }
    }

    /// Whether `ack` acknowledges this SYN, with or without its data.
    pub(super) fn is_answered_by(&self, ack: Seq) -> bool {
        ack == self.seq + 1 || ack == self.seq + 1 + self.len
    }

    /// Whether `segment` repeats this SYN, or is another SYN-ACK that answers the same SYN.
    pub(super) fn is_like(&self, segment: &Segment) -> bool {
        self.seq == segment.seq || segment.has(ACK) && self.ack == Some(segment.ack)
    }
}
