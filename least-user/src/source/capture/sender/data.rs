//! Takes the sender's packets, and tells new data, retransmissions and probes apart.

use std::ops::Range;
use std::time::Duration;

use least_core::units::Offset;

use super::Sender;
use crate::event::{IDLE_PAUSE, Kind, Retransmit, Seq, SeqRange, Trigger};
use crate::source::capture::holes::{Filler, Stamp};
use crate::source::capture::recovery::Retransmission;
use crate::source::capture::segment::{FIN, SYN, Segment, TooBig};
use crate::source::capture::upstream::Context;
use crate::source::capture::vantage::Vantage;

impl Sender {
    pub(crate) fn on_syn(&mut self, seq: Seq, is_repeated: bool) {
        if is_repeated {
            self.control_retransmits += 1;
        }
        if !self.is_started {
            self.start_at(seq + 1);
        }
    }

    pub(crate) fn on_fin(&mut self, segment: &Segment) {
        if self.has_fin && segment.len == 0 {
            self.control_retransmits += 1;
        }
        if self.has_data && !self.has_fin && !self.is_far(segment.seq) {
            let stamp = Stamp::of(segment, false);
            self.skip_to(self.nxt.locate(segment.seq), Some(stamp));
        }
        self.has_fin = true;
    }

    /// As TCP does, heeds only a message about data in flight (RFC 5927, section 4.1).
    pub(crate) fn on_too_big(&mut self, message: &TooBig) {
        let is_in_flight = (self.una..self.nxt).contains(&self.nxt.locate(message.seq));
        if is_in_flight && self.lowest_mss.is_none_or(|lowest| message.mss < lowest) {
            self.lowest_mss = Some(message.mss);
            self.fitting_mss = Some(message.mss);
        }
    }

    /// Takes a packet without data. Away from the sender, its numbers can show that others are lost.
    pub(crate) fn on_empty(&mut self, segment: &Segment, emit: &mut impl FnMut(Kind)) {
        let is_of_use = !self.has_data || self.vantage != Vantage::Sender;
        if self.is_started && is_of_use && !self.is_far(segment.seq) {
            let arrival = self.upstream.take(segment, &self.context(1));
            if let Some(arrival) = arrival.filter(|_| self.has_data) {
                emit(Kind::Arrival(arrival));
            }
        }
    }

    fn context(&self, segments: u32) -> Context {
        Context {
            segments,
            full_size: self.sizing.full(),
            window: self.window.size,
            has_hole: self.has_hole(),
        }
    }

    pub(crate) fn on_data(
        &mut self,
        segment: &Segment,
        has_ids: bool,
        emit: &mut impl FnMut(Kind),
    ) {
        let seq = segment.seq + if segment.has(SYN) { 1 } else { 0 };
        let is_first = !self.is_started;
        if is_first {
            self.start_at(seq);
        }
        self.has_data = true;
        let start = self.nxt.locate(seq);
        let mut bytes = start..start + i64::from(segment.len);
        if self.take_probe(segment, &bytes) {
            return;
        }
        self.is_lone_byte = is_first && segment.len == 1;
        // The byte of a window probe is sent again with the next data, which is no retransmission.
        if std::mem::take(&mut self.is_probing) && bytes.start == self.nxt - 1 {
            bytes.start = self.nxt;
        }
        let former_size = self.sizing.full();
        let fitting_mss = self.fitting_mss.take_if(|_| bytes.start < self.nxt);
        // A sender that never got the message goes on as before. A batch may hold segments of any size.
        let has_heeded = |&mss: &u32| {
            segment.len + segment.options_len <= mss || !segment.len.is_multiple_of(former_size)
        };
        if let Some(mss) = fitting_mss.filter(has_heeded) {
            self.sizing.lower(mss);
            emit(Kind::TooBig(former_size));
        }
        let size = self.sizing.size(segment);
        let mut segments = segment.len.div_ceil(size);
        let old = bytes.start..bytes.end.min(self.nxt);
        let stamp = || Stamp::of(segment, has_ids);
        let mut filler = None;
        if !old.is_empty() {
            filler = self.holes.fill(&old, stamp());
        }
        if segment.has(SYN) {
            self.upstream.resume(bytes.end.seq());
        } else if self.vantage != Vantage::Sender
            && let Some(arrival) = self.upstream.take(segment, &self.context(segments))
            && filler != Some(Filler::Acknowledged)
            && !self.declined.contains(&old.start)
        {
            emit(Kind::Arrival(arrival));
        }
        if bytes.start > self.nxt {
            self.skip_to(bytes.start, Some(stamp()));
        } else if !old.is_empty() {
            segments -= ((old.end - old.start) as u32).div_ceil(size);
            self.is_ack_due |= filler.is_some();
            self.has_late_originals |= filler == Some(Filler::Original);
            // A late original was counted with its hole. Away from the sender, so was a
            // retransmission that fills a hole: the inbound estimator counts the lost original.
            let is_resent =
                filler == Some(Filler::Retransmission) && self.vantage == Vantage::Sender;
            if (filler.is_none() || is_resent) && !segment.has(SYN) {
                self.on_repeat(segment, old, size, emit);
            }
        }
        self.segments_sent += u64::from(segments);
        if bytes.end > self.nxt {
            self.are_blocks_shifted |=
                bytes.start == self.nxt && self.highest_block > Some(bytes.end + 1);
            self.recovery
                .on_new_data(segment.time, self.una >= self.nxt);
            let is_full = segment.len.is_multiple_of(self.sizing.full());
            self.limited_transmit.on_new_data(is_full);
            let sent = (bytes.start == self.nxt).then_some(segment.time);
            (self.flight).push(self.nxt..bytes.end, segments.max(1), sent, self.has_acks());
            self.window.on_new_data(&bytes, self.una);
            self.nxt = bytes.end;
        }
    }

    /// Takes `bytes` that were sent before, in segments of `size`.
    fn on_repeat(
        &mut self,
        segment: &Segment,
        bytes: Range<Offset>,
        size: u32,
        emit: &mut impl FnMut(Kind),
    ) {
        let segments = u64::from(((bytes.end - bytes.start) as u32).div_ceil(size));
        if self.declined.contains(&bytes.start) {
            self.declined.start = bytes.end;
            self.control_retransmits += segments;
            return;
        }
        // The receiver still asks for data that has passed the capture point, so loss lies beyond it.
        if self.vantage == Vantage::Receiver
            && bytes.start == self.una
            && self.has_hole()
            && !(self.is_ack_due || self.has_late_originals)
        {
            self.vantage = Vantage::Between;
        }
        // At the receiver a repeat is a duplicate, which the inbound estimator counts.
        if self.vantage != Vantage::Receiver {
            self.segments_sent += segments;
            self.segments_resent += segments;
            self.window.on_retransmit(&bytes, size);
            let quiet = self.recovery.quiet_for(segment.time);
            if quiet >= IDLE_PAUSE {
                emit(Kind::Quiet(quiet));
            }
            emit(Kind::Retransmit(self.retransmit(segment, bytes, size)));
        }
    }

    /// Takes the segment and gives true if it is a keep-alive or a probe into a closed window.
    fn take_probe(&mut self, segment: &Segment, bytes: &Range<Offset>) -> bool {
        let is_byte = segment.len == 1 && !segment.has(SYN | FIN);
        let is_all_acked = match self.highest_ack {
            Some(_) => self.una >= self.nxt,
            None => self.sizing.full() > 1 || self.is_lone_byte,
        };
        if is_byte && bytes.end == self.nxt && is_all_acked {
            // This is a keep-alive. So was the lone byte before it, if that is all that was seen.
            if std::mem::take(&mut self.is_lone_byte) {
                self.segments_sent -= 1;
            }
            return true;
        }
        let is_closed = self.highest_ack.is_some_and(|(_, window)| window == 0);
        if is_closed && is_byte && bytes.start == self.nxt && self.una == self.nxt {
            self.nxt = bytes.end;
            self.is_probing = true;
        } else if is_closed && bytes.start == self.una && bytes.end <= self.nxt {
            self.flight.on_retransmit(bytes);
        } else {
            return false;
        }
        self.control_retransmits += 1;
        true
    }

    fn retransmit(&mut self, segment: &Segment, bytes: Range<Offset>, size: u32) -> Retransmit {
        let micros = |time: Duration| time.as_nanos().div_ceil(1000).min(u32::MAX.into()) as u32;
        let srtt = self.flight.srtt();
        let snd_nxt = self.highest_sent().seq();
        let tsval = segment.tsval();
        let mut una = self.una;
        if !self.has_acks() {
            una = una.min(bytes.start);
        }
        let (trigger, waited) = self.recovery.on_retransmit(&Retransmission {
            now: segment.time,
            srtt,
            tsval,
            snd_nxt: self.nxt,
            is_head: bytes.start <= una,
            is_tail: bytes.end == self.nxt,
            has_hole: self.duplicate_acks > 0 || self.sacked > una,
            may_sack: self.sack != Some(false),
        });
        self.limited_transmit.on_retransmit(trigger);
        self.selector
            .on_retransmit(segment.time, snd_nxt, micros(srtt));
        self.flight.on_retransmit(&bytes);
        let range = SeqRange::new(bytes.start.seq().0, bytes.end.seq().0);
        // Without ACKs, earlier data counts as acknowledged, or no verdict would ever be given.
        let una = if self.has_acks() { una } else { bytes.start };
        let is_by_timer = matches!(trigger, Trigger::Timeout | Trigger::TailProbe);
        Retransmit {
            range,
            segment_size: size.min(range.len()),
            trigger,
            tsval,
            snd_una: una.seq(),
            snd_nxt,
            outstanding: self.flight.outstanding(una, self.sizing.full()),
            rtt_min_us: self.flight.rtt_min().map_or(0, micros),
            srtt_us: micros(srtt),
            waited_us: if is_by_timer { micros(waited) } else { 0 },
            paced_us: 0,
        }
    }
}
