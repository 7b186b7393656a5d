//! Puts together what is known of one copy. The range follows from this alone.

use super::surplus::Report;
use super::{Copy, FIN, Path};
use crate::estimator::refined::ledger::{FirstAck, Segment};
use crate::event::Trigger;
use crate::report::Evidence;

/// What is proven of a copy.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Proof {
    /// It stands for a surplus arrival.
    Spurious,
    /// It does, unless the report was drawn by one of the path's own duplicates.
    SpuriousUnlessDuplicate,
    /// It stands for a loss.
    Lost,
    /// It does, unless the transmission before it came late and its report was hidden.
    LostUnlessLate,
    /// The retransmission stands for a loss, unless the ACK was lost instead and the receiver has
    /// no D-SACK. Where the peer sends data too, its answer would have acknowledged the original.
    LostUnlessAckLost,
    /// Open: there is a report, and nothing shows that a copy or a late original drew it.
    Reported,
    /// Open: it was needless and drew no report. It was lost, or its report was hidden.
    Unreported,
    /// Open: no ACK told whether the original arrived.
    Unlisted,
    /// Open: it may only carry what no longer fitted in the copies before it.
    Remainder,
    /// Open: nothing shows that the transmission before it was lost, and a report may be hidden.
    Unproven,
    /// Open: it continues a run of resent segments whose originals may all have come late.
    LateRun,
    /// Open: no ACK for the segment was seen.
    Unanswered,
    /// It stands for a loss, unless the original came late and the receiver had closed by then.
    LostUnlessClosed,
    /// It stands for a loss, unless it was needless and the path dropped the ACK that said so.
    LostUnlessReportLost,
}

/// `report` is the one that was matched to this copy, if any was. `continues_run` tells that the
/// segment just below was resent too.
pub(crate) fn prove(
    segment: &Segment,
    index: usize,
    report: Option<Report>,
    continues_run: bool,
    path: &Path,
) -> (Proof, Evidence) {
    let copy = &segment.copies[index];
    if let Some(report) = report {
        let evidence = match report {
            Report::Dsack => Evidence::Dsack,
            Report::Nearby if path.has_dsack => Evidence::ReceiverDiscard,
            _ if path.has_sack => Evidence::RedundantSack,
            _ => Evidence::DuplicateAck,
        };
        let is_late = path.has_sack && path.reorderings > 0 && !path.mostly_duplicates();
        let proof = match (report, copy.needless) {
            (Report::Dsack, Some(_)) => Proof::Spurious,
            (_, Some(_)) if !path.has_sack => Proof::SpuriousUnlessDuplicate,
            (Report::Dsack, None) | (_, Some(_)) if path.duplications == 0 => Proof::Spurious,
            _ if copy.needless.is_some() || is_late => Proof::SpuriousUnlessDuplicate,
            _ => Proof::Reported,
        };
        return (proof, evidence);
    }
    let first_ack = match (copy.needless, segment.first_ack) {
        // A timer's copy that only a doubtful `rtt_min` calls needless is judged like any other.
        (Some(Evidence::Timing), Some(first_ack)) if path.doubts_timing() && is_by_timer(copy) => {
            first_ack
        }
        (Some(Evidence::Timing | Evidence::Order), _) if path.doubts_timing() => {
            return (Proof::Unproven, Evidence::NoDuplicate);
        }
        (Some(evidence), _) => return (Proof::Unreported, evidence),
        (None, None) => return (Proof::Unanswered, Evidence::Unanswered),
        (None, Some(first_ack)) => first_ack,
    };
    let evidence = match () {
        _ if index > 0 && copy.follows_hole => Evidence::LostRetransmit,
        _ if first_ack.echoes_copy => Evidence::TimestampEcho,
        _ => Evidence::NoDuplicate,
    };
    // Within a host, a CPU that falls behind delays all that is queued on it. The originals then
    // arrive among their copies, and one merged ACK hides the reports of the whole run.
    let is_on_one_host = copy.trigger == Trigger::Fast && path.is_short();
    let may_be_late_run = is_on_one_host && continues_run && path.may_reorder();
    let proof = match () {
        _ if segment.is_remainder && index == 0 => Proof::Remainder,
        _ if segment.is_unlisted && !first_ack.echoes_copy => Proof::Unlisted,
        _ if first_ack.is_jump && path.hides_reports() => Proof::Unlisted,
        _ if is_probe_above_hole(segment, copy, path) => {
            if path.has_dsack || path.last_possible_gap < copy.sent {
                Proof::Lost
            } else {
                Proof::LostUnlessReportLost
            }
        }
        _ if !was_missing(segment, copy, path) => {
            return (prove_without_hole(segment, copy, path), evidence);
        }
        _ if may_be_late_run && !path.has_dsack => Proof::LateRun,
        _ if may_be_late_run => Proof::LostUnlessLate,
        _ if first_ack.is_merged || !path.has_sack && path.hides_reports() => Proof::LostUnlessLate,
        _ if is_on_one_host && path.is_in_last_flight(copy.snd_nxt) => Proof::LostUnlessClosed,
        _ if is_on_one_host && (path.lacks_dsack() || first_ack.is_early && !path.has_dsack) => {
            Proof::LostUnlessLate
        }
        _ if path.may_reorder() && !would_be_named(segment, copy, path) => Proof::LostUnlessLate,
        _ => Proof::Lost,
    };
    (proof, evidence)
}

/// Where no ACK showed a hole, as at the tail of a flight, the loss rests on the lack of a report.
fn prove_without_hole(segment: &Segment, copy: &Copy, path: &Path) -> Proof {
    let Some(first_ack) = segment
        .first_ack
        .filter(|_| is_report_overdue(segment, copy, path))
    else {
        return Proof::Unproven;
    };
    // Whether the original was lost or only its ACK was, the copy draws just one ACK. These tell
    // the two apart: the peer's numbering, a D-SACK on that ACK, and data that comes with it.
    let has_no_gap = path.last_possible_gap < copy.sent;
    // If another copy was a duplicate, or the ACK was slow, the receiver may have had the data.
    let is_answer = segment.dsacked == 0 && first_ack.time <= segment.answered_by();
    let is_own_ack = is_answer && path.has_dsack && first_ack.echoes_copy;
    let is_timer = is_answer && is_by_timer(copy);
    // A peer that is slow to read its packets reports a copy long after it was due. Once a report
    // has come that names nothing, it may be for any tail.
    let may_be_reported = path.has_unnamed_report && !path.has_dsack;
    match () {
        _ if may_be_reported => Proof::Unproven,
        _ if copy.probes_flight && !is_own_ack => Proof::Unproven,
        _ if is_own_ack || is_timer && first_ack.has_data => Proof::Lost,
        _ if has_no_gap
            && (is_timer || !path.may_reorder() || would_be_named(segment, copy, path)) =>
        {
            Proof::Lost
        }
        _ if has_no_gap => Proof::LostUnlessLate,
        _ if is_timer && (path.has_dsack || path.has_received_data && !path.lacks_dsack()) => {
            Proof::LostUnlessAckLost
        }
        _ if is_answer && !is_timer => Proof::LostUnlessReportLost,
        _ => Proof::Unproven,
    }
}

fn is_by_timer(copy: &Copy) -> bool {
    matches!(copy.trigger, Trigger::TailProbe | Trigger::Timeout)
}

/// Whether a tail loss probe drew the first SACK of its segment, and no report since. The original
/// would have been above the same hole, and so acknowledged at once (RFC 5681, section 4.2).
fn is_probe_above_hole(segment: &Segment, copy: &Copy, path: &Path) -> bool {
    let is_answer = |ack: FirstAck| ack.is_sack && ack.time <= segment.answered_by();
    copy.probes_flight
        && segment.first_ack.is_some_and(is_answer)
        && segment.dsacked == 0
        && path.now > segment.reports_until()
        && path.last_gap < copy.sent
        && (path.has_dsack || !path.has_unnamed_report)
}

/// Whether something sent after the transmission before `copy` arrived without it. On a path that
/// keeps order, that one was then lost (RFC 8985, section 3.1).
fn was_missing(segment: &Segment, copy: &Copy, path: &Path) -> bool {
    let is_echoed = segment.first_ack.is_some_and(|ack| ack.echoes_copy);
    // A duplicate of the last segment received is echoed too (RFC 7323, section 4.3).
    // Without SACK, a partial ACK sets off a copy (RFC 6582), and may only be a delayed ACK.
    let is_hole = copy.follows_hole
        && (path.has_sack || segment.first_ack.is_some_and(|ack| ack.closes_hole));
    is_hole || is_echoed && segment.bytes.end + FIN < copy.snd_nxt
}

/// A duplicate of acknowledged data is answered at once (RFC 9293, section 3.10.7.4). So that
/// report can only be hidden by a gap in the ACKs, or by their end. It is overdue once what was
/// sent after the copy has had its own ACK.
fn is_report_overdue(segment: &Segment, copy: &Copy, path: &Path) -> bool {
    let is_plain = segment
        .first_ack
        .is_some_and(|ack| !ack.is_sack && !ack.is_merged && !ack.follows_original);
    let is_passed = path.advance.0 >= segment.bytes.end && path.advance.1 > copy.snd_nxt;
    let is_overdue = path.now > segment.reports_until() || is_passed && path.reorderings == 0;
    path.has_sack && is_plain && is_overdue && path.last_gap < copy.sent
}

/// Whether an original that came after its copy would have drawn a D-SACK that we saw. It would
/// have, below the cumulative ACK: SACK compression and PAWS touch only data above.
fn would_be_named(segment: &Segment, copy: &Copy, path: &Path) -> bool {
    let is_plain = segment.first_ack.is_some_and(|ack| !ack.is_after_paws);
    path.has_dsack
        && is_plain
        && path.last_possible_gap < copy.sent
        && is_report_overdue(segment, copy, path)
}
