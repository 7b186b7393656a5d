//! Away from the sender: picks the packets that bear on loss before the capture, by the rule that
//! the TC program follows for inbound data.

use std::time::Duration;

use bytemuck::Zeroable;
use least_ebpf::inflow::{Inflow, Next, Packet, Receiver};
use least_ebpf::timers::MIN_RTO_US;

use super::segment::{PSH, Segment};
use crate::event::{Arrival, InboundMethod, Seq, SeqRange, Status};

/// A capture's ticks are milliseconds.
const RTO_TICKS: u16 = (MIN_RTO_US / 1000) as u16;
/// Without a handshake, a hole that is filled sooner than this is taken for reordering.
const ASSUMED_RTT: Duration = Duration::from_millis(3);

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
    next: Next,
    /// The round trip of the whole path, if the handshake has shown it.
    pub(super) rtt: Option<Duration>,
    /// The packets taken, pure ACKs included.
    packets: u32,
    has_reported: bool,
}

impl Default for Upstream {
    fn default() -> Self {
        Self {
            inflow: Inflow {
                // A capture cannot tell the age of a timestamp echo, so it detects no tail loss probe.
                probe_ticks: RTO_TICKS,
                rto_ticks: RTO_TICKS,
                ..Inflow::zeroed()
            },
            next: Next::default(),
            rtt: None,
            packets: 0,
            has_reported: false,
        }
    }
}

impl Upstream {
    /// Goes on from `seq`, with no claim about what came before.
    pub(super) fn resume(&mut self, seq: Seq) {
        self.next.seq = seq.0;
        self.inflow.has_next_id = 0;
    }

    /// Adds to `status` what the packets without an `Arrival` have shown.
    pub(super) fn describe(&self, status: &mut Status) {
        if self.inflow.has_sequential_ids() {
            status.inbound_method = InboundMethod::IpId;
        }
        status.packets_received = Some(self.packets);
        status.possible_tails = self.inflow.possible_tails;
    }

    pub(super) fn take(&mut self, segment: &Segment, context: &Context) -> Option<Arrival> {
        // Not every stack sets PSH, but only the end of a write is short.
        let is_short = !segment.len.is_multiple_of(context.full_size);
        let packet = Packet {
            seq: segment.seq.0,
            len: segment.len,
            ack: segment.ack.0,
            tick: (segment.time.0 / 1_000_000) as u32,
            ip_id: segment.ip_id.unwrap_or(0),
            segments: context.segments.max(1) as u16,
            has_id: segment.ip_id.is_some().into(),
            flags: segment.flags | if is_short { PSH } else { 0 },
            window: segment.window,
        };
        if self.packets == 0 {
            self.inflow.last_data = packet.tick;
            self.inflow.last_ack = packet.ack;
        }
        self.packets = self.packets.saturating_add(packet.segments.into());
        let expected = Seq(self.next.seq);
        if self.inflow.take_expected(&mut self.next, &packet) {
            return None;
        }
        let receiver = Receiver {
            has_hole: context.has_hole,
            has_submitted: self.has_reported,
            ..Receiver::zeroed()
        };
        let surprise = (self.inflow).take_unexpected(&mut self.next, &packet, &receiver);
        if !surprise.is_wanted {
            return None;
        }
        self.has_reported = true;
        // Small stacks resend a stored packet with its old IP ID. No original comes an RTO late.
        let is_stored =
            surprise.id_step < 0 && packet.len != 0 && surprise.pause > RTO_TICKS.into();
        let mut arrival = Arrival::default();
        arrival.range = SeqRange::new(packet.seq, packet.seq.wrapping_add(packet.len));
        arrival.segments = packet.segments.into();
        arrival.expected = expected;
        arrival.ip_id = segment.ip_id.filter(|_| surprise.has_sequential_ids);
        arrival.id_step = if is_stored { 0 } else { surprise.id_step };
        arrival.tsval = segment.tsval();
        arrival.pause_us = surprise.pause.saturating_mul(1000);
        arrival.is_amid = surprise.is_mid_write;
        arrival.is_one_way = surprise.is_one_way;
        let rtt = self.rtt.unwrap_or(ASSUMED_RTT);
        arrival.rtt_min_us = u32::try_from(rtt.as_micros()).unwrap_or(u32::MAX);
        arrival.segment_size = context.full_size;
        arrival.window = context.window;
        arrival.packets = Some(self.packets);
        arrival.has_own_ids = self.inflow.has_own_ids();
        Some(arrival)
    }
}
