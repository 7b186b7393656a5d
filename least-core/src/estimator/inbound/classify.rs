//! Says what an arrival is, in offsets that never wrap, and keeps what the receiving socket has told.

use std::time::Duration;

use least_ebpf::timers::{MIN_RTO_US, late_packet_wait};

use crate::event::{Arrival, InboundMethod, Seq, Status};
use crate::units::{Offset, Span, Time, micros};

/// How long a late packet is waited for before a verdict is final.
pub(super) const RETENTION: Duration = Duration::from_secs(2);
pub(super) const MIN_RTO: Duration = Duration::from_micros(MIN_RTO_US as u64);

/// An arrival, set against those before it.
pub(super) struct Classified {
    pub(super) event: Arrival,
    pub(super) time: Time,
    pub(super) payload: Span,
    /// The bytes that were passed over.
    pub(super) hole: Span,
    /// The payload below the highest byte seen before, which fills a hole, or is a duplicate.
    pub(super) old: Span,
    /// The payload of each packet in the batch, and that of a full segment.
    pub(super) size: i64,
    pub(super) full_size: i64,
    /// The shortest round trip; 0 if unknown.
    pub(super) rtt: Duration,
    /// The time since data last came.
    pub(super) pause: Duration,
}

impl Classified {
    /// Whether the source has now moved past `other`, both in sequence number and in IP ID.
    pub(super) fn is_past(&self, other: &Classified) -> bool {
        let ids = self.event.ip_id.zip(other.event.ip_id);
        let has_later_id = ids.is_none_or(|(own, other)| own.wrapping_sub(other) as i16 > 0);
        has_later_id && self.hole.end >= other.payload.end
    }

    /// How often a timer that doubles can have fired in the pause (RFC 6298, section 5.5); 1 or more.
    pub(super) fn timeouts(&self) -> u64 {
        let least_timeouts = self.pause.as_nanos() / MIN_RTO.as_nanos();
        1 + u64::from(least_timeouts.max(1).ilog2())
    }

    pub(super) fn is_in_order(&self) -> bool {
        self.hole.is_empty() && self.old.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Stream {
    /// One past the highest byte before the last arrival.
    top: Option<Offset>,
    /// The largest segment so far.
    pub(super) full_size: i64,
    rtt: Duration,
    pub(super) now: Time,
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
    pub(super) fn classify(&mut self, time: Time, event: &Arrival) -> Classified {
        /// A source may go back by this much, when it has had to ask the socket.
        const MAX_LAG: i64 = 1 << 24;
        let old_top = self.top.unwrap_or(Offset(event.expected.0.into()));
        let top = old_top.locate_ahead(event.expected, MAX_LAG);
        self.top = Some(top);
        self.now = self.now.max(time);
        self.packets = self.packets.max(event.packets.map(u64::from));
        self.has_own_ids |= event.has_own_ids;
        self.socket_had_no_hole &= event.is_unordered;
        if event.rtt_min_us > 0 {
            self.rtt = micros(event.rtt_min_us);
        }
        let start = self.offset(event.range.start);
        let end = start + i64::from(event.range.len());
        let size = i64::from(event.range.len().div_ceil(event.segments.max(1)));
        self.full_size = self.full_size.max(size).max(event.segment_size.into());
        // A pure ACK that lies one beyond shows a lost FIN, which is no data.
        let follows_fin = event.range.is_empty() && start == top + 1;
        let has_hole = start > top && !event.is_unordered && !follows_fin;
        Classified {
            event: *event,
            time: self.now,
            payload: start.to(end),
            hole: top.to(if has_hole { start } else { top }),
            old: start.min(top).to(end.min(top)),
            size: size.max(1),
            full_size: self.full_size.max(1),
            rtt: self.rtt,
            pause: micros(event.pause_us),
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
    pub(super) fn offset(&self, seq: Seq) -> Offset {
        self.top.unwrap_or(Offset(seq.0.into())).locate(seq)
    }

    /// Whether what went missing at `then` would have come by now if it were only late. This is
    /// how long a source watches a connection that has closed.
    pub(super) fn is_overdue(&self, then: Time) -> bool {
        self.now.since(then) >= Duration::from_nanos(late_packet_wait(self.rtt.as_micros() as u32))
    }
}
