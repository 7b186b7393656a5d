//! Away from the sender: picks the packets that bear on loss before the capture, by the rule that
//! the TC program follows for inbound data.

use bytemuck::Zeroable;
use least_ebpf::inflow::{Inflow, Packet};

use super::segment::{PSH, Segment};
use crate::event::{Arrival, Nanos, Seq, SeqRange};
use crate::source::options::Options;

/// No stack's retransmission timer runs for less, in milliseconds.
const MIN_RTO: u16 = 190;
/// Without a handshake, a hole that is filled sooner than this is taken for reordering.
const ASSUMED_RTT: Nanos = 3_000_000;

/// What is known of the stream when a packet comes.
pub(super) struct Context {
    /// The segments that the packet stands for, and the size of a full one.
    pub(super) segments: u32,
    pub(super) full_size: u32,
    /// The window that the receiver last offered.
    pub(super) window: u32,
    pub(super) has_hole: bool,
}

pub(super) struct Upstream {
    inflow: Inflow,
    /// The round trip of the whole path, if the handshake has shown it.
    pub(super) rtt: Option<Nanos>,
    is_troubled: bool,
}

impl Default for Upstream {
    fn default() -> Self {
        Self {
            inflow: Inflow {
                pause: MIN_RTO,
                ..Inflow::zeroed()
            },
            rtt: None,
            is_troubled: false,
        }
    }
}

impl Upstream {
    /// Goes on from `seq`, with no claim about what came before.
    pub(super) fn resume(&mut self, seq: Seq) {
        (self.inflow.next_seq, self.inflow.has_begun) = (seq.0, 0);
    }

    pub(super) fn take(&mut self, segment: &Segment, context: &Context) -> Option<Arrival> {
        // Not every stack sets PSH, but only the end of a write is short.
        let is_short = !segment.len.is_multiple_of(context.full_size);
        let packet = Packet {
            seq: segment.seq.0,
            len: segment.len,
            ack: segment.ack.0,
            tick: (segment.time / 1_000_000) as u32,
            ip_id: segment.ip_id.unwrap_or(0),
            segments: context.segments.max(1) as u16,
            has_id: segment.ip_id.is_some().into(),
            flags: segment.flags | if is_short { PSH } else { 0 },
            window: segment.window,
        };
        let before = self.inflow;
        if self.inflow.take_expected(&packet) {
            return None;
        }
        let departure = self.inflow.take_unexpected(&packet);
        let is_one_way = packet.ack == before.last_ack;
        let is_wanted = departure.is_out_of_order
            || match departure.is_numbered {
                true if departure.id_step > 0 => {
                    packet.len != 0 || context.has_hole || is_one_way && self.is_troubled
                }
                true => departure.id_step < 0 && self.is_troubled,
                false => departure.follows_pause,
            };
        if !is_wanted {
            return None;
        }
        self.is_troubled = true;
        let pause = (packet.tick.wrapping_sub(before.last_data) as i32).max(0) as u32;
        // Small stacks resend a stored packet, number and all. No original comes that late.
        let is_stored = departure.id_step < 0 && packet.len != 0 && pause > MIN_RTO.into();
        let mut arrival = Arrival::default();
        arrival.range = SeqRange {
            start: segment.seq,
            end: segment.seq + segment.len,
        };
        (arrival.segments, arrival.expected) = (packet.segments.into(), Seq(before.next_seq));
        arrival.ip_id = segment.ip_id.filter(|_| departure.is_numbered);
        arrival.id_step = if is_stored { 0 } else { departure.id_step };
        arrival.tsval = Options::parse(segment.options)
            .timestamps
            .map(|stamps| stamps.value);
        arrival.pause_us = if before.last_data == 0 {
            0
        } else {
            pause.saturating_mul(1000)
        };
        (arrival.is_amid, arrival.is_one_way) = (before.is_amid != 0, is_one_way);
        arrival.rtt_min_us = (self.rtt.unwrap_or(ASSUMED_RTT) / 1000).min(u32::MAX.into()) as u32;
        (arrival.segment_size, arrival.window) = (context.full_size, context.window);
        Some(arrival)
    }
}
