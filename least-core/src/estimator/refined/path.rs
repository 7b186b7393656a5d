//! What a connection has shown of its path and its receiver.

use crate::estimator::ablation::{Ablation, Part};
use crate::estimator::classify::{Class, ClassifiedAck};
use crate::event::Nanos;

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
    pub(super) is_sack_invalid: bool,
    /// The peer has sent data too.
    pub(super) is_two_way: bool,
    pub(super) rtt_min: Nanos,
    pub(super) srtt: Nanos,
    /// The usual size of an original; 0 until the first retransmission.
    pub(super) segment_size: i64,
    /// The time of the last event, of the last ACK, and of the last ACK that may follow a lost one.
    pub(super) now: Nanos,
    pub(super) last_ack: Nanos,
    pub(super) last_gap: Nanos,
    /// The cumulative ACK before and after its last advance.
    pub(super) advance: (i64, i64),
    /// Originals that arrived after later data.
    pub(super) reorderings: u64,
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
    /// The time for which the receiver held back an ACK of data out of order.
    pub(super) holding: Share,
}

impl Path {
    pub(super) fn keeps(&self, rule: Part) -> bool {
        self.ablation.keeps(rule)
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck) {
        self.has_sack = ack.has_sack;
        self.has_dsack = ack.has_sack && (self.has_dsack || ack.dsack.is_some());
        self.is_two_way |= !ack.is_pure;
        if ack.class == Class::Advance {
            self.advance = (ack.acked.start, ack.acked.end);
        }
        if let Some(missing) = ack.missing.map(u64::from) {
            self.missing.add(missing, missing + 1);
        }
        if ack.skipped.is_some() {
            return;
        }
        if ack.missing != Some(0) {
            self.last_gap = ack.time;
        }
        // A pause of over a round trip tells nothing of an arrival amid traffic.
        let pause = ack.time.saturating_sub(self.last_ack);
        if pause <= self.srtt {
            let segments = (ack.news / self.segment_size.max(1)) as u64;
            let had_hole = ack.old_fack > ack.acked.start && ack.missing.unwrap_or(0) == 0;
            // Linux holds such an ACK for up to 5% of a round trip (`__tcp_ack_snd_check`).
            let held = pause.min(self.srtt / 20) * u64::from(had_hole && segments > 1);
            self.holding.add(held, pause);
        }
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
            .fold(if self.is_sack_invalid { 0.5 } else { 0.0 }, f64::max)
    }

    /// Whether so many never come that the lack of a report says little.
    pub(super) fn hides_reports(&self) -> bool {
        self.unseen() >= self.ablation.scale(Part::Thinned, 0.25)
    }

    /// Whether that is clearly the path's doing, or a busy receiver's.
    pub(super) fn is_thinned(&self) -> bool {
        let is_common = |share: Share| share.part >= 4 && share.value() >= 0.25;
        is_common(self.missing) || is_common(self.merged)
    }
}
