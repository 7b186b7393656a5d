//! The packets that await an ACK, and the round trips that they give by Karn's rule.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use least_core::units::{Offset, Time};

/// The most packets that are kept. Further ones are merged into the last, and are not timed.
const MAX_PACKETS: usize = 1 << 14;
/// The same limit until the first ACK, since the capture may hold no ACKs at all.
const MAX_WITHOUT_ACKS: usize = 64;
/// A longer round trip, ten minutes, means that the clock was set.
const MAX_RTT_NS: u64 = 600_000_000_000;

struct Packet {
    bytes: Range<Offset>,
    /// `None` once an ACK for the packet would be ambiguous.
    sent: Option<Time>,
    segments: u32,
}

#[derive(Default)]
pub(super) struct Flight {
    packets: VecDeque<Packet>,
    segments: u64,
    /// These are updated by every ACK, for which `Duration`'s division would be slow.
    rtt_min_ns: Option<u64>,
    srtt_ns: u64,
}

impl Flight {
    pub(super) fn rtt_min(&self) -> Option<Duration> {
        self.rtt_min_ns.map(Duration::from_nanos)
    }

    /// The smoothed round trip; zero until the first sample.
    pub(super) fn srtt(&self) -> Duration {
        Duration::from_nanos(self.srtt_ns)
    }

    pub(super) fn push(
        &mut self,
        bytes: Range<Offset>,
        mut segments: u32,
        sent: Option<Time>,
        has_acks: bool,
    ) {
        let count = self.packets.len();
        let is_full = count >= MAX_PACKETS || !has_acks && count >= MAX_WITHOUT_ACKS;
        if is_full && let Some(last) = self.packets.back_mut() {
            segments = segments.min(u32::MAX - last.segments);
            last.segments += segments;
            last.bytes.end = bytes.end;
            last.sent = None;
        } else {
            self.packets.push_back(Packet {
                bytes,
                sent,
                segments,
            });
        }
        self.segments += u64::from(segments);
    }

    fn index(&self, offset: Offset) -> usize {
        self.packets
            .partition_point(|packet| packet.bytes.end <= offset)
    }

    pub(super) fn on_retransmit(&mut self, bytes: &Range<Offset>) {
        let later = self.packets.range_mut(self.index(bytes.start)..);
        for packet in later.take_while(|packet| packet.bytes.start < bytes.end) {
            packet.sent = None;
        }
    }

    /// Takes a cumulative ACK that advanced. An ACK that closes a hole `is_ambiguous`, and is not timed.
    pub(super) fn on_ack(&mut self, now: Time, ack: Offset, mut is_ambiguous: bool) {
        let mut newest = None;
        while let Some(packet) = self.packets.front().filter(|first| first.bytes.start < ack) {
            is_ambiguous |= packet.sent.is_none();
            newest = packet.sent;
            if packet.bytes.end > ack {
                break;
            }
            self.segments -= u64::from(packet.segments);
            self.packets.pop_front();
        }
        if let Some(sent) = newest.filter(|_| !is_ambiguous) {
            self.sample(sent, now);
        }
        if self.packets.is_empty() {
            self.packets.shrink_to(64);
        }
    }

    /// Takes a SACK that reaches further than any before.
    pub(super) fn on_sack(&mut self, now: Time, end: Offset) {
        let packet = self.packets.get(self.index(end - 1));
        let packet = packet.filter(|packet| packet.bytes.start < end);
        if let Some(sent) = packet.and_then(|packet| packet.sent) {
            self.sample(sent, now);
        }
    }

    pub(super) fn sample(&mut self, sent: Time, acked: Time) {
        let rtt = acked.0.saturating_sub(sent.0);
        // A round trip of 0 means that the clock is too coarse.
        if rtt == 0 || rtt > MAX_RTT_NS {
            return;
        }
        self.rtt_min_ns = Some(self.rtt_min_ns.map_or(rtt, |least| least.min(rtt)));
        self.srtt_ns = match self.srtt_ns {
            0 => rtt,
            srtt => (7 * srtt + rtt) / 8,
        };
    }

    /// The segments from `una` on. A packet that is partly acknowledged is cut into `size` bytes each.
    pub(super) fn outstanding(&self, una: Offset, size: u32) -> u32 {
        let first = self.packets.front();
        let acked = first.map_or(0, |first| una - first.bytes.start);
        (self.segments as i64 - acked / i64::from(size)).clamp(1, u32::MAX.into()) as u32
    }
}
