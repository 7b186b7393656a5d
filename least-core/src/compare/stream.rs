//! One direction of a connection, as it passed one point. `compare/mod.rs` defines the words.

use std::collections::VecDeque;
use std::time::Duration;

use super::marks::Marks;
use super::originals::Originals;
use super::sockets::Socket;
use super::spans::Spans;
use crate::event::{Seq, Warnings};
use crate::units::{Offset, Span, Time, segments};

/// The most holes that can still be filled. Beyond that, the oldest becomes a gap.
const MAX_HOLES: usize = 4096;
/// No window is larger (RFC 7323, section 2.3), so no packet lies further back.
pub(super) const MAX_WINDOW: i64 = 1 << 30;

/// A captured packet with data, which under TSO or GRO stands for several segments.
#[derive(Clone, Copy)]
pub struct Packet {
    /// By its own file's clock.
    pub time: Time,
    /// Of its first byte.
    pub seq: Seq,
    /// The length of its payload.
    pub len: u32,
    /// The payload of each of its segments, but for a shorter last one.
    pub segment_size: u32,
    /// The timestamp option's value.
    pub tsval: Option<u32>,
}

/// What is kept of one direction.
#[derive(Default)]
pub struct Stream {
    /// From the first byte that is known to have passed, to one past the highest.
    pub(super) bytes: Option<Span>,
    /// The highest ACK, if the file has any.
    pub(super) acked: Option<Offset>,
    /// The file has the stream's beginning, and its end.
    pub(super) has_start: bool,
    pub(super) has_end: bool,
    /// The segments that passed, repeats included, and the size of the largest.
    pub(super) segments: u64,
    pub(super) full_size: i64,
    /// Some packet stood for several segments.
    pub(super) has_batches: bool,
    pub(super) repeats: Spans,
    /// By how many segments a count of repeats may be off, since they had other bounds than the originals.
    pub(super) resegmented: u64,
    /// Data that was passed over and may yet come, in stream order.
    holes: VecDeque<Span>,
    pub(super) gaps: Spans,
    originals: Originals,
    pub(super) marks: Marks,
    /// The most bytes that were unacknowledged at once.
    pub(super) max_flight: i64,
    /// When its last SYN passed.
    pub(super) syn_time: Time,
    /// When data last passed, when the ACK last moved, and until when the file would show more.
    pub(super) last_data: Time,
    pub(super) last_advance: Time,
    pub(super) watched_until: Time,
    /// The least time from a packet to its ACK, and the packet that is being timed.
    pub(super) ack_delay: Option<Duration>,
    timed: Option<(Offset, Time)>,
    /// The TTL of its packets. A capture that has none of them leaves this unknown.
    pub ttl: Option<u8>,
    /// The source's doubts.
    pub warnings: Warnings,
    /// What a recording tells besides.
    pub(super) socket: Option<Box<Socket>>,
}

impl Stream {
    /// Takes the stream's SYN.
    pub fn on_syn(&mut self, time: Time, seq: Seq) {
        // A server with SYN cookies answers each SYN with another number (RFC 4987, section 3.6).
        if self.segments == 0 {
            self.bytes = None;
            self.acked = None;
            self.timed = Some((self.locate(seq + 1), time));
            self.last_advance = time;
            self.syn_time = time;
        }
        self.has_start |= self.bytes.is_some_and(|it| it.start.seq() == seq + 1);
    }

    /// Takes a packet with data.
    pub fn on_packet(&mut self, packet: Packet) {
        let bytes = self.locate(packet.seq).span(packet.len);
        let top = self.top();
        // A keep-alive may carry one old byte (RFC 9293, section 3.8.4).
        if packet.len == 1 && bytes.end == top && self.acked >= Some(top) {
            return;
        }
        let size = i64::from(packet.segment_size.max(1));
        self.segments += segments(bytes.len(), size);
        self.full_size = self.full_size.max(size);
        self.has_batches |= bytes.len() > size;
        self.marks.note(packet.tsval, bytes.start);
        if self.acked >= Some(top) {
            self.last_advance = packet.time;
        }
        self.last_data = packet.time;
        if bytes.start < top {
            self.timed = None;
            let old = bytes.start.to(bytes.end.min(top));
            self.resegmented += self.originals.mismatch(old, size);
            self.on_old_data(old, size);
        }
        if bytes.end > top {
            self.pass_over(bytes.start);
            self.originals
                .push(bytes.start.max(top).to(bytes.end), size);
            self.advance(bytes.end);
            self.timed.get_or_insert((bytes.end, packet.time));
        }
        // Without ACKs, how far the sender goes back shows how much it has in flight.
        let oldest = self.acked.unwrap_or(bytes.start);
        self.max_flight = self.max_flight.max(self.top() - oldest);
    }

    /// Takes the stream's FIN, which follows the byte before `seq`.
    pub fn on_fin(&mut self, seq: Seq) {
        let end = self.locate(seq);
        self.pass_over(end);
        self.has_end = true;
    }

    /// Takes note that a reset has ended the connection.
    pub fn on_reset(&mut self) {
        self.has_end = true;
    }

    /// Takes an ACK for the stream. What it covers has arrived, whether or not the file has that.
    pub fn on_ack(&mut self, time: Time, ack: Seq) {
        let ack = self.locate(ack);
        if ack - self.top() > MAX_WINDOW || Some(ack) <= self.acked {
            return;
        }
        // One more is for a FIN.
        if ack > self.top() + 1 {
            self.pass_over(ack);
        }
        self.acked = Some(ack);
        self.last_advance = time;
        self.originals.forget_below(ack);
        if let Some((_, sent)) = self.timed.take_if(|(end, _)| *end <= ack) {
            let delay = time.since(sent);
            self.ack_delay = Some(self.ack_delay.map_or(delay, |least| least.min(delay)));
        }
    }

    /// Whether data at `seq` cannot be of this stream, and so is of a later one between the same ports.
    pub fn is_foreign(&self, seq: Seq) -> bool {
        let distance = self.bytes.map_or(0, |it| it.end.locate(seq) - it.end);
        distance.abs() > MAX_WINDOW || self.has_end && distance > 1
    }

    /// Whether the file has its end, and the ACK for all before that if it has any ACK.
    pub fn is_finished(&self) -> bool {
        self.has_end && self.acked.is_none_or(|acked| acked >= self.top())
    }

    /// Whether any data has passed.
    pub fn has_data(&self) -> bool {
        self.segments > 0
    }

    /// Takes note that the file shows nothing more up to `time`.
    pub fn finish(&mut self, time: Time) {
        self.watched_until = time;
        while !self.holes.is_empty() {
            self.give_up_hole();
        }
        self.holes = VecDeque::new();
        self.originals = Originals::default();
    }

    /// The offset of a sequence number. The first one that is asked for begins the stream.
    pub(super) fn locate(&mut self, seq: Seq) -> Offset {
        let first = Offset(seq.0.into());
        self.bytes.get_or_insert(first.to(first)).end.locate(seq)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.has_start && self.has_end
    }

    pub(super) fn top(&self) -> Offset {
        self.bytes.unwrap_or_default().end
    }

    /// Takes note that all up to `offset` has passed.
    pub(super) fn advance(&mut self, offset: Offset) {
        if let Some(bytes) = &mut self.bytes {
            bytes.end = bytes.end.max(offset);
        }
    }

    /// Takes note that the data up to `offset` was sent, and has not passed.
    pub(super) fn pass_over(&mut self, offset: Offset) {
        if offset > self.top() {
            self.holes.push_back(self.top().to(offset));
            self.advance(offset);
            self.bound_holes();
        }
    }

    /// Takes data below the highest byte, in segments of `size`. What fills no hole is a repeat.
    pub(super) fn on_old_data(&mut self, bytes: Span, size: i64) {
        let mut next = bytes.start;
        let mut index = self.holes.partition_point(|hole| hole.end <= bytes.start);
        while self
            .holes
            .get(index)
            .is_some_and(|hole| hole.start < bytes.end)
            && let Some(hole) = self.holes.remove(index)
        {
            self.repeat(next.to(hole.start), size);
            next = hole.end;
            for rest in [hole.start.to(bytes.start), bytes.end.to(hole.end)] {
                if !rest.is_empty() {
                    self.holes.insert(index, rest);
                    index += 1;
                }
            }
        }
        self.repeat(next.to(bytes.end), size);
        self.bound_holes();
    }

    fn repeat(&mut self, mut bytes: Span, size: i64) {
        // Of the data before the file's first packet, nothing shows whether it had passed.
        if !self.has_start {
            bytes = bytes.overlap(self.bytes.unwrap_or_default());
        }
        if !bytes.is_empty() {
            self.repeats.push(bytes, segments(bytes.len(), size));
        }
    }

    fn bound_holes(&mut self) {
        if self.holes.len() > MAX_HOLES {
            self.give_up_hole();
        }
    }

    fn give_up_hole(&mut self) {
        if let Some(hole) = self.holes.pop_front() {
            self.gaps.push(hole, self.segments_in(hole.len()));
        }
    }

    /// How many segments of the largest size it takes to carry so many bytes.
    pub(super) fn segments_in(&self, bytes: i64) -> u64 {
        /// What a full segment holds on Ethernet, with timestamps.
        const USUAL_SIZE: i64 = 1448;
        segments(
            bytes,
            if self.full_size > 0 {
                self.full_size
            } else {
                USUAL_SIZE
            },
        )
    }
}
