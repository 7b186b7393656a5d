//! Sorts each ACK into what it covers and what it reports.

use super::Refined;
use super::numbering::Place;
use super::proofs::Covering;
use super::signs::Sign;
use crate::estimator::stream::Heard;
use crate::event::{Ack, SeqRange};
use crate::report::Evidence;

impl Refined {
    pub(super) fn read_ack(&mut self, ack: &Ack, heard: &Heard) {
        let place = self.receiver.place(ack);
        if place == Place::Repeated {
            return;
        }
        self.skip_to(heard.high_ack);
        self.traits.is_two_way |= !ack.pure;
        self.traits.sack |= !ack.sacks.blocks().is_empty();
        let (left_edge, old_front) = (self.receiver.acked, self.receiver.front);
        let suspects = self.suspects.len();
        let mut is_stale = place == Place::Overtaken || heard.ack < left_edge;
        let missing = match place {
            Place::Follows(missing) => missing,
            _ => 0,
        };
        let jumped = !self.traits.sack && !is_stale && self.count_dupacks(heard, missing);

        let mut news = 0;
        if heard.ack > left_edge {
            // A hole that closed with no help.
            let was_late =
                self.traits.sack && left_edge < old_front && self.ledger.at(left_edge).is_none();
            self.traits.reorderings += u64::from(was_late && missing == 0);
            news = self.receiver.advance(heard.ack);
            let echo = ack.timestamps.map(|stamps| stamps.echo);
            self.cover(left_edge..heard.ack, Covering::Cumulative { echo, jumped });
        }
        let held = ack.held();
        let repeated = &heard.repeated[ack.sacks.blocks().len() - held.len()..];
        for (index, (&block, &is_repeated)) in held.iter().zip(repeated).enumerate() {
            if is_repeated && (index > 0 || place != Place::Unknown) {
                continue;
            }
            let block = self.stream.span(block);
            let block = block.start..block.end.min(heard.high_data);
            if let Some((span, bytes)) = self.receiver.sack(block.clone()) {
                news += bytes;
                let leads = span.start >= old_front;
                self.cover(span, Covering::Selective { leads });
            } else if index == 0 && place == Place::Unknown {
                // The newest block has grown since, so this ACK was overtaken.
                is_stale |=
                    block.end < old_front && self.receiver.holds(&(block.start..block.end + 1));
            }
        }
        self.try_suspects(suspects, old_front);
        if missing == 0 && !repeated.contains(&true) {
            self.note_untold(held, old_front.max(heard.ack));
        }

        if !matches!(place, Place::Follows(0) | Place::Overtaken) {
            self.receiver.front_at_gap = self.receiver.front;
        }
        if missing > 0 {
            self.traits.last_gap = Some(self.now);
        }
        let was_held = self.traits.sack && self.segment_size > 0 && news > self.segment_size;
        // A receiver with D-SACK gives signs only for PAWS discards.
        let is_relevant = ack.resumes.is_none()
            && (!self.traits.dsack || left_edge < self.newer_than && left_edge < old_front);
        let limit = if is_relevant { self.rtt_min } else { 0 };
        self.traits
            .tempo
            .note(self.now - self.last_ack, was_held, limit);

        if let Some(duplicate) = ack.dsack() {
            self.on_dsack(self.stream.span(duplicate));
        } else if self.traits.sack && heard.ack == left_edge && news == 0 && ack.pure && !is_stale {
            let evidence = match self.traits.dsack {
                true => Evidence::ReceiverDiscard,
                false => Evidence::RedundantSack,
            };
            self.on_sign(self.sign(heard, evidence), heard.opens_window);
        }
        self.pass_dupacks();
        self.pass_due();
        self.last_ack = self.now;
    }

    /// A busy receiver answers many arrivals with one ACK, which has room for its three newest blocks
    /// only. If all three lie beyond `known`, what lies before them is untold rather than missing,
    /// and is presumed as whole as the part that is told.
    fn note_untold(&mut self, held: &[SeqRange], known: i64) {
        const FULL_OPTION: usize = 3;
        const SEGMENTS_PER_HOLE: i64 = 4;
        if held.len() < FULL_OPTION || self.segment_size == 0 {
            return;
        }
        let blocks = held.iter().map(|&block| self.stream.span(block));
        let (lowest, told) = blocks.fold((i64::MAX, 0), |(lowest, told), block| {
            (lowest.min(block.start), told + block.end - block.start)
        });
        if told >= FULL_OPTION as i64 * SEGMENTS_PER_HOLE * self.segment_size {
            // The segment just below a block is a hole for sure.
            self.receiver
                .untold
                .insert(known..lowest - self.segment_size, |_| ());
        }
    }

    /// Takes note of acknowledgments that the source left out.
    pub(super) fn skip_to(&mut self, ack: i64) {
        let left_edge = self.receiver.acked;
        if ack > left_edge {
            self.receiver.advance(ack);
            self.cover(left_edge..ack, Covering::Unseen);
        }
    }

    pub(super) fn pass_dupacks(&mut self) {
        while let Some(sign) = self.dupacks.left_over(self.receiver.acked) {
            self.on_sign(sign, false);
        }
    }

    fn sign(&self, heard: &Heard, evidence: Evidence) -> Sign {
        Sign {
            time: self.now,
            ack: heard.high_ack,
            high_data: heard.high_data,
            is_prompt: self.now - self.last_ack <= self.rtt_min / 32,
            evidence,
        }
    }

    /// Without SACK. Tells whether the ACK jumps over data that the receiver had held.
    fn count_dupacks(&mut self, heard: &Heard, missing: u16) -> bool {
        let (left_edge, sign) = (
            self.receiver.acked,
            self.sign(heard, Evidence::DuplicateAck),
        );
        let repeats = heard.ack == left_edge;
        if repeats || !self.dupacks.is_empty() {
            // Between two ACKs of the same number, there can only have been more of the same.
            (0..missing).for_each(|_| self.dupacks.push(sign, repeats, self.max_ranges));
        }
        if repeats {
            if heard.pure {
                self.dupacks
                    .push(sign, !heard.opens_window, self.max_ranges);
            }
            return false;
        }
        let sent_before = self
            .ledger
            .at(left_edge)
            .map(|entry| entry.last().high_data);
        let was_resent = sent_before.is_some();
        // Otherwise no hole has closed, and a wide step is a delayed ACK.
        if !was_resent && !self.dupacks.asked_for(left_edge) {
            return false;
        }
        // With the size unknown, the jump may account for any number.
        let size = self.segment_size.max(1) as u64;
        let announced = self
            .dupacks
            .jump(((heard.ack - left_edge) as u64).div_ceil(size) - 1);
        self.traits.reorderings += u64::from(!was_resent && announced > 1);
        // GRO merges duplicate ACKs away. Older data that was never resent was held all the same.
        announced > 0 || sent_before >= Some(heard.ack) && self.ledger.at(heard.ack - 1).is_none()
    }
}
