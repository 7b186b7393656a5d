//! What the receiving end observes of the peer's data.

use crate::seq::{Seq, SeqRange};

/// A packet, or a GRO batch, that left a hole, came from below the highest sequence number, broke
/// the sequence of IP IDs, ended a pause or is unordered. A source leaves out all other packets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Arrival {
    /// Its payload, which may be empty.
    pub range: SeqRange,
    /// The packets that it stands for.
    pub segments: u32,
    /// One past the highest sequence number before it.
    pub expected: Seq,
    /// Its IP ID, if the peer's IP IDs are sequential.
    pub ip_id: Option<u16>,
    /// How many IP IDs were skipped before it; negative if the packet was overtaken. Without
    /// `ip_id` this is the mere difference, which counts no packets.
    pub id_step: i16,
    /// The timestamp option's value.
    pub tsval: Option<u32>,
    /// The time since data last came, in microseconds.
    pub pause_us: u32,
    /// The data before the pause did not end a write, so the peer had more to send.
    pub is_amid: bool,
    /// The peer had nothing to acknowledge since its last packet, and so no cause for a pure ACK.
    pub is_one_way: bool,
    /// The shortest round trip so far, in microseconds; 0 if unknown.
    pub rtt_min_us: u32,
    /// The size of the peer's full segments.
    pub segment_size: u32,
    /// The window offered to the peer, in bytes.
    pub window: u32,
    /// The next byte that the socket expected when the packet came.
    pub rcv_nxt: Option<Seq>,
    /// The packets that had come from the peer by that time, pure ACKs included.
    pub packets: Option<u32>,
    /// The segments that the socket had received beyond a hole by that time (`rcv_ooopack`).
    pub out_of_order: Option<u32>,
    /// The peer has shown that its IP ID counter is this connection's own.
    pub has_own_ids: bool,
    /// The source could not move `expected` past this packet, since another CPU held the lock or
    /// the connection had closed. So a later arrival may show a hole where this packet belongs.
    pub is_unordered: bool,
}

/// The best evidence that a peer's packets offer of inbound loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum InboundMethod {
    /// How long a hole stays open.
    #[default]
    Timing,
    /// The timestamp of the segment that fills a hole.
    Timestamps,
    /// The IPv4 identifications that never arrive.
    IpId,
}

impl InboundMethod {
    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::Timing => "timing",
            Self::Timestamps => "timestamps",
            Self::IpId => "ip_id",
        }
    }
}
