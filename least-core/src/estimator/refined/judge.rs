//! Weighs what is known of a segment, and of its path, into a verdict on each copy.

use smallvec::SmallVec;

use super::ledger::{Copy, Entry};
use super::signs::Signs;
use super::traits::Traits;
use crate::event::{SeqRange, Trigger, Warning, Warnings};
use crate::report::Verdict::{Needed, NeedlessAndLost, Spurious};
use crate::report::{Evidence, Ruling, Verdict};

/// Drops among a few copies scatter about their mean, so room is left for half as many again.
const DROP_MARGIN: f64 = 1.5;
/// Hidden reports lie near the seen ones, so a long connection does not save them up.
const MAX_OWED: f64 = 64.0;

/// The counts that the verdicts add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Estimate {
    pub(crate) lost: u64,
    pub(crate) lost_min: u64,
    pub(crate) lost_max: u64,
    pub(crate) spurious: u64,
    pub(crate) warnings: Warnings,
}

/// A verdict, its evidence, and how far to trust it.
type Finding = (Verdict, Evidence, Trust);

#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Certain,
    /// Only a report that went missing would overturn it.
    UnlessHidden,
    Likely,
}

/// Judges segments in stream order, and learns from each how often reports go missing.
#[derive(Clone, Default)]
pub(super) struct Judge {
    counts: Estimate,
    /// Losses that stand unless a report was hidden.
    exposed: u64,
    /// Fast retransmits proven needless with a report, and presumed to have arrived without one.
    /// Copies after a timeout are left out: they meet full queues, so many are really dropped.
    caught: u64,
    missed: u64,
    /// Surplus arrivals known from a D-SACK alone, and from a sign alone.
    by_dsack: u64,
    by_sign: u64,
    /// How many more of those should have gone unreported, less those ruled so.
    owed: f64,
    /// How many needless copies the path may well have dropped, less those ruled so.
    expected_drops: f64,
    /// The last copy was needless, and went unreported.
    is_in_silence: bool,
    /// Where the first segment judged began.
    origin: Option<i64>,
}

impl Judge {
    pub(super) fn estimate(&self) -> Estimate {
        // Hidden reports are bounded by those seen: at worst two for each sign and one for each
        // two other late arrivals, and three where none was seen (the rule of three).
        let hidden = self
            .exposed
            .min(3 + 2 * self.by_sign + (self.by_dsack + self.caught + self.missed) / 2);
        Estimate {
            lost_min: self.counts.lost_min + self.exposed - hidden,
            ..self.counts
        }
    }

    pub(super) fn warn(&mut self, warning: Warning) {
        self.counts.warnings.insert(warning);
    }

    /// Counts copies for which the ledger has no room.
    pub(super) fn overflow(&mut self, copies: u64) {
        self.counts.lost += copies;
        self.counts.lost_max += copies;
        self.warn(Warning::LedgerFull);
    }

    pub(super) fn rule(
        &mut self,
        entry: &Entry,
        traits: &Traits,
        signs: &mut Signs,
        mut ruled: impl FnMut(Ruling),
    ) {
        self.origin.get_or_insert(entry.bytes.start);
        let mut dsacks = entry.dsacks();
        let mut own_signs = entry.reported() - dsacks;
        let mut findings = SmallVec::<[Finding; 4]>::new();
        // Reports go to the newest copies, which are the likeliest to have been needless.
        for copy in entry.copies.iter().rev() {
            let report = if take(&mut dsacks) {
                Some(Evidence::Dsack)
            } else if take(&mut own_signs) {
                Some(if traits.sack {
                    Evidence::RedundantSack
                } else {
                    Evidence::DuplicateAck
                })
            } else if copy.is_remainder || copy.needless.is_none() && is_too_late(entry, traits) {
                None
            } else {
                signs.claim(entry)
            };
            findings.push(self.find(entry, copy, report, traits));
        }
        if !entry.dsacked.is_multiple_of(entry.len()) && entry.dsacked > 1 {
            self.warn(Warning::Resegmented);
        }
        let range = SeqRange::new(entry.bytes.start as u32, entry.bytes.end as u32);
        for ((attempt, copy), finding) in (1..).zip(&entry.copies).zip(findings.into_iter().rev()) {
            let (verdict, evidence, trust) = finding;
            let (is_loss, certain) = (verdict.is_loss(), trust == Trust::Certain);
            self.counts.lost += u64::from(is_loss);
            self.counts.spurious += u64::from(!is_loss);
            self.counts.lost_min += u64::from(is_loss && certain);
            self.counts.lost_max += u64::from(is_loss || !certain);
            self.exposed += u64::from(trust == Trust::UnlessHidden);
            ruled(Ruling {
                sent: copy.sent,
                offset: entry.bytes.start,
                range,
                trigger: copy.trigger,
                attempt,
                verdict,
                evidence,
                certain,
            });
        }
    }

    fn find(
        &mut self,
        entry: &Entry,
        copy: &Copy,
        report: Option<Evidence>,
        traits: &Traits,
    ) -> Finding {
        if copy.is_remainder {
            return (Spurious, Evidence::Remainder, Trust::Certain);
        }
        if copy.needless.is_some() {
            self.expected_drops += DROP_MARGIN * self.loss_rate(entry);
        }
        let is_dropped = self.looks_dropped(entry, copy, traits);
        let was_in_silence = std::mem::replace(
            &mut self.is_in_silence,
            copy.needless.is_some() && report.is_none(),
        );
        match (copy.needless, report) {
            (Some(_), Some(report)) => {
                self.caught += u64::from(copy.trigger == Trigger::Fast);
                (Spurious, report, Trust::Certain)
            }
            (Some(proof), None) if is_dropped => {
                self.expected_drops -= 1.0;
                (NeedlessAndLost, proof, Trust::Likely)
            }
            (Some(proof), None) => {
                // A run of them is one event, and may well be a drop.
                self.missed += u64::from(copy.trigger == Trigger::Fast && !was_in_silence);
                (Spurious, proof, Trust::Likely)
            }
            // On a path that duplicates and keeps order, an overtaken original does not come late.
            (None, Some(report))
                if traits.blames_path()
                    && (copy.trigger == Trigger::Fast
                        || report != Evidence::Dsack && copy.trigger != Trigger::AfterTimeout) =>
            {
                (Needed, Evidence::NoDuplicate, Trust::Likely)
            }
            (None, Some(report)) => self.reported_only(copy, report, traits),
            (None, None) if is_untold(entry, copy) => (Spurious, Evidence::Untold, Trust::Likely),
            (None, None) => self.without_evidence(entry, copy, traits),
        }
    }

    /// Whether a needless copy that drew no report is likelier to have been dropped than hidden.
    fn looks_dropped(&self, entry: &Entry, copy: &Copy, traits: &Traits) -> bool {
        let is_old = entry.cover.is_some_and(|cover| !cover.is_selective);
        if traits.dsack {
            // ACKs are lost here and there, while a full queue drops a run of copies.
            return copy.is_missed || self.is_in_silence && is_old && !traits.is_numbered;
        }
        // A receiver that has answered every segment at once would have answered this one.
        let is_prompt = traits.sack && !traits.tempo.has_held();
        // After a timeout the receiver has been idle and holds no ACK back, but it may merge
        // arrivals. So silence stands for no more drops than the path makes.
        is_prompt && copy.is_missed
            || copy.trigger == Trigger::AfterTimeout && self.expected_drops >= 0.5
    }

    /// The share of segments lost on the way to `entry`.
    fn loss_rate(&self, entry: &Entry) -> f64 {
        let span = entry.bytes.end - self.origin.unwrap_or(entry.bytes.start);
        let copies = self.counts.lost + self.counts.spurious;
        self.counts.lost as f64 / (span.max(1) as f64 / f64::from(entry.len()) + copies as f64)
    }

    /// Proofs and reports are independent, so the share of proven copies that went unreported tells
    /// how many arrivals like this one did.
    fn reported_only(&mut self, copy: &Copy, report: Evidence, traits: &Traits) -> Finding {
        let odds = (self.missed as f64 / (self.caught + 1) as f64).min(1.0);
        let is_named = report == Evidence::Dsack;
        self.by_dsack += u64::from(is_named);
        self.by_sign += u64::from(!is_named);
        if copy.trigger == Trigger::Fast {
            let by_tempo = if is_named { 0.0 } else { traits.tempo.odds() };
            self.owed = (self.owed + odds.max(by_tempo)).min(MAX_OWED);
        }
        let is_sure = match is_named {
            true => !traits.blames_path(),
            false => traits.sack && traits.reorderings > 0 && traits.duplications == 0,
        };
        match is_sure {
            true => (Spurious, report, Trust::Certain),
            false => (Spurious, report, Trust::Likely),
        }
    }

    fn without_evidence(&mut self, entry: &Entry, copy: &Copy, traits: &Traits) -> Finding {
        let Some(cover) = entry.cover else {
            return (Needed, Evidence::Unanswered, Trust::Likely);
        };
        let evidence = match (copy.follows_loss, cover.by_echo) {
            (true, _) => Evidence::LostRetransmit,
            (_, true) => Evidence::TimestampEcho,
            _ => Evidence::NoDuplicate,
        };
        // An original that was overtaken, or beaten by its copy, takes reordering to arrive.
        // A duplicate of the last segment sent is echoed too, so there the echo proves nothing.
        let came_first = cover.by_echo && (traits.dsack || entry.bytes.end < copy.high_data);
        let may_have_come = traits.reorderings > 0 || copy.trigger != Trigger::Fast && !came_first;
        // SACK compression erases the D-SACK of data held out of order, and PAWS sends none.
        let is_unnamed = !traits.dsack || cover.is_selective || cover.after_newer;
        let may_be_hidden = !traits.sack
            || is_unnamed && traits.tempo.has_held()
            || self.missed > 0
            || !traits.is_numbered
            || traits.last_gap >= Some(copy.sent);
        if !(may_have_come && may_be_hidden) {
            (Needed, evidence, Trust::Certain)
        } else if self.owed >= 0.5 && copy.trigger == Trigger::Fast {
            self.owed -= 1.0;
            (Spurious, Evidence::Inferred, Trust::Likely)
        } else {
            (Needed, evidence, Trust::UnlessHidden)
        }
    }
}

/// Whether a copy sent after a timeout is known to have come first. For an earlier transmission to
/// arrive after that, the path would have to reorder by as long as the timer ran.
fn is_too_late(entry: &Entry, traits: &Traits) -> bool {
    entry.cover.is_some_and(|cover| cover.by_echo)
        && match entry.last().trigger {
            Trigger::Timeout => true,
            Trigger::AfterTimeout => traits.reorderings == 0,
            _ => false,
        }
}

/// The duplicate of untold data draws a SACK block that looks like news, and so may leave no sign.
fn is_untold(entry: &Entry, copy: &Copy) -> bool {
    copy.is_untold && entry.cover.is_some_and(|cover| !cover.by_echo)
}

fn take(count: &mut usize) -> bool {
    count.checked_sub(1).map(|rest| *count = rest).is_some()
}
