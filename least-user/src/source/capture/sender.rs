//! One direction's sender, rebuilt from its packets and the ACKs for them.

use std::ops::Range;
use std::time::Duration;

use super::flight::Flight;
use super::holes::{Filler, Holes, Stamp};
use super::limited_transmit::LimitedTransmit;
use super::recovery::{Recovery, Resend};
use super::segment::{FIN, SYN, Segment};
use super::selector::Selector;
use super::sizing::Sizing;
use super::upstream::{Context, Upstream};
use super::vantage::Vantage;
use super::window::Window;
use crate::event::{
    Ack, InFlight, Kind, Nanos, Retransmit, Seq, SeqRange, Status, Totals, Trigger,
};
use crate::source::options::Options;

/// A number further than this from the stream is taken for another connection's.
const MAX_JUMP: u32 = 1 << 28;
/// The same for a packet from another VLAN or tunnel, where another connection is to be expected.
const NEAR: i64 = 1 << 18;

/// Positions are offsets that never wrap, and whose low 32 bits are the sequence number.
#[derive(Default)]
pub(super) struct Sender {
    /// Whether SACK was agreed, if that is known.
    pub(super) sack: Option<bool>,
    pub(super) vantage: Vantage,
    pub(super) upstream: Upstream,
    pub(super) window: Window,
    pub(super) sizing: Sizing,
    pub(super) flight: Flight,
    pub(super) holes: Holes,
    recovery: Recovery,
    selector: Selector,
    limited_transmit: LimitedTransmit,
    /// Whether a SYN or data has fixed `una` and `nxt`, and whether any data has been seen.
    is_placed: bool,
    has_data: bool,
    /// Where the capture takes up the stream.
    start: i64,
    una: i64,
    /// One past the highest byte of data. A FIN does not count.
    nxt: i64,
    sacked: i64,
    /// The end of the highest SACK block inside the window. The capture may have missed that data.
    highest_named: Option<i64>,
    /// Data was first sent after a block had named it, so the blocks tell nothing of what was sent.
    are_blocks_shifted: bool,
    has_fin: bool,
    /// Data on a SYN that the SYN-ACK left unacknowledged, and that is yet to be resent.
    declined: Range<i64>,
    /// A hole was filled since the last ACK.
    is_ack_due: bool,
    /// An original has come late. A receiver may discard such a one (RFC 7323, section 5.3).
    has_late_originals: bool,
    /// The last byte sent only probed a closed window.
    is_probing: bool,
    /// All that was seen is one byte, with no handshake, which may have been a keep-alive.
    is_lone_byte: bool,
    /// The highest ACK, and its window.
    heard: Option<(Seq, u16)>,
    duplicates: u32,
    segments_sent: u64,
    segments_resent: u64,
    control_retransmits: u64,
}

impl Sender {
    fn offset(&self, seq: Seq) -> i64 {
        self.nxt + i64::from(seq.since(Seq(self.nxt as u32)))
    }

    fn is_far(&self, seq: Seq) -> bool {
        seq.since(Seq(self.nxt as u32)).unsigned_abs() > MAX_JUMP
    }

    /// Whether data at `seq` cannot be of this stream.
    pub(super) fn is_foreign(&self, seq: Seq) -> bool {
        self.is_placed && (self.is_far(seq) || self.has_fin && self.offset(seq) > self.nxt + 1)
    }

    /// Whether `seq` lies in or close to the data in flight, if any is known.
    pub(super) fn is_near(&self, seq: Seq) -> Option<bool> {
        match self.heard {
            _ if self.is_placed => {
                Some((self.una - NEAR..self.nxt + NEAR).contains(&self.offset(seq)))
            }
            Some((ack, _)) => Some((-NEAR..64 * NEAR).contains(&seq.since(ack).into())),
            None => None,
        }
    }

    /// Whether the stream, as far as it was seen, began with a SYN numbered `seq`.
    pub(super) fn began_after(&self, seq: Seq) -> bool {
        let start = self.is_placed.then_some(Seq(self.start as u32));
        start.or(self.heard.map(|(ack, _)| ack)) == Some(seq + 1)
    }

    pub(super) fn has_data(&self) -> bool {
        self.has_data
    }

    /// Whether the capture lacks data that the path did not lose. Away from the sender a hole may
    /// be a loss, but only if the receiver asks for it too.
    pub(super) fn has_gaps(&self) -> bool {
        if self.vantage != Vantage::Sender && self.has_hole() {
            self.holes.any_within(i64::MIN..self.una)
        } else {
            self.holes.any_unfilled()
        }
    }

    pub(super) fn is_heard(&self) -> bool {
        self.heard.is_some()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.has_fin && (self.una >= self.nxt || !self.is_heard())
    }

    /// Has the stream begin at `seq`.
    pub(super) fn place(&mut self, seq: Seq) {
        self.nxt = seq.0.into();
        self.start = self.nxt;
        self.heard
            .take_if(|(ack, _)| ack.since(seq).unsigned_abs() > MAX_JUMP);
        self.una = self.heard.map_or(self.nxt, |(ack, _)| self.offset(ack));
        self.nxt = self.nxt.max(self.una);
        (self.sacked, self.is_placed) = (i64::MIN, true);
        self.upstream.resume(Seq(self.nxt as u32));
    }

    pub(super) fn on_syn(&mut self, seq: Seq, is_repeated: bool) {
        self.control_retransmits += u64::from(is_repeated);
        if !self.is_placed {
            self.place(seq + 1);
        }
    }

    pub(super) fn on_fin(&mut self, segment: &Segment) {
        self.control_retransmits += u64::from(self.has_fin && segment.len == 0);
        if self.has_data && !self.has_fin && !self.is_far(segment.seq) {
            self.skip_to(self.offset(segment.seq), Some(Stamp::of(segment, false)));
        }
        self.has_fin = true;
    }

    /// Counts the data up to `offset` as sent, though the capture has not shown it.
    fn skip_to(&mut self, offset: i64, successor: Option<Stamp>) {
        if offset > self.nxt {
            let segments = ((offset - self.nxt) as u32).div_ceil(self.sizing.full());
            self.segments_sent += u64::from(segments);
            self.holes.open(self.nxt..offset, successor);
            (self.flight).push(self.nxt..offset, segments, None, self.heard.is_some());
            self.nxt = offset;
        }
    }

    /// Takes a packet without data. Away from the sender, its number can show that others are lost.
    pub(super) fn on_bare(&mut self, segment: &Segment, emit: &mut impl FnMut(Kind)) {
        if self.is_placed
            && (!self.has_data || self.vantage != Vantage::Sender)
            && !self.is_far(segment.seq)
        {
            self.look_upstream(segment, 1, self.has_data, emit);
        }
    }

    fn look_upstream(
        &mut self,
        segment: &Segment,
        segments: u32,
        is_wanted: bool,
        emit: &mut impl FnMut(Kind),
    ) {
        let (full_size, window) = (self.sizing.full(), self.window.size);
        let context = Context {
            segments,
            full_size,
            window,
            has_hole: self.has_hole(),
        };
        if let Some(arrival) = self.upstream.take(segment, &context).filter(|_| is_wanted) {
            emit(Kind::Arrival(arrival));
        }
    }

    /// Whether the receiver has told of data that it lacks.
    fn has_hole(&self) -> bool {
        self.duplicates > 0 || self.sacked > self.una
    }

    pub(super) fn on_data(
        &mut self,
        segment: &Segment,
        has_ids: bool,
        emit: &mut impl FnMut(Kind),
    ) {
        let seq = segment.seq + u32::from(segment.has(SYN));
        let is_first = !self.is_placed;
        if is_first {
            self.place(seq);
        }
        self.has_data = true;
        let mut bytes = self.offset(seq)..self.offset(seq) + i64::from(segment.len);
        if self.is_probe(segment, &bytes) {
            return;
        }
        self.is_lone_byte = is_first && segment.len == 1;
        if std::mem::take(&mut self.is_probing) && bytes.start == self.nxt - 1 {
            bytes.start += 1;
        }
        let size = self.sizing.size(segment);
        let mut segments = segment.len.div_ceil(size);
        let old = bytes.start..bytes.end.min(self.nxt);
        let stamp = || Stamp::of(segment, has_ids);
        let filler = (!old.is_empty())
            .then(|| self.holes.fill(&old, stamp()))
            .flatten();
        if segment.has(SYN) {
            self.upstream.resume(Seq(bytes.end as u32));
        } else if self.vantage != Vantage::Sender {
            let is_wanted =
                filler != Some(Filler::Acknowledged) && !self.declined.contains(&old.start);
            self.look_upstream(segment, segments, is_wanted, emit);
        }
        if bytes.start > self.nxt {
            self.skip_to(bytes.start, Some(stamp()));
        } else if !old.is_empty() {
            let old_segments = ((old.end - old.start) as u32).div_ceil(size);
            segments -= old_segments;
            // A late original was counted with its hole. Away from the sender, so is whatever
            // fills one: the inbound estimator tells what was lost before it.
            self.is_ack_due |= filler.is_some();
            self.has_late_originals |= filler == Some(Filler::Original);
            if filler.is_none() || filler == Some(Filler::Copy) && self.vantage == Vantage::Sender {
                self.on_repeat(segment, old, size, stamp(), emit);
            }
        }
        self.segments_sent += u64::from(segments);
        if bytes.end > self.nxt {
            self.are_blocks_shifted |=
                bytes.start == self.nxt && self.highest_named > Some(bytes.end + 1);
            let (now, is_heard) = (segment.time, self.is_heard());
            self.recovery.on_new_data(now, self.una >= self.nxt);
            let is_full = segment.len.is_multiple_of(self.sizing.full());
            self.limited_transmit.on_new_data(is_full);
            let sent = (bytes.start == self.nxt).then_some(now);
            (self.flight).push(self.nxt..bytes.end, segments.max(1), sent, is_heard);
            self.window.on_new_data(&bytes, self.una);
            self.nxt = bytes.end;
        }
    }

    /// Takes `bytes` that were sent before, in segments of `size`.
    fn on_repeat(
        &mut self,
        segment: &Segment,
        bytes: Range<i64>,
        size: u32,
        stamp: Stamp,
        emit: &mut impl FnMut(Kind),
    ) {
        let segments = u64::from(((bytes.end - bytes.start) as u32).div_ceil(size));
        if segment.has(SYN) {
            return;
        } else if self.declined.contains(&bytes.start) {
            self.declined.start = bytes.end;
            self.control_retransmits += segments;
            return;
        }
        // The receiver still asks for what has passed, so loss lies beyond the capture too.
        if self.vantage == Vantage::Receiver
            && bytes.start == self.una
            && self.has_hole()
            && !(self.is_ack_due || self.has_late_originals)
        {
            self.vantage = Vantage::Between;
        }
        // At the receiver it is a duplicate, which the inbound estimator counts.
        if self.vantage != Vantage::Receiver {
            self.segments_sent += segments;
            self.segments_resent += segments;
            self.window.on_resend(&bytes, size);
            emit(Kind::Retransmit(self.resend(
                segment.time,
                bytes,
                size,
                stamp,
            )));
        }
    }

    /// Takes a keep-alive or a probe into a closed window, if this is one.
    fn is_probe(&mut self, segment: &Segment, bytes: &Range<i64>) -> bool {
        let is_byte = segment.len == 1 && !segment.has(SYN | FIN);
        let is_all_acked = match self.heard {
            Some(_) => self.una >= self.nxt,
            None => self.sizing.full() > 1 || self.is_lone_byte,
        };
        if is_byte && bytes.end == self.nxt && is_all_acked {
            self.segments_sent -= u64::from(std::mem::take(&mut self.is_lone_byte));
            return true;
        }
        let is_closed = self.heard.is_some_and(|(_, window)| window == 0);
        if is_closed && is_byte && bytes.start == self.nxt && self.una == self.nxt {
            (self.nxt, self.is_probing) = (bytes.end, true);
        } else if is_closed && bytes.start == self.una && bytes.end <= self.nxt {
            self.flight.on_resend(bytes);
        } else {
            return false;
        }
        self.control_retransmits += 1;
        true
    }

    fn resend(&mut self, now: Nanos, bytes: Range<i64>, size: u32, stamp: Stamp) -> Retransmit {
        let micros = |time: Nanos| u32::try_from(time.div_ceil(1000)).unwrap_or(u32::MAX);
        let (srtt, snd_nxt) = (self.flight.srtt, Seq(self.highest_sent() as u32));
        let una = if self.is_heard() {
            self.una
        } else {
            self.una.min(bytes.start)
        };
        let (trigger, waited) = self.recovery.on_resend(&Resend {
            now,
            srtt,
            tsval: stamp.tsval(),
            snd_nxt: self.nxt,
            is_head: bytes.start <= una,
            is_tail: bytes.end == self.nxt,
            has_hole: self.duplicates > 0 || self.sacked > una,
            may_sack: self.sack != Some(false),
        });
        self.limited_transmit.on_retransmit(trigger);
        self.selector.on_retransmit(now, snd_nxt, micros(srtt));
        self.flight.on_resend(&bytes);
        let range = SeqRange::new(bytes.start as u32, bytes.end as u32);
        // With no ACKs, the head is the best guess, and lets the ledger move on.
        let una = if self.is_heard() { una } else { bytes.start };
        Retransmit {
            range,
            segment_size: size.min(range.len()),
            trigger,
            tsval: stamp.tsval(),
            snd_una: Seq(una as u32),
            snd_nxt,
            outstanding: self.flight.outstanding(una, self.sizing.full()),
            rtt_min_us: self.flight.rtt_min.map_or(0, micros),
            srtt_us: micros(srtt),
            waited_us: if trigger == Trigger::Timeout {
                micros(waited)
            } else {
                0
            },
            paced_us: 0,
        }
    }

    pub(super) fn on_ack(&mut self, segment: &Segment, emit: &mut impl FnMut(Kind)) {
        if self.is_placed && self.is_far(segment.ack) {
            return;
        }
        let (now, before) = (segment.time, self.heard);
        if before.is_none_or(|(highest, _)| !segment.ack.before(highest)) || !self.is_placed {
            self.heard = Some((segment.ack, segment.window));
            if self.is_placed && !self.has_fin {
                self.window.on_ack(
                    now,
                    self.offset(segment.ack),
                    segment.window,
                    segment.has(SYN),
                );
            }
        }
        self.recovery.on_ack(now);
        self.is_ack_due = false;
        if segment.has(SYN) && before.is_none() && self.is_placed {
            self.declined = self.offset(segment.ack)..self.nxt;
        }
        if !self.has_data {
            return;
        }
        let options = Options::parse(segment.options);
        let mut ack = Ack {
            ack: segment.ack,
            window: segment.window,
            // With its SACK blocks cut off, it would pass for an ACK without news.
            pure: segment.is_pure_ack() && !segment.is_cut,
            sacks: options.sacks,
            timestamps: options.timestamps,
            ip_id: segment.ip_id,
            snd_nxt: Seq(0),
            resumes: None,
        };
        let acked = self.offset(ack.ack);
        // One more may be a FIN that is yet to show.
        if acked > self.nxt + 1 && !self.has_fin {
            self.skip_to(acked, None);
            self.upstream.resume(ack.ack);
        }
        let acked = acked.min(self.nxt);
        if acked > self.una {
            self.flight.on_ack(now, acked, self.has_hole());
            if self.vantage != Vantage::Sender && self.holes.any_within(self.una..acked) {
                let mut status = Status::default();
                status.rcv_nxt = Some(ack.ack);
                emit(Kind::Status(status));
            }
            let echo = ack.timestamps.map(|stamps| stamps.echo);
            self.recovery.on_advance(now, acked, echo);
            self.limited_transmit.on_advance();
            (self.una, self.duplicates) = (acked, 0);
        } else if before.is_none() {
            self.una = acked;
        }
        let sacked = ack.held().iter().map(|block| self.offset(block.end)).max();
        let sacked = sacked.filter(|&end| end > self.sacked && end <= self.nxt + 1);
        if let Some(end) = sacked {
            (self.sack, self.sacked) = (Some(true), end);
            self.flight.on_sack(now, end);
        }
        let is_same = before == Some((ack.ack, ack.window)) && ack.dsack().is_none();
        let repeats = before.is_some_and(|(highest, _)| highest == ack.ack);
        let is_duplicate = segment.is_pure_ack()
            && acked < self.nxt
            && ack.window > 0
            && (is_same || repeats && (sacked.is_some() || segment.is_cut));
        if is_duplicate {
            self.on_duplicate();
        }
        let named = ack.held().iter().map(|block| self.offset(block.end));
        let named = named
            .filter(|&end| self.window.may_allow(self.una, end))
            .max();
        self.highest_named = self.highest_named.max(named);
        let sent = self.highest_sent().max(self.nxt + i64::from(self.has_fin));
        ack.snd_nxt = Seq(sent.max(self.offset(ack.ack).min(self.nxt + 1)) as u32);
        if self.selector.select(now, &mut ack, self.sack == Some(true))
            && self.vantage != Vantage::Receiver
        {
            emit(Kind::Ack(ack));
        }
    }

    /// One past the highest byte sent, which may be one that only a SACK block has shown.
    fn highest_sent(&self) -> i64 {
        let named = self
            .highest_named
            .filter(|_| !self.are_blocks_shifted && !self.has_fin);
        named.map_or(self.nxt, |named| named.max(self.nxt))
    }

    fn on_duplicate(&mut self) {
        self.duplicates = self.duplicates.saturating_add(1);
        if !self.recovery.is_recovering() && self.vantage == Vantage::Sender {
            let edge = self.una + i64::from(self.window.size);
            let has_room = !self.has_fin && self.nxt + i64::from(self.sizing.full()) <= edge;
            self.limited_transmit
                .on_duplicate(self.duplicates, has_room);
        }
    }

    /// The data that awaits its ACK, if the capture shows the ACKs.
    pub(super) fn in_flight(&self) -> Option<InFlight> {
        (self.is_heard() && self.una < self.nxt).then(|| {
            let segments = self.flight.outstanding(self.una, self.sizing.full());
            InFlight::new(SeqRange::new(self.una as u32, self.nxt as u32), segments)
        })
    }

    pub(super) fn status(&self, now: Nanos) -> Status {
        let mut status = Status::default();
        status.zero_window_ms = self.window.closed_ms(now);
        status.past_window = self.window.resent;
        if self.vantage != Vantage::Sender {
            self.upstream.describe(&mut status);
        }
        status.mean_acked = self.in_flight().map(|in_flight| {
            let acked = self
                .segments_sent
                .saturating_sub(self.segments_resent)
                .saturating_sub(in_flight.segments.into());
            ((self.una - self.start).max(0) as u64 / acked.max(1)) as u32
        });
        // With no handshake, what got through before the capture is unknown.
        status
            .mean_acked
            .take_if(|_| self.sack.is_none() && self.una <= self.start);
        status
    }

    pub(super) fn totals(&self, peer: &Sender) -> Totals {
        let is_heard = self.is_heard() && self.has_data;
        // The inbound estimator counts those that are lost.
        let missing = match self.vantage == Vantage::Sender || self.has_gaps() {
            true => 0,
            false => self.holes.segments_from(self.una, self.sizing.full()),
        };
        Totals {
            segments_sent: self.segments_sent.saturating_sub(missing),
            segments_received: peer.segments_sent,
            snd_una: is_heard.then_some(Seq(self.una as u32)),
            control_retransmits: self.control_retransmits,
            rtt_min: self
                .upstream
                .rtt
                .filter(|_| self.vantage != Vantage::Sender)
                .or(self.flight.rtt_min)
                .map(Duration::from_nanos),
            limited_transmit: self.limited_transmit.is_used(),
            avoidable_timeouts: (is_heard && self.vantage == Vantage::Sender)
                .then(|| self.limited_transmit.avoidable_timeouts()),
            ..Totals::default()
        }
    }
}
