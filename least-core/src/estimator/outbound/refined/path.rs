//! What a connection has shown of its path and its receiver.
//!
//! The lack of a duplicate notice is a sign of loss only if notices get through and originals do not
//! come late. So [`Path`] counts reordering, duplication, and ACKs that are lost or merged.
//! `refined/mod.rs` defines the words, such as notice and redundant.

use std::time::Duration;

use crate::estimator::outbound::classify::{Class, ClassifiedAck, FIN};
use crate::event::Seq;
use crate::units::{Offset, Span, Time, segments};

/// A path with a shorter round trip may lie within one host.
const SHORT_PATH: Duration = Duration::from_millis(1);
/// ACKs are thinned if this share goes missing. Fewer than `MIN_THINNED` may be one chance burst.
const THINNED: f64 = 0.25;
const MIN_THINNED: u64 = 8;
/// The path is taken to duplicate packets if over this share of unexplained notices is prompt.
const MOSTLY_PROMPT: f64 = 0.7;
/// A receiver with SACK compresses duplicate ACKs. Where its blocks must be ignored, nothing shows
/// how many, so an even share is assumed.
const COMPRESSED: f64 = 0.5;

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

    /// Counts one chance.
    pub(super) fn observe(&mut self, has_happened: bool) {
        self.add(if has_happened { 1 } else { 0 }, 1);
    }

    /// One more chance is counted than was seen, so that a few cases never make a certainty.
    pub(super) fn value(self) -> f64 {
        self.part as f64 / (self.whole as f64 + 1.0)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Path {
    pub(super) has_sack: bool,
    pub(super) has_dsack: bool,
    pub(super) ignores_blocks: bool,
    /// The peer has sent data or a FIN.
    pub(super) is_two_way: bool,
    /// The peer has sent data, or has answered ours with a FIN. So it does more than acknowledge.
    pub(super) has_received_data: bool,
    pub(super) rtt_min: Duration,
    pub(super) srtt: Duration,
    /// The usual size of an original; 0 until the first retransmission.
    pub(super) segment_size: i64,
    /// The time of the last event, and of the last ACK.
    pub(super) now: Time,
    pub(super) last_ack: Time,
    /// The time of the last ACK that followed a lost ACK, and of the last that may have.
    pub(super) ack_lost_at: Time,
    pub(super) ack_maybe_lost_at: Time,
    /// The ACK of the sender's FIN, once both ends have closed.
    pub(super) fin_ack: Option<Seq>,
    /// The bytes over which the cumulative ACK last advanced.
    pub(super) last_advance: Span,
    /// Originals that arrived after later data.
    pub(super) reorderings: u64,
    /// Holes that the original closed before the sender had resent it.
    pub(super) self_closed: u64,
    /// Some notice can be for a retransmission that was sent to fill a hole.
    pub(super) has_notice_at_hole: bool,
    /// Of the retransmissions that were acknowledged too soon for `rtt_min`, those with a notice.
    pub(super) timed: Share,
    /// Some ACK has brought no news, so a duplicate has arrived at some time.
    pub(super) has_unnamed_notice: bool,
    /// Some retransmission has been shown to be redundant, by more than timing.
    pub(super) has_redundant_rtx: bool,
    /// The peer has echoed a timestamp that the sender can have sent.
    pub(super) echoes_timestamps: bool,
    /// Duplicates that no retransmission explains.
    pub(super) duplications: u64,
    /// Of the unexplained notices, those just behind another ACK, as when the path duplicates.
    pub(super) prompt: Share,
    /// Of the ACKs whose IP IDs can be followed, those that went missing.
    pub(super) missing: Share,
    /// The missing IP IDs in gaps too long for the data that the next ACK tells of. Other connections
    /// probably took them from a shared counter.
    foreign_ids: u64,
    /// Of the ACKs that closed a hole, those that did not come at once.
    pub(super) merged: Share,
    /// Without SACK, of the segments that an ACK jumped over, those that drew no duplicate ACK.
    pub(super) unannounced: Share,
    /// Of the time in which a notice could come, that for which the receiver held an ACK back.
    pub(super) holding: Share,
}

impl Path {
    pub(super) fn share_of_rtt(&self, share: f64) -> Duration {
        let nanos = share * self.rtt_min.as_nanos() as f64;
        Duration::from_nanos(nanos as u64)
    }

    /// `is_paws_armed` tells that the receiver has accepted a timestamp which is newer than that of
    /// the original it asks for.
    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck, is_paws_armed: bool) {
        self.has_sack = ack.has_sack;
        self.has_dsack = ack.has_sack && (self.has_dsack || ack.dsack.is_some());
        self.has_unnamed_notice |= ack.class == Class::NoNews;
        self.is_two_way |= !ack.is_pure;
        self.has_received_data |= !ack.is_pure && ack.news > FIN;
        if ack.class == Class::Advance {
            self.last_advance = ack.acked;
        }
        if let Some(missing) = ack.missing.map(u64::from) {
            self.missing.add(missing, missing + 1);
            // No arrival draws more than one ACK.
            if ack.has_sack && missing >= segments(ack.news, self.segment_size.max(1)) {
                self.foreign_ids += missing;
            }
        }
        if ack.is_overtaken {
            self.missing.part = self.missing.part.saturating_sub(1);
        }
        if ack.missing != Some(0) {
            self.ack_maybe_lost_at = ack.time;
        }
        if ack.missing > Some(0) {
            self.ack_lost_at = ack.time;
        }
        // A receiver with D-SACK gives unnamed notices only for what PAWS discards in a hole.
        let had_hole = ack.old_fack > ack.acked.start;
        if ack.skipped.is_none() && ack.has_sack && (!self.has_dsack || had_hole && is_paws_armed) {
            self.note_holding(ack, had_hole);
        }
    }

    /// An ACK with news of several segments was held back since the first of them arrived. They
    /// are taken to have come evenly over the pause before the ACK. The last segment sets off a
    /// delayed ACK, while above a hole a timer does, half a spacing later on average (Linux's SACK
    /// compression, `__tcp_ack_snd_check`).
    fn note_holding(&mut self, ack: &ClassifiedAck, had_hole: bool) {
        let pause = ack.time.since(self.last_ack);
        // After a pause of over a round trip the sender had been idle.
        if pause > self.srtt || self.segment_size == 0 {
            return;
        }
        let pause = pause.as_nanos() as u64;
        let held = match (ack.news / self.segment_size) as u64 {
            0 | 1 => 0,
            _ if ack.missing > Some(0) => 0,
            segments if had_hole => pause - pause / (2 * segments),
            segments => pause - pause / segments,
        };
        self.holding.add(held, pause);
    }

    /// Whether a duplicate is likelier made by the path than a late original.
    pub(super) fn mostly_duplicates(&self) -> bool {
        self.duplications > self.reorderings
            || self.reorderings == 0 && self.prompt.value() > MOSTLY_PROMPT
    }

    /// The share of the ACKs that are due at once and never come.
    pub(super) fn unseen(&self) -> f64 {
        let assumed = if self.ignores_blocks { COMPRESSED } else { 0.0 };
        let shares = [self.missing, self.merged, self.unannounced].map(Share::value);
        shares.into_iter().fold(assumed, f64::max)
    }

    /// Whether so many ACKs never come that the lack of a notice says little.
    pub(super) fn hides_notices(&self) -> bool {
        self.unseen() >= THINNED
    }

    /// Whether the path drops many ACKs. Only the IP IDs show that, since a busy receiver merges
    /// its ACKs on any path. Within a host even they do not: the ACKs may wait on another CPU.
    pub(super) fn is_thinned(&self) -> bool {
        self.misses_many_acks() && 2 * self.foreign_ids < self.missing.part && !self.is_short()
    }

    pub(super) fn misses_many_acks(&self) -> bool {
        self.missing.part >= MIN_THINNED && self.missing.value() >= THINNED
    }

    /// Whether both ends may be on one host, where packets on different CPUs overtake each other.
    pub(super) fn is_short(&self) -> bool {
        self.rtt_min < SHORT_PATH
    }

    /// Whether the connection has closed, and sent no more than its FIN from `snd_nxt` on.
    pub(super) fn is_in_last_flight(&self, snd_nxt: Offset) -> bool {
        let is_near = |end| (snd_nxt..=snd_nxt + FIN).contains(&snd_nxt.locate(end));
        self.fin_ack.is_some_and(is_near)
    }

    /// Whether the receiver is known to name no duplicates: it has no SACK, or has let a redundant
    /// retransmission pass without a D-SACK.
    pub(super) fn lacks_dsack(&self) -> bool {
        !self.has_sack || self.has_redundant_rtx && !self.has_dsack
    }

    /// How many [races](super::flights) may have shown no sign. The originals that closed their hole
    /// in time show how often one is only just late.
    pub(super) fn unnamed_races(&self) -> u64 {
        if self.is_short() && !self.has_dsack {
            self.self_closed
        } else {
            0
        }
    }

    /// Whether a hole may be a late original: one has come, or a notice suggests so.
    pub(super) fn may_reorder(&self) -> bool {
        self.reorderings > 0 || self.has_notice_at_hole
    }

    /// Whether under a quarter of the retransmissions that timing calls redundant draw a notice.
    /// Then `rtt_min` is too high, as it is while its only sample is a slow handshake.
    pub(super) fn doubts_timing(&self) -> bool {
        4 * self.timed.part < self.timed.whole && !self.hides_notices()
    }
}
