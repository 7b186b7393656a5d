//! Stage 3: adds the proofs up to a range, and places `lost` within it.
//!
//! The model has two rates, both measured on the connection: `q`, the chance that the path loses a
//! segment, and `h`, the chance that a report is hidden.
//!
//! | Copy | Counts as |
//! |---|---|
//! | needless, and unreported | lost if `q > h`, else `q / (q + h)` losses: its report may be hidden |
//! | of an unlisted segment | `2q` losses: its own, or the original's |
//! | of a late original, and reported | a surplus, and stands for `h / (1 - h)` unreported ones |
//!
//! The fractions are summed, and a verdict is turned whenever a sum rounds to one.

use smallvec::SmallVec;

use super::flights::{FlightCounter, Flights};
use super::ledger::{Copy, Segment};
use super::path::{Path, Share};
use super::prove::proof::{Proof, prove};
use super::prove::surplus::{Report, Unmatched};
use crate::estimator::ablation::Part;
use crate::event::{SeqRange, Trigger, Warning, Warnings};
use crate::report::{Evidence, Ruling, Verdict};

/// The range assumes that for each late original or duplicate that shows, at most so many do not.
const HIDDEN_PER_SEEN: f64 = 4.0;
/// Within a host two neighbours can come late with no sign, unless a D-SACK gives one.
const LATE_WITHOUT_SIGN: u64 = 2;
/// Until it is measured, `q` is as if half a segment had been lost among so many.
const PRIOR_SEGMENTS: f64 = 50.0;
/// `h` for any report, and for one that SACK compression or a delayed ACK can swallow.
const HIDDEN_AT_LEAST: f64 = 0.002;
const HIDDEN_OUT_OF_ORDER: f64 = 0.3;
/// Drops among a few copies scatter about their mean, so room is left for half as many again.
const DROP_MARGIN: f64 = 1.5;
/// A loss rate that suggests a full queue.
const CONGESTED: f64 = 0.04;
/// Hidden reports lie near the seen ones, so a long connection does not save them up.
const MAX_HIDDEN: f64 = 64.0;

/// The counts that the verdicts add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Estimate {
    pub(crate) lost: u64,
    pub(crate) lost_min: u64,
    pub(crate) lost_max: u64,
    pub(crate) spurious: u64,
    pub(crate) unacknowledged: u64,
    /// Surplus arrivals that no retransmission in the ledger explains.
    pub(crate) duplications: u64,
    /// Originals that arrived after later data.
    pub(crate) reorderings: u64,
    /// Whether several ACKs are known not to have come.
    pub(crate) misses_acks: bool,
    pub(crate) warnings: Warnings,
}

#[derive(Clone, Default)]
pub(super) struct Tally {
    /// Its range leaves out the next five, whose proofs hold with an exception.
    pub(super) counts: Estimate,
    lost_unless_closed: u64,
    lost_unless_report_lost: u64,
    has_lost_tail: bool,
    lost_unless_late: u64,
    spurious_unless_duplicate: u64,
    /// Originals that arrived after their copy, and were reported.
    late: u64,
    /// This connection's flights with a hole, and those of all recent connections to its peer.
    pub(super) flights: FlightCounter,
    pub(super) flights_to_peer: Flights,
    /// Reports that were put down to the path's own duplicates.
    dismissed: u64,
    /// Needless fast retransmits that drew no report.
    unreported: Share,
    /// Losses that are not the model's own guesses, and where the first segment began.
    evident: u64,
    origin: Option<i64>,
    /// The model's sums of hidden reports and of losses, less the verdicts turned.
    hidden: f64,
    dropped: f64,
    /// How many needless copies the path may well have dropped, less those counted so.
    expected_drops: f64,
    /// Where the last segment ended, and the verdict on its last copy.
    last_end: Option<i64>,
    was_last_a_loss: bool,
}

impl Tally {
    /// Gives each copy of a segment its verdict. Segments must come in stream order.
    pub(super) fn add(
        &mut self,
        segment: &Segment,
        unmatched: &mut Unmatched,
        path: &Path,
        mut ruled: impl FnMut(Ruling),
    ) {
        if !segment.dsacked.is_multiple_of(segment.len()) && segment.dsacked > 1 {
            self.counts.warnings.insert(Warning::Resegmented);
        }
        let newest_first = (0..segment.copies.len()).rev();
        let reports = newest_first.map(|index| unmatched.report_for(segment, index, path));
        let mut reports: SmallVec<[_; 4]> = reports.collect();
        let continues_run = self.last_end.replace(segment.bytes.end) == Some(segment.bytes.start);
        for (index, copy) in segment.copies.iter().enumerate() {
            let report = reports.pop().flatten();
            let (proof, evidence) = prove(segment, index, report, continues_run, path);
            let is_loss = self.is_loss(segment, copy, proof, report, path);
            self.was_last_a_loss = is_loss;
            self.dismissed += u64::from(proof == Proof::Reported && is_loss);
            self.counts.lost += u64::from(is_loss);
            self.counts.spurious += u64::from(!is_loss);
            match proof {
                Proof::Spurious => {}
                Proof::SpuriousUnlessDuplicate => self.spurious_unless_duplicate += 1,
                _ => self.counts.lost_max += 1,
            }
            self.counts.lost_min += u64::from(proof == Proof::Lost);
            self.has_lost_tail |= proof == Proof::LostUnlessAckLost;
            self.lost_unless_late += u64::from(proof == Proof::LostUnlessLate);
            self.lost_unless_closed += u64::from(proof == Proof::LostUnlessClosed);
            self.lost_unless_report_lost += u64::from(proof == Proof::LostUnlessReportLost);
            if index == 0 {
                self.flights.add(segment, report.is_some());
            }
            let (verdict, evidence) = match proof {
                Proof::Unreported if is_loss => (Verdict::NeedlessAndLost, evidence),
                Proof::Reported if is_loss => (Verdict::Needed, Evidence::NoDuplicate),
                _ if is_loss => (Verdict::Needed, evidence),
                Proof::Remainder => (Verdict::Spurious, Evidence::Remainder),
                Proof::Unlisted if path.has_sack => (Verdict::Spurious, Evidence::Untold),
                _ if report.or(copy.needless.and(Some(Report::Due))).is_some() => {
                    (Verdict::Spurious, evidence)
                }
                _ => (Verdict::Spurious, Evidence::Inferred),
            };
            ruled(Ruling {
                sent: copy.sent,
                offset: segment.bytes.start,
                range: SeqRange::new(segment.bytes.start as u32, segment.bytes.end as u32),
                trigger: copy.trigger,
                attempt: index as u32 + 1,
                verdict,
                evidence,
                certain: matches!(proof, Proof::Lost | Proof::Spurious),
            });
        }
    }

    /// Whether the model takes a copy for a loss.
    fn is_loss(
        &mut self,
        segment: &Segment,
        copy: &Copy,
        proof: Proof,
        report: Option<Report>,
        path: &Path,
    ) -> bool {
        let is_fast = copy.trigger == Trigger::Fast;
        if copy.needless.is_some() && is_fast {
            self.unreported.add(report.is_none().into(), 1);
        }
        if copy.needless.is_some() {
            self.expected_drops += DROP_MARGIN * self.loss_rate(segment, path);
        }
        let is_loss = match proof {
            Proof::Unreported => {
                self.dropped += self.chance_of_drop(segment, copy, path);
                return path.keeps(Part::DroppedCopies) && take_one(&mut self.dropped);
            }
            Proof::Unlisted => {
                self.dropped += 2.0 * self.loss_rate(segment, path);
                return !path.keeps(Part::Unlisted) || take_one(&mut self.dropped);
            }
            Proof::Reported if is_paths_duplicate(segment, copy, report, path) => true,
            Proof::Reported | Proof::Spurious | Proof::SpuriousUnlessDuplicate => {
                if copy.needless.is_none() && is_fast && !segment.is_unlisted {
                    let h = self.hidden_share(report, path);
                    self.hidden = (self.hidden + h / (1.0 - h)).min(MAX_HIDDEN);
                }
                self.late += u64::from(copy.needless.is_none() && copy.follows_hole);
                false
            }
            Proof::LostUnlessLate
            | Proof::LostUnlessClosed
            | Proof::LostUnlessReportLost
            | Proof::Unproven => {
                !(is_fast && path.keeps(Part::HiddenReports) && take_one(&mut self.hidden))
            }
            Proof::LateRun => self.was_last_a_loss,
            Proof::Remainder => !path.keeps(Part::Remainder),
            Proof::Lost | Proof::LostUnlessAckLost | Proof::Unanswered => true,
        };
        self.origin.get_or_insert(segment.bytes.start);
        self.evident += u64::from(is_loss);
        is_loss
    }

    /// The chance that a needless copy which drew no report was dropped.
    fn chance_of_drop(&mut self, segment: &Segment, copy: &Copy, path: &Path) -> f64 {
        let is_sack = segment.first_ack.is_some_and(|ack| ack.is_sack);
        // After a timeout the receiver has been idle, and holds no ACK back.
        let is_after_timeout = copy.trigger == Trigger::AfterTimeout;
        let unseen = if copy.was_awaited && path.has_dsack {
            0.0
        } else {
            path.unseen()
        };
        let mut h = unseen + path.ablation.scale(Part::HiddenAtLeast, HIDDEN_AT_LEAST);
        let is_merged = copy.needless == Some(Evidence::Untold);
        if (is_sack || is_merged || !path.has_dsack) && !is_after_timeout {
            h += (path.ablation).scale(Part::HiddenOutOfOrder, HIDDEN_OUT_OF_ORDER);
        }
        let q = self.loss_rate(segment, path);
        let mut chance = if q > h { 1.0 } else { q / (q + h) };
        // Going back after a timeout, the sender resends whole flights. Unnamed reports go missing
        // by the dozen when a busy receiver merges those, and nothing shows it. So the missing
        // reports stand for as many drops as the path's rate makes likely, unless the
        // rate is that of a full queue, which drops whole runs.
        if is_after_timeout && !path.has_dsack && q < CONGESTED {
            chance = if path.hides_reports() { chance } else { 1.0 };
            chance = chance.min(self.expected_drops.max(0.0));
        }
        self.expected_drops -= chance;
        chance
    }

    /// `h` for the report of a late original, where one like it was seen.
    fn hidden_share(&self, report: Option<Report>, path: &Path) -> f64 {
        // An unnamed report is hidden by any ACK that the receiver was holding back.
        let held = path.holding.value() * f64::from(report != Some(Report::Dsack));
        let share = self.unreported.value().max(held).max(path.missing.value());
        share.min(HIDDEN_PER_SEEN / (1.0 + HIDDEN_PER_SEEN))
    }

    /// `q`: the share of the transmissions up to `segment` that were lost.
    fn loss_rate(&self, segment: &Segment, path: &Path) -> f64 {
        let bytes = segment.bytes.end - self.origin.unwrap_or(segment.bytes.start);
        let copies = self.counts.lost + self.counts.spurious;
        let sent = bytes.max(0) as f64 / f64::from(segment.len()) + copies as f64;
        (self.evident as f64 + 0.5)
            / (sent + path.ablation.scale(Part::PriorSegments, PRIOR_SEGMENTS))
    }

    /// Counts copies for which the ledger has no room.
    pub(super) fn overflow(&mut self, copies: u64) {
        self.counts.lost += copies;
        self.counts.lost_max += copies;
        self.counts.warnings.insert(Warning::LedgerFull);
    }

    /// The counts, with room in the range for the exceptions to the proofs.
    pub(super) fn estimate(&self, path: &Path) -> Estimate {
        let hidden = |seen: u64| {
            (seen as f64 * path.ablation.scale(Part::HiddenPerSeen, HIDDEN_PER_SEEN)) as u64
        };
        let (mut counts, late) = (self.counts, path.reorderings + self.late);
        // Without SACK, a late original looks like a duplicate, and a lost ACK like a report.
        let doubts = if path.has_sack {
            0
        } else {
            self.dismissed + path.missing.part.min(self.evident)
        };
        counts.lost_max += self
            .spurious_unless_duplicate
            .min(hidden(path.duplications) + doubts);
        // With no reordering seen, these copies have merged ACKs, which may hide the first.
        if path.has_sack && (late == 0 || path.is_short()) || !path.hides_reports() {
            let may_be_late = match (path.is_short(), path.has_dsack) {
                // Only PAWS hides a late original from D-SACK, and takes a delay of two ticks.
                (true, true) => self.flights.late_segments + 1,
                (true, false) => hidden(late) + LATE_WITHOUT_SIGN,
                (false, _) => hidden(late) + 1,
            };
            counts.lost_min += self.lost_unless_late.saturating_sub(may_be_late);
        }
        if self.flights_to_peer.show_loss_at_close() {
            counts.lost_min += self.lost_unless_closed;
        }
        if !path.hides_reports() {
            let may_be_needless = hidden(counts.spurious) + 1;
            counts.lost_min += self.lost_unless_report_lost.saturating_sub(may_be_needless);
        }
        if path.has_sack && path.is_short() && !path.drops_many_acks() {
            counts.lost_min = counts.lost_min.max(self.flights.sum().with_loss());
        }
        // Any number of unreported tail retransmissions may have been for lost ACKs, but hardly
        // all on a connection that shows no other loss.
        if self.has_lost_tail {
            counts.lost_min = counts.lost_min.max(1);
        }
        counts.reorderings = path.reorderings;
        counts.misses_acks = path.missing.part >= 4 || path.is_thinned();
        counts.lost = counts.lost.max(counts.lost_min);
        counts.spurious -= counts.lost - self.counts.lost;
        counts
    }
}

/// On a path that duplicates and keeps order, an original that was overtaken does not come late.
fn is_paths_duplicate(segment: &Segment, copy: &Copy, report: Option<Report>, path: &Path) -> bool {
    let was_overtaken = match copy.trigger {
        Trigger::Fast => !segment.is_unlisted,
        Trigger::AfterTimeout => false,
        _ => report != Some(Report::Dsack),
    };
    was_overtaken
        && copy.needless.is_none()
        && path.mostly_duplicates()
        && path.keeps(Part::PathDuplicates)
}

/// Takes one off a sum that rounds to one or more.
fn take_one(sum: &mut f64) -> bool {
    let has_one = *sum >= 0.5;
    *sum -= f64::from(has_one);
    has_one
}
