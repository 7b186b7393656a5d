//! Stage 3: adds the proofs up to a range, and places `lost` within it.
//!
//! The model has two rates, both measured on the connection: `q`, the chance that the path loses a
//! segment, and `h`, the chance that a duplicate notice is hidden.
//!
//! | Retransmission | Counts as |
//! |---|---|
//! | redundant, with no notice | lost if `q > h`, else `q / (q + h)` losses: the notice may be hidden |
//! | of an unlisted segment | `2q` losses: its own, or the original's |
//! | of a late original, with a notice | a duplicate, and stands for `h / (1 - h)` hidden ones |
//!
//! The fractions are summed, and a verdict is reversed whenever a sum rounds to one.
//!
//! `refined/mod.rs` defines the words, such as notice and redundant.

use smallvec::{SmallVec, smallvec};

use super::flights::{FlightCounter, Flights};
use super::ledger::{Retransmission, Run, Segment};
use super::path::{Path, Share};
use super::prove::{Case, Notice, Proof, Unmatched};
use crate::estimator::margin::HIDDEN_PER_SEEN;
use crate::event::{SeqRange, Trigger, Warning, Warnings};
use crate::report::{Evidence, Ruling, Verdict};
use crate::units::Offset;

/// Within a host two neighbours can come late with no sign, unless the receiver has D-SACK.
const LATE_WITHOUT_SIGN: u64 = 2;
/// Until it is measured, `q` is as if half a segment had been lost among so many.
const PRIOR_SEGMENTS: f64 = 50.0;
/// `h` for any notice, and for a notice that SACK compression or a delayed ACK can swallow.
const HIDDEN_AT_LEAST: f64 = 0.002;
const HIDDEN_OUT_OF_ORDER: f64 = 0.3;
/// Drops among a few segments scatter about their mean, so room is left for half as many again.
const DROP_MARGIN: f64 = 1.5;
/// A loss rate that suggests a full queue.
const CONGESTED: f64 = 0.04;
/// Hidden notices lie near those that are seen, so a long connection does not save more up.
const MAX_HIDDEN: f64 = 64.0;
/// Fewer missing ACKs than this are too few to explain needless retransmissions.
const SEVERAL_ACKS: u64 = 4;

/// The counts that the verdicts add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Estimate {
    pub(crate) lost: u64,
    pub(crate) lost_min: u64,
    pub(crate) lost_max: u64,
    pub(crate) spurious: u64,
    pub(crate) unacknowledged: u64,
    /// Duplicates that no retransmission in the ledger explains.
    pub(crate) duplications: u64,
    /// Originals that arrived after later data.
    pub(crate) reorderings: u64,
    /// Whether several ACKs are known not to have come.
    pub(crate) misses_acks: bool,
    pub(crate) warnings: Warnings,
}

#[derive(Clone, Default)]
pub(super) struct Tally {
    /// The verdicts and warnings. [`Tally::estimate`] fills in the rest.
    pub(super) counts: Estimate,
    /// How many retransmissions had each [`Proof`].
    proofs: [u64; Proof::COUNT],
    /// Originals that arrived after their retransmission, and drew a notice.
    late: u64,
    /// This connection's flights with a hole, and those of all recent connections to its peer.
    pub(super) flights: FlightCounter,
    pub(super) flights_to_peer: Flights,
    /// Notices that were put down to duplication by the path.
    dismissed: u64,
    /// Of the redundant fast retransmits, those that drew no notice.
    without_notice: Share,
    /// Losses that are not the model's own guesses, and the offset from which they were counted.
    evident: u64,
    origin: Option<Offset>,
    /// The model's sums of hidden notices and of losses, less the verdicts reversed for them.
    hidden: f64,
    dropped: f64,
    /// How many redundant retransmissions the path may well have dropped, less those counted so.
    expected_drops: f64,
    /// Where the last segment ended, and the verdict on its last retransmission.
    last_end: Option<Offset>,
    was_last_a_loss: bool,
    run: Run,
}

impl Tally {
    /// Gives each retransmission of a segment its verdict. Segments must come in stream order.
    /// `above` are the later segments in the ledger.
    pub(super) fn add<'a>(
        &mut self,
        segment: &'a Segment,
        above: impl Iterator<Item = &'a Segment>,
        unmatched: &mut Unmatched,
        path: &Path,
        mut ruled: impl FnMut(&Ruling),
    ) {
        if !segment.dsacked.is_multiple_of(segment.len()) && segment.dsacked > 1 {
            self.counts.warnings.insert(Warning::Resegmented);
        }
        let mut notices: SmallVec<[_; 4]> = smallvec![None; segment.count()];
        for (index, notice) in notices.iter_mut().enumerate().rev() {
            *notice = unmatched.take(segment, index, path);
        }
        self.flights.add(segment, notices[0].is_some());
        let continues_run = self.last_end.replace(segment.bytes.end) == Some(segment.bytes.start);
        if !continues_run {
            self.run = segment.run(above);
        }
        for (index, rtx) in segment.retransmissions.iter().enumerate() {
            let case = Case {
                segment,
                rtx,
                index,
                notice: notices[index],
                continues_run,
                run: self.run,
                path,
            };
            let (proof, evidence) = case.prove();
            let is_loss = self.is_loss(&case, proof);
            self.was_last_a_loss = is_loss;
            self.proofs[proof as usize] += 1;
            if is_loss {
                self.counts.lost += 1;
            } else {
                self.counts.spurious += 1;
            }
            ruled(&ruling(&case, proof, evidence, is_loss));
        }
    }

    /// Whether the model takes a retransmission to stand for a loss.
    fn is_loss(&mut self, case: &Case, proof: Proof) -> bool {
        let segment = case.segment;
        let rtx = case.rtx;
        let path = case.path;
        let is_fast = rtx.trigger == Trigger::Fast;
        if rtx.redundant.is_some() {
            self.expected_drops += DROP_MARGIN * self.loss_rate(segment);
            if is_fast {
                self.without_notice.observe(case.notice.is_none());
            }
        }
        let is_loss = match proof {
            Proof::RedundantOnly => {
                self.dropped += self.chance_of_drop(segment, rtx, path);
                return take_one(&mut self.dropped);
            }
            Proof::Unlisted => {
                self.dropped += 2.0 * self.loss_rate(segment);
                return take_one(&mut self.dropped);
            }
            Proof::NoticeOnly if is_duplicated_by_path(case) => {
                self.dismissed += 1;
                true
            }
            Proof::NoticeOnly | Proof::Spurious | Proof::SpuriousUnlessDuplicated => {
                if rtx.redundant.is_none() && is_fast && !segment.is_unlisted {
                    let h = self.hidden_share(case.notice, path);
                    self.hidden = (self.hidden + h / (1.0 - h)).min(MAX_HIDDEN);
                }
                if rtx.redundant.is_none() && rtx.follows_hole {
                    self.late += 1;
                }
                false
            }
            // One needless retransmission makes RACK resend all that left before it (RFC 8985, section 6.2).
            Proof::Unproven if is_fast && case.continues_run && path.is_short() => {
                self.was_last_a_loss
            }
            Proof::BesideLate if case.run.has_merged_dsack => false,
            Proof::LostUnlessLate
            | Proof::BesideLate
            | Proof::LostUnlessSilent
            | Proof::LostUnlessNoticeLost
            | Proof::Unproven => !(is_fast && take_one(&mut self.hidden)),
            Proof::LateRun => self.was_last_a_loss,
            Proof::Remainder => false,
            Proof::Lost | Proof::LostUnlessAckLost | Proof::Unanswered => true,
        };
        self.origin.get_or_insert(segment.bytes.start);
        // What was too big says nothing of the chance that the path loses a smaller segment.
        if is_loss && !segment.was_too_big {
            self.evident += 1;
        }
        is_loss
    }

    /// The chance that a redundant retransmission which drew no notice was dropped.
    fn chance_of_drop(&mut self, segment: &Segment, rtx: &Retransmission, path: &Path) -> f64 {
        let mut h = HIDDEN_AT_LEAST;
        if !(rtx.was_awaited && path.has_dsack) {
            h += path.unseen();
        }
        let is_sack = segment.first_ack.is_some_and(|ack| ack.is_sack);
        // Within a host, the CPU that delayed an original takes a whole run of duplicates at once.
        let is_merged = rtx.redundant == Some(Evidence::Untold)
            || rtx.trigger == Trigger::Fast && path.is_short();
        // After a timeout the receiver has been idle, and holds no ACK back.
        let is_after_timeout = rtx.trigger == Trigger::AfterTimeout;
        if (is_sack || is_merged || !path.has_dsack) && !is_after_timeout {
            h += HIDDEN_OUT_OF_ORDER;
        }
        let q = self.loss_rate(segment);
        let mut chance = if q > h { 1.0 } else { q / (q + h) };
        // Going back after a timeout, the sender resends whole flights. A busy receiver merges
        // their unnamed notices by the dozen, and nothing shows it. So the missing notices stand
        // for as many drops as `q` makes likely, unless a full queue may have dropped whole runs.
        if is_after_timeout && !path.has_dsack && q < CONGESTED {
            chance = if path.hides_notices() { chance } else { 1.0 };
            chance = chance.min(self.expected_drops.max(0.0));
        }
        self.expected_drops -= chance;
        chance
    }

    /// `h` for a late original's notice of the same kind as `notice`.
    fn hidden_share(&self, notice: Option<Notice>, path: &Path) -> f64 {
        let mut share = self.without_notice.value().max(path.missing.value());
        if notice != Some(Notice::Dsack) {
            // An unnamed notice is hidden by any ACK that the receiver was holding back.
            share = share.max(path.holding.value());
        }
        share.min(HIDDEN_PER_SEEN as f64 / (HIDDEN_PER_SEEN + 1) as f64)
    }

    /// `q`: the share of the transmissions up to `segment` that were lost.
    fn loss_rate(&self, segment: &Segment) -> f64 {
        let bytes = segment.bytes.end - self.origin.unwrap_or(segment.bytes.start);
        let retransmitted = self.counts.lost + self.counts.spurious;
        let sent = bytes.max(0) as f64 / f64::from(segment.len()) + retransmitted as f64;
        (self.evident as f64 + 0.5) / (sent + PRIOR_SEGMENTS)
    }

    /// The counts, with room in the range for the exceptions to the proofs.
    pub(super) fn estimate(&self, path: &Path) -> Estimate {
        let hidden = |seen: u64| seen.saturating_mul(HIDDEN_PER_SEEN);
        let count = |proof| self.proofs[proof as usize];
        let mut counts = self.counts;
        counts.lost_min = count(Proof::Lost);
        counts.lost_max = counts.lost + counts.spurious - count(Proof::Spurious);
        let mut false_notices = hidden(path.duplications);
        if !path.has_sack {
            // Here a late original looks like duplication, and a lost ACK like a notice.
            false_notices += self.dismissed + path.missing.part.min(self.evident);
        }
        counts.lost_max -= count(Proof::SpuriousUnlessDuplicated).saturating_sub(false_notices);
        // Even with no reordering seen, a merged ACK may have hidden the first late original.
        let late = path.reorderings + self.late;
        if path.has_sack && (late == 0 || path.is_short()) || !path.hides_notices() {
            let may_be_late = if !path.is_short() {
                hidden(late) + 1
            } else if path.has_dsack {
                // Only PAWS hides a late original from D-SACK, and takes a delay of two ticks.
                self.flights.late_segments + 1
            } else {
                hidden(late) + LATE_WITHOUT_SIGN
            };
            counts.lost_min += count(Proof::LostUnlessLate).saturating_sub(may_be_late);
        }
        if self.flights_to_peer.show_loss() || self.flights.sum().show_loss() {
            counts.lost_min += count(Proof::LostUnlessSilent);
        }
        if !path.hides_notices() {
            let may_be_needless = hidden(counts.spurious) + 1;
            counts.lost_min += count(Proof::LostUnlessNoticeLost).saturating_sub(may_be_needless);
        }
        if path.has_sack && path.is_short() && !path.misses_many_acks() {
            let flights = self.flights.with_loss(path.unnamed_races());
            counts.lost_min = counts.lost_min.max(flights);
        }
        // Any number of tail retransmissions without a notice may have been for lost ACKs, but
        // hardly all on a connection that shows no other loss.
        if count(Proof::LostUnlessAckLost) > 0 {
            counts.lost_min = counts.lost_min.max(1);
        }
        counts.duplications = path.duplications;
        counts.reorderings = path.reorderings;
        counts.misses_acks = path.missing.part >= SEVERAL_ACKS;
        counts.lost = counts.lost.max(counts.lost_min);
        counts.spurious -= counts.lost - self.counts.lost;
        counts
    }
}

/// Words the model's decision as a verdict. Where that goes against the proof's `evidence`, the
/// ruling names the guess instead.
fn ruling(case: &Case, proof: Proof, evidence: Evidence, is_loss: bool) -> Ruling {
    let has_sign = case.notice.is_some() || case.rtx.redundant.is_some();
    let (verdict, evidence) = match proof {
        Proof::RedundantOnly if is_loss => (Verdict::NeedlessAndLost, evidence),
        Proof::NoticeOnly if is_loss => (Verdict::Needed, Evidence::NoDuplicate),
        _ if is_loss => (Verdict::Needed, evidence),
        Proof::Remainder => (Verdict::Spurious, Evidence::Remainder),
        Proof::Unlisted if case.path.has_sack => (Verdict::Spurious, Evidence::Untold),
        _ if has_sign => (Verdict::Spurious, evidence),
        _ => (Verdict::Spurious, Evidence::Inferred),
    };
    let bytes = case.segment.bytes;
    Ruling {
        sent: case.rtx.sent.0,
        offset: bytes.start.0,
        range: SeqRange::new(bytes.start.seq().0, bytes.end.seq().0),
        trigger: case.rtx.trigger,
        attempt: case.index as u32 + 1,
        verdict,
        evidence,
        certain: matches!(proof, Proof::Lost | Proof::Spurious),
        wait: [
            case.segment.due_at(),
            case.segment.repaired_at(case.rtx, case.path),
        ],
        snd_nxt: case.rtx.snd_nxt,
    }
}

/// Whether the path's own duplicate drew the notice. On a path that duplicates and keeps order, an
/// original that was overtaken is lost, and cannot have drawn it.
fn is_duplicated_by_path(case: &Case) -> bool {
    let was_overtaken = match case.rtx.trigger {
        Trigger::Fast => !case.segment.is_unlisted,
        Trigger::AfterTimeout => false,
        _ => case.notice != Some(Notice::Dsack),
    };
    was_overtaken && case.rtx.redundant.is_none() && case.path.mostly_duplicates()
}

/// Takes one off a sum that rounds to one or more.
fn take_one(sum: &mut f64) -> bool {
    let has_one = *sum >= 0.5;
    if has_one {
        *sum -= 1.0;
    }
    has_one
}
