//! Says what an arrival is, in offsets that never wrap, and keeps what the receiving socket has told.

use std::ops::Range;

use least_ebpf::timers::late_packet_wait;

use crate::event::{Arrival, InboundMethod, Nanos, Seq, Status};

/// An arrival, set against those before it.
pub(super) struct Classified {
    pub(super) event: Arrival,
    pub(super) time: Nanos,
    /// Its payload.
    pub(super) bytes: Range<i64>,
    /// What it passed over.
    pub(super) hole: Range<i64>,
    /// Its payload below the highest byte seen before: it fills a hole, or is a duplicate.
    pub(super) old: Range<i64>,
    /// The payload of each of its packets, and of a full one.
    pub(super) size: i64,
    pub(super) full_size: i64,
    /// The shortest round trip; 0 if unknown.
    pub(super) rtt: Nanos,
    pub(super) pause: Nanos,
}

impl Classified {
    /// Whether the source has now moved past `other`, both in sequence number and in IP ID.
    pub(super) fn is_past(&self, other: &Classified) -> bool {
        let ids = self.event.ip_id.zip(other.event.ip_id);
        let has_later_id = ids.is_none_or(|(own, other)| own.wrapping_sub(other) as i16 > 0);
        has_later_id && self.hole.end >= other.bytes.end
    }

    pub(super) fn is_in_order(&self) -> bool {
        self.hole.is_empty() && self.old.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Stream {
    /// One past the highest byte before the last arrival.
    top: Option<i64>,
    /// The largest segment so far.
    pub(super) full_size: i64,
    rtt: Nanos,
    pub(super) now: Nanos,
    /// The packets that have come from the peer, pure ACKs included; `None` if the source cannot say.
    pub(super) packets: Option<u64>,
    /// The source has seen that the peer's IP ID counter is this connection's own.
    pub(super) has_own_ids: bool,
    /// The peer's other connections have shown that too, which is surer.
    pub(super) has_separate_ids: bool,
    /// The source has stopped taking the IP IDs to be sequential.
    pub(super) has_irregular_ids: bool,
    /// The socket has said, since the last arrival, that it never received data beyond a hole.
    pub(super) socket_had_no_hole: bool,
    /// The source has missed packets that did arrive.
    pub(super) has_source_gaps: bool,
    /// Nothing more will arrive.
    pub(super) has_ended: bool,
}

impl Stream {
    pub(super) fn classify(&mut self, time: Nanos, event: &Arrival) -> Classified {
        /// A source may go back by this much, when it has had to ask the socket.
        const MAX_LAG: u32 = 1 << 24;
        let old_top = self.top.unwrap_or(event.expected.0.into());
        let step = event.expected.0.wrapping_sub(old_top as u32);
        let top = if step.wrapping_neg() <= MAX_LAG {
            self.offset(event.expected)
        } else {
            old_top + i64::from(step)
        };
        self.top = Some(top);
        self.now = self.now.max(time);
        self.packets = self.packets.max(event.packets.map(u64::from));
        self.has_own_ids |= event.has_own_ids;
        self.socket_had_no_hole &= event.is_unordered;
        if event.rtt_min_us > 0 {
            self.rtt = Nanos::from(event.rtt_min_us) * 1000;
        }
        let start = self.offset(event.range.start);
        let end = start + i64::from(event.range.len());
        let size = i64::from(event.range.len().div_ceil(event.segments.max(1)));
        self.full_size = self.full_size.max(size).max(event.segment_size.into());
        // A pure ACK that lies one beyond shows a lost FIN, which is no data.
        let follows_fin = event.range.is_empty() && start == top + 1;
        let hole_end = if event.is_unordered || follows_fin {
            top
        } else {
            start
        };
        Classified {
            event: *event,
            time: self.now,
            bytes: start..end,
            hole: top..hole_end.max(top),
            old: start.min(top)..end.min(top),
            size: size.max(1),
            full_size: self.full_size.max(1),
            rtt: self.rtt,
            pause: Nanos::from(event.pause_us) * 1000,
        }
    }

    pub(super) fn on_status(&mut self, status: &Status) {
        self.packets = self.packets.max(status.packets_received.map(u64::from));
        self.has_own_ids |= status.has_separate_ids;
        if status.packets_received.is_some() {
            self.has_irregular_ids = status.inbound_method != InboundMethod::IpId;
        }
        self.has_separate_ids |= status.has_separate_ids;
        self.socket_had_no_hole = status.out_of_order == Some(0);
    }

    /// The offset of a sequence number near the last arrival.
    pub(super) fn offset(&self, seq: Seq) -> i64 {
        let top = self.top.unwrap_or(seq.0.into());
        top + i64::from(seq.since(Seq(top as u32)))
    }

    /// Whether what went missing at `then` would have come by now if it were only late. This is
    /// how long a source watches a connection that has closed.
    pub(super) fn is_overdue(&self, then: Nanos) -> bool {
        self.now.saturating_sub(then) >= late_packet_wait((self.rtt / 1000) as u32)
    }
}
