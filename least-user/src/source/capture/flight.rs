//! The packets that await an ACK, and the round trips that they give by Karn's rule.

use std::collections::VecDeque;
use std::ops::Range;

use crate::event::Nanos;

/// Further packets are merged into the last, and not timed.
const MAX_PACKETS: usize = 1 << 14;
/// The same before any ACK, since the capture may hold none.
const MAX_UNHEARD: usize = 64;
const MAX_RTT: Nanos = 600_000_000_000;

struct Packet {
    bytes: Range<i64>,
    /// Absent once an ACK for it would be ambiguous.
    sent: Option<Nanos>,
    segments: u32,
}

#[derive(Default)]
pub(super) struct Flight {
    packets: VecDeque<Packet>,
    segments: u64,
    pub(super) rtt_min: Option<Nanos>,
    /// 0 until the first sample.
    pub(super) srtt: Nanos,
}

impl Flight {
    pub(super) fn push(
        &mut self,
        bytes: Range<i64>,
        segments: u32,
        sent: Option<Nanos>,
        is_heard: bool,
    ) {
        let is_full = self.packets.len() >= if is_heard { MAX_PACKETS } else { MAX_UNHEARD };
        match self.packets.back_mut() {
            Some(last) if is_full => {
                let segments = segments.min(u32::MAX - last.segments);
                (last.bytes.end, last.sent) = (bytes.end, None);
                last.segments += segments;
                self.segments += u64::from(segments);
            }
            _ => {
                self.segments += u64::from(segments);
                self.packets.push_back(Packet {
                    bytes,
                    sent,
                    segments,
                });
            }
        }
    }

    fn index(&self, offset: i64) -> usize {
        self.packets
            .partition_point(|packet| packet.bytes.end <= offset)
    }

    pub(super) fn on_resend(&mut self, bytes: &Range<i64>) {
        let later = self.packets.range_mut(self.index(bytes.start)..);
        for packet in later.take_while(|packet| packet.bytes.start < bytes.end) {
            packet.sent = None;
        }
    }

    /// Takes a cumulative ACK that moved on. One that closes a hole times nothing.
    pub(super) fn on_ack(&mut self, now: Nanos, ack: i64, mut is_ambiguous: bool) {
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
            self.sample(now.saturating_sub(sent));
        }
        if self.packets.is_empty() {
            self.packets.shrink_to(64);
        }
    }

    /// Takes a SACK that reaches further than any before.
    pub(super) fn on_sack(&mut self, now: Nanos, end: i64) {
        let packet = self.packets.get(self.index(end - 1));
        let packet = packet.filter(|packet| packet.bytes.start < end);
        if let Some(sent) = packet.and_then(|packet| packet.sent) {
            self.sample(now.saturating_sub(sent));
        }
    }

    pub(super) fn sample(&mut self, rtt: Nanos) {
        // The clock was too coarse, or it was set.
        if rtt == 0 || rtt > MAX_RTT {
            return;
        }
        self.rtt_min = Some(self.rtt_min.map_or(rtt, |least| least.min(rtt)));
        self.srtt = match self.srtt {
            0 => rtt,
            srtt => (7 * srtt + rtt) / 8,
        };
    }

    /// The segments from `una` on, taking those that the capture did not show to be of `size`.
    pub(super) fn outstanding(&self, una: i64, size: u32) -> u32 {
        let acked = self
            .packets
            .front()
            .map_or(0, |first| una - first.bytes.start);
        (self.segments as i64 - acked / i64::from(size)).clamp(1, u32::MAX.into()) as u32
    }
}
