//! What a connection has shown of its path and its receiver.

use crate::estimator::ablation::{Ablation, Part};
use crate::estimator::classify::{Class, ClassifiedAck};
use crate::event::{Nanos, Seq};

/// A path with a shorter round trip may lie within one host.
const SHORT_PATH: Nanos = 1_000_000;

/// How often something happened, out of how many chances.
#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    pub(super) part: u64,
    pub(super) whole: u64,
}

impl Share {
    pub(super) fn add(&mut self, part: u64, whole: u64) {
        self.part = self.part.saturating_add(part);
        self.whole = self.whole.saturating_add(whole);
    }

    /// One more chance is counted than was seen, so that a few cases never make a certainty.
    pub(super) fn value(self) -> f64 {
        self.part as f64 / (self.whole as f64 + 1.0)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Path {
    pub(super) ablation: Ablation,
    pub(super) has_sack: bool,
    pub(super) has_dsack: bool,
    pub(super) ignores_blocks: bool,
    /// The peer has sent data or a FIN.
    pub(super) is_two_way: bool,
    /// The peer has sent data for sure.
    pub(super) has_received_data: bool,
    pub(super) rtt_min: Nanos,
    pub(super) srtt: Nanos,
    /// The usual size of an original; 0 until the first retransmission.
    pub(super) segment_size: i64,
    /// The time of the last event, and of the last ACK.
    pub(super) now: Nanos,
    pub(super) last_ack: Nanos,
    /// The time of the last ACK that followed a lost one, and of the last that may have.
    pub(super) last_gap: Nanos,
    pub(super) last_possible_gap: Nanos,
    /// The ACK of the sender's FIN, once both ends have closed.
    pub(super) last_ack_number: Option<Seq>,
    /// The cumulative ACK before and after its last advance.
    pub(super) advance: (i64, i64),
    /// Originals that arrived after later data.
    pub(super) reorderings: u64,
    /// Reports that can be for a copy that was sent to fill a hole.
    pub(super) reports_at_holes: u64,
    /// Of the copies that were acknowledged too soon for `rtt_min`, those that were then reported.
    pub(super) timed: Share,
    /// Some ACK has brought no news, so a surplus has arrived, however late.
    pub(super) has_unnamed_report: bool,
    /// Some copy has been shown to be needless.
    pub(super) has_needless_copy: bool,
    /// The peer has echoed a timestamp that the sender can have sent.
    pub(super) echoes_timestamps: bool,
    /// Surplus arrivals that no retransmission explains.
    pub(super) duplications: u64,
    /// Unexplained reports that came on the heels of another ACK, as a duplicate's does.
    pub(super) prompt: Share,
    /// ACKs that went missing, where the peer's numbering tells.
    pub(super) missing: Share,
    /// ACKs that closed a hole, and yet did not come at once.
    pub(super) merged: Share,
    /// Without SACK, segments that were jumped over and had drawn no duplicate ACK.
    pub(super) unannounced: Share,
    /// The time for which the receiver held an ACK back, of the time in which a report could come.
    pub(super) holding: Share,
}

impl Path {
    pub(super) fn keeps(&self, rule: Part) -> bool {
        self.ablation.keeps(rule)
    }

    /// `is_paws_armed` tells that the receiver has accepted a timestamp which is newer than that of
    /// the original it asks for.
    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck, is_paws_armed: bool) {
        self.has_sack = ack.has_sack;
        self.has_dsack = ack.has_sack && (self.has_dsack || ack.dsack.is_some());
        self.has_unnamed_report |= ack.class == Class::NoNews;
        self.is_two_way |= !ack.is_pure;
        self.has_received_data |= !ack.is_pure && ack.news > 1;
        if ack.class == Class::Advance {
            self.advance = (ack.acked.start, ack.acked.end);
        }
        if let Some(missing) = ack.missing.map(u64::from) {
            self.missing.add(missing, missing + 1);
        }
        if ack.is_overtaken {
            self.missing.part = self.missing.part.saturating_sub(1);
        }
        if ack.missing != Some(0) {
            self.last_possible_gap = ack.time;
        }
        if ack.missing > Some(0) {
            self.last_gap = ack.time;
        }
        if ack.skipped.is_some() {
            return;
        }
        // A receiver with D-SACK gives unnamed reports only for what PAWS discards in a hole.
        let had_hole = ack.old_fack > ack.acked.start;
        if ack.has_sack && (!self.has_dsack || had_hole && is_paws_armed) {
            self.note_holding(ack, had_hole);
        }
    }

    /// An ACK with news of several segments was held back since the first of them arrived. They
    /// are taken to have come evenly over the pause before it. The last one sets off a delayed
    /// ACK, while above a hole a timer does, half a spacing later on average (Linux's SACK
    /// compression, `__tcp_ack_snd_check`).
    fn note_holding(&mut self, ack: &ClassifiedAck, had_hole: bool) {
        let pause = ack.time.saturating_sub(self.last_ack);
        // After a pause of over a round trip the sender had been idle.
        if pause > self.srtt || self.segment_size == 0 {
            return;
        }
        let segments = (ack.news / self.segment_size) as u64;
        let held = match segments {
            0 | 1 => 0,
            _ if ack.missing.is_some_and(|missing| missing > 0) => 0,
            _ if had_hole => pause - pause / (2 * segments),
            _ => pause - pause / segments,
        };
        self.holding.add(held, pause);
    }

    /// Whether a surplus arrival is likelier the path's own duplicate than a late original.
    pub(super) fn mostly_duplicates(&self) -> bool {
        self.duplications > self.reorderings || self.reorderings == 0 && self.prompt.value() > 0.7
    }

    /// The share of the ACKs that are due at once and never come. A receiver that has agreed to
    /// SACK may compress its duplicate ACKs, so with its blocks unusable, half is assumed.
    pub(super) fn unseen(&self) -> f64 {
        let shares = [self.missing, self.merged, self.unannounced].map(Share::value);
        shares
            .into_iter()
            .fold(if self.ignores_blocks { 0.5 } else { 0.0 }, f64::max)
    }

    /// Whether so many never come that the lack of a report says little.
    pub(super) fn hides_reports(&self) -> bool {
        self.unseen() >= self.ablation.scale(Part::Thinned, 0.25)
    }

    /// Whether the peer's numbering shows that the path drops many ACKs. Wide steps are no sign of
    /// that, since a busy receiver merges its ACKs on any path. Within a host a gap is none either:
    /// the missing ACKs may wait on another CPU.
    pub(super) fn is_thinned(&self) -> bool {
        self.drops_many_acks() && !self.is_short()
    }

    /// Whether a quarter of the ACKs are missing by the peer's numbering.
    pub(super) fn drops_many_acks(&self) -> bool {
        self.missing.part >= 8 && self.missing.value() >= 0.25
    }

    /// Whether both ends may be on one host, where packets on different CPUs overtake each other.
    pub(super) fn is_short(&self) -> bool {
        self.rtt_min < SHORT_PATH
    }

    /// Whether the connection has closed, and sent no more than its FIN from `snd_nxt` on.
    pub(super) fn is_in_last_flight(&self, snd_nxt: i64) -> bool {
        self.last_ack_number
            .is_some_and(|end| matches!(end.since(Seq(snd_nxt as u32)), 0 | 1))
    }

    /// Whether the receiver is known to name no duplicates: it has no SACK, or has let a needless
    /// copy pass without a D-SACK.
    pub(super) fn lacks_dsack(&self) -> bool {
        !self.has_sack || self.has_needless_copy && !self.has_dsack
    }

    /// Whether a hole may be a late original: one has come, or a report suggests so.
    pub(super) fn may_reorder(&self) -> bool {
        self.reorderings > 0 || self.reports_at_holes > 0
    }

    /// Whether the copies that timing calls needless fail to draw their reports. Then `rtt_min` is
    /// too high, as it is while its only sample is a slow handshake.
    pub(super) fn doubts_timing(&self) -> bool {
        4 * self.timed.part < self.timed.whole && !self.hides_reports()
    }
}
