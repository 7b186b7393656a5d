//! Puts together what is known of one retransmission, and grades it with a [`Proof`]. A proven loss
//! raises `lost_min`, and all but a proven duplicate raise `lost_max`.
//!
//! A *notice* is an ACK that reveals a duplicate: a D-SACK, or an *unnamed* one, which merely brings
//! no news. It shows that nothing was lost. Without a notice, a loss is proven if the previous
//! transmission was seen to be missing, and its late arrival would have drawn a notice that we saw.
//! A retransmission is *redundant* if an earlier transmission arrived, and may yet be lost itself.

use super::unmatched::Notice;
use crate::estimator::outbound::classify::FIN;
use crate::estimator::outbound::refined::ledger::{FirstAck, Retransmission, Run, Segment};
use crate::estimator::outbound::refined::path::Path;
use crate::event::Trigger;
use crate::report::Evidence;

/// What a retransmission is proven to stand for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Proof {
    /// A duplicate.
    Spurious,
    /// A duplicate, unless the notice was drawn by a packet that the path duplicated.
    SpuriousUnlessDuplicated,
    /// A loss.
    Lost,
    /// A loss, unless the previous transmission came late and its notice was hidden.
    LostUnlessLate,
    /// A loss, unless the original came late to a receiver that had closed, or has no D-SACK.
    LostUnlessSilent,
    /// A loss, unless the ACK was lost instead and the receiver has no D-SACK. Where the peer sends
    /// data too, its answer would have acknowledged the original.
    LostUnlessAckLost,
    /// A loss, unless the retransmission was needless and the path dropped the notice.
    LostUnlessNoticeLost,
    /// Open: there is a notice, and nothing shows that this segment drew it.
    NoticeOnly,
    /// Open: the retransmission was redundant, and was either lost or had its notice hidden.
    RedundantOnly,
    /// Open: no ACK told whether the original arrived.
    Unlisted,
    /// Open: the segment may only carry bytes that SACK options pushed out of those before it.
    Remainder,
    /// Open: nothing shows that the previous transmission was lost, and a notice may be hidden.
    Unproven,
    /// Open: the segment continues a run of resent segments whose originals may all have come late.
    LateRun,
    /// Open: some originals of the segment's run came late within a host, and the others may have.
    BesideLate,
    /// Open: no ACK for the segment was seen.
    Unanswered,
}

impl Proof {
    pub(crate) const COUNT: usize = Self::Unanswered as usize + 1;
}

/// One retransmission, with all that bears on its verdict.
pub(crate) struct Case<'a> {
    pub(crate) segment: &'a Segment,
    pub(crate) rtx: &'a Retransmission,
    /// The index of `rtx` among the segment's retransmissions.
    pub(crate) index: usize,
    pub(crate) notice: Option<Notice>,
    /// The segment just below was resent too.
    pub(crate) continues_run: bool,
    pub(crate) run: Run,
    pub(crate) path: &'a Path,
}

impl Case<'_> {
    pub(crate) fn prove(&self) -> (Proof, Evidence) {
        if let Some(notice) = self.notice {
            return self.with_notice(notice);
        }
        let doubts_timing = self.path.doubts_timing();
        let ack = match (self.rtx.redundant, self.segment.first_ack) {
            // If only a doubtful `rtt_min` calls a timer's segment redundant, that is disregarded.
            (Some(Evidence::Timing), Some(ack)) if doubts_timing && self.is_by_timer() => ack,
            (Some(Evidence::Timing | Evidence::Order), _) if doubts_timing => {
                return (Proof::Unproven, Evidence::NoDuplicate);
            }
            (Some(evidence), _) => return (Proof::RedundantOnly, evidence),
            (None, None) => return (Proof::Unanswered, Evidence::Unanswered),
            (None, Some(ack)) => ack,
        };
        let evidence = if self.index > 0 && self.rtx.follows_hole {
            Evidence::LostRetransmit
        } else if ack.echoes_rtx {
            Evidence::TimestampEcho
        } else {
            Evidence::NoDuplicate
        };
        (self.without_notice(ack), evidence)
    }

    fn with_notice(&self, notice: Notice) -> (Proof, Evidence) {
        let path = self.path;
        let evidence = match notice {
            Notice::Dsack => Evidence::Dsack,
            // A receiver with D-SACK leaves a duplicate unnamed only if PAWS discarded it.
            Notice::Nearby if path.has_dsack => Evidence::ReceiverDiscard,
            _ if path.has_sack => Evidence::RedundantSack,
            _ => Evidence::DuplicateAck,
        };
        // A notice is this segment's for sure if two signs agree, or one does on a path that has
        // made no duplicates. A lone unnamed one needs a path on which originals come late.
        let is_late = path.has_sack && path.reorderings > 0 && !path.mostly_duplicates();
        let proof = match (notice, self.rtx.redundant) {
            (Notice::Dsack, Some(_)) => Proof::Spurious,
            (_, Some(_)) if !path.has_sack => Proof::SpuriousUnlessDuplicated,
            (Notice::Dsack, None) | (_, Some(_)) if path.duplications == 0 => Proof::Spurious,
            (_, None) if !is_late => Proof::NoticeOnly,
            _ => Proof::SpuriousUnlessDuplicated,
        };
        (proof, evidence)
    }

    /// `ack` is the segment's first, here and below.
    fn without_notice(&self, ack: FirstAck) -> Proof {
        let is_unlisted = self.segment.is_unlisted && !ack.echoes_rtx;
        if self.segment.is_remainder && self.index == 0 {
            Proof::Remainder
        } else if self.segment.was_too_big && self.index == 0 {
            Proof::Lost
        } else if is_unlisted || ack.jumps_held_data && self.path.hides_notices() {
            Proof::Unlisted
        } else if self.is_probe_above_hole(ack) {
            if self.path.has_dsack || self.saw_every_ack() {
                Proof::Lost
            } else {
                Proof::LostUnlessNoticeLost
            }
        } else if self.was_missing(ack) {
            self.with_hole(ack)
        } else {
            self.without_hole(ack)
        }
    }

    /// The previous transmission was overtaken. It was lost, unless it came late unnoticed.
    fn with_hole(&self, ack: FirstAck) -> Proof {
        let path = self.path;
        // Within a host, a CPU that falls behind delays all that is queued on it. The originals then
        // arrive among their retransmissions, and one merged ACK hides the notices of the whole run.
        let is_on_one_host = self.rtx.trigger == Trigger::Fast && path.is_short();
        let may_be_late_run = is_on_one_host && self.continues_run && path.may_reorder();
        let may_lack_dsack = path.lacks_dsack() || ack.precedes_older_data && !path.has_dsack;
        let is_merged_run = is_on_one_host && self.continues_run && ack.is_merged;
        let may_be_unnamed_race =
            self.rtx.may_be_race && !self.continues_run && path.has_sack && !path.has_dsack;
        if (may_be_late_run || is_merged_run) && !path.has_dsack {
            Proof::LateRun
        } else if is_on_one_host && self.run.is_late {
            Proof::BesideLate
        } else if may_be_late_run || ack.is_merged || !path.has_sack && path.hides_notices() {
            Proof::LostUnlessLate
        } else if is_on_one_host && path.is_in_last_flight(self.rtx.snd_nxt) {
            Proof::LostUnlessSilent
        } else if is_on_one_host && may_lack_dsack || self.may_be_late(ack) {
            Proof::LostUnlessLate
        } else if is_on_one_host && may_be_unnamed_race {
            Proof::LostUnlessSilent
        } else {
            Proof::Lost
        }
    }

    /// Where no ACK showed a hole, as at the tail of a flight, only the lack of a notice tells.
    ///
    /// Whether the original was lost or only its ACK was, the retransmission draws just one ACK.
    /// These tell the two apart: the IP IDs, a D-SACK on that ACK, and data that comes with it.
    fn without_hole(&self, ack: FirstAck) -> Proof {
        let path = self.path;
        let is_answer = self.segment.is_answer(ack);
        let is_own_ack = is_answer && path.has_dsack && ack.echoes_rtx;
        let answers_timer = is_answer && self.is_by_timer();
        // A peer that is slow to read its packets sends a notice long after it was due. So once an
        // unnamed notice has come, it may be for any tail.
        let may_have_notice = path.has_unnamed_notice && !path.has_dsack;
        let may_be_for_flight = self.rtx.probes_whole_flight && !is_own_ack;
        let would_show_ack_loss = path.has_dsack || path.has_received_data && !path.lacks_dsack();
        if !self.is_notice_overdue(ack) || may_have_notice || may_be_for_flight {
            Proof::Unproven
        } else if is_own_ack || answers_timer && (ack.has_data || self.saw_every_ack()) {
            Proof::Lost
        } else if self.saw_every_ack() && self.may_be_late(ack) {
            Proof::LostUnlessLate
        } else if self.saw_every_ack() {
            Proof::Lost
        } else if answers_timer && would_show_ack_loss {
            Proof::LostUnlessAckLost
        } else if is_answer && !answers_timer {
            Proof::LostUnlessNoticeLost
        } else {
            Proof::Unproven
        }
    }

    fn is_by_timer(&self) -> bool {
        matches!(self.rtx.trigger, Trigger::TailProbe | Trigger::Timeout)
    }

    /// Whether the IP IDs show that no ACK has gone missing since the retransmission.
    fn saw_every_ack(&self) -> bool {
        self.path.ack_maybe_lost_at < self.rtx.sent
    }

    /// Whether a tail loss probe drew the first SACK of its segment, and no notice since. The
    /// original would have been above the same hole, and so SACKed at once (RFC 5681, section 4.2).
    fn is_probe_above_hole(&self, ack: FirstAck) -> bool {
        self.rtx.probes_whole_flight
            && ack.is_sack
            && self.segment.is_answer(ack)
            && self.path.now > self.segment.notices_until()
            && self.path.ack_lost_at < self.rtx.sent
            && (self.path.has_dsack || !self.path.has_unnamed_notice)
    }

    /// Whether later data arrived without the previous transmission. On a path that keeps order,
    /// that transmission was then lost (RFC 8985, section 3.1).
    fn was_missing(&self, ack: FirstAck) -> bool {
        // Without SACK, a partial ACK sets off a retransmission (RFC 6582), and may only be delayed.
        let is_hole = self.rtx.follows_hole && (self.path.has_sack || ack.closes_hole);
        // The echo proves nothing of a tail, whose duplicate is echoed too (RFC 7323, section 4.3).
        is_hole || ack.echoes_rtx && self.segment.bytes.end + FIN < self.rtx.snd_nxt
    }

    /// A duplicate of acknowledged data is answered at once (RFC 9293, section 3.10.7.4). So its
    /// notice can only be hidden by a gap in the ACKs, or by their end. The notice is overdue once
    /// data that was sent after the retransmission has had its own ACK.
    fn is_notice_overdue(&self, ack: FirstAck) -> bool {
        let path = self.path;
        let is_plain = !ack.is_sack && !ack.is_merged && !ack.covers_original;
        let is_passed = path.last_advance.start >= self.segment.bytes.end
            && path.last_advance.end > self.rtx.snd_nxt;
        let is_overdue =
            path.now > self.segment.notices_until() || is_passed && path.reorderings == 0;
        path.has_sack && is_plain && is_overdue && path.ack_lost_at < self.rtx.sent
    }

    /// Whether the original may have come after its retransmission, with no D-SACK that we saw.
    /// Below the cumulative ACK it would draw one: SACK compression and PAWS touch only data above.
    fn may_be_late(&self, ack: FirstAck) -> bool {
        let is_named = self.path.has_dsack && !ack.is_after_paws && self.saw_every_ack();
        self.path.may_reorder() && !(is_named && self.is_notice_overdue(ack))
    }
}
