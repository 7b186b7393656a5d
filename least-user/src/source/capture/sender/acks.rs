//! Takes the receiver's ACKs, and passes on those that can bear on a verdict.

use super::Sender;
use crate::event::{Ack, Kind, Seq, Status};
use crate::source::capture::segment::{SYN, Segment};
use crate::source::capture::vantage::Vantage;
use crate::source::options::Options;

impl Sender {
    pub(crate) fn on_ack(&mut self, segment: &Segment, emit: &mut impl FnMut(Kind)) {
        if self.is_started && self.is_far(segment.ack) {
            return;
        }
        let now = segment.time;
        let before = self.highest_ack;
        let offset = self.nxt.locate(segment.ack);
        if before.is_none_or(|(highest, _)| !segment.ack.before(highest)) || !self.is_started {
            self.highest_ack = Some((segment.ack, segment.window));
            if self.is_started && !self.has_fin {
                self.window.on_ack(offset, segment);
            }
        }
        self.recovery.on_ack(now);
        self.is_ack_due = false;
        if segment.has(SYN) && before.is_none() && self.is_started {
            self.declined = offset..self.nxt;
        }
        if !self.has_data {
            return;
        }
        let options = Options::parse(segment.options);
        let mut ack = Ack {
            ack: segment.ack,
            window: segment.window,
            // With its SACK blocks cut off, the ACK would pass for an ACK without news.
            pure: segment.is_pure_ack() && !segment.is_cut,
            sacks: options.sacks,
            timestamps: options.timestamps,
            ip_id: segment.ip_id,
            snd_nxt: Seq(0),
            resumes: None,
        };
        // An ACK for one more than `nxt` may be for a FIN that the capture has yet to show.
        if offset > self.nxt + 1 && !self.has_fin {
            self.skip_to(offset, None);
            self.upstream.resume(ack.ack);
        }
        let acked = offset.min(self.nxt);
        if acked > self.una {
            self.flight.on_ack(now, acked, self.has_hole());
            if self.vantage != Vantage::Sender && self.holes.any_within(self.una..acked) {
                // The receiver has data that the capture missed, so that hole is no loss.
                let mut status = Status::default();
                status.rcv_nxt = Some(ack.ack);
                emit(Kind::Status(status));
            }
            let echo = ack.timestamps.map(|stamps| stamps.echo);
            self.recovery.on_advance(now, acked, echo);
            self.limited_transmit.on_advance();
            self.una = acked;
            self.duplicate_acks = 0;
        } else if before.is_none() {
            self.una = acked;
        }
        let nxt = self.nxt;
        let block_ends = || ack.held().iter().map(|block| nxt.locate(block.end));
        let sacked = block_ends().max();
        let sacked = sacked.filter(|&end| end > self.sacked && end <= nxt + 1);
        if let Some(end) = sacked {
            self.sack = Some(true);
            self.sacked = end;
            self.flight.on_sack(now, end);
        }
        // RFC 5681 asks for an unchanged window, and RFC 6675 for new SACK information instead.
        let is_same = before == Some((ack.ack, ack.window)) && ack.dsack().is_none();
        let repeats = before.is_some_and(|(highest, _)| highest == ack.ack);
        let is_duplicate = segment.is_pure_ack()
            && acked < self.nxt
            && ack.window > 0
            && (is_same || repeats && (sacked.is_some() || segment.is_cut));
        if is_duplicate {
            self.on_duplicate();
        }
        let in_window = block_ends().filter(|&end| self.window.may_allow(self.una, end));
        self.highest_block = self.highest_block.max(in_window.max());
        // A FIN takes a sequence number, whether the capture or only this ACK has shown it.
        let has_fin = self.has_fin || offset > nxt;
        let end = if has_fin { nxt + 1 } else { nxt };
        ack.snd_nxt = self.highest_sent().max(end).seq();
        if self.selector.select(now, &mut ack, self.sack == Some(true))
            && self.vantage != Vantage::Receiver
        {
            emit(Kind::Ack(ack));
        }
    }

    fn on_duplicate(&mut self) {
        self.duplicate_acks = self.duplicate_acks.saturating_add(1);
        if !self.recovery.is_recovering() && self.vantage == Vantage::Sender {
            let edge = self.una + i64::from(self.window.size);
            let has_room = !self.has_fin && self.nxt + i64::from(self.sizing.full()) <= edge;
            self.limited_transmit
                .on_duplicate(self.duplicate_acks, has_room);
        }
    }
}
