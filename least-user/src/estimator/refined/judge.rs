//! Weighs what is known of a segment, and of its path, into a verdict on each copy.

use super::ledger::{Copy, Entry};
use super::signs::Signs;
use crate::event::{Nanos, SeqRange, Trigger};
use crate::report::{Evidence, Ruling, Verdict};

/// What the connection has shown of its path and its receiver.
#[derive(Clone, Copy, Default)]
pub(super) struct Traits {
    pub(super) sack: bool,
    pub(super) dsack: bool,
    /// Originals that arrived after later data.
    pub(super) reorderings: u64,
    /// Surplus arrivals that no retransmission explains.
    pub(super) duplications: u64,
    /// When an ACK last went missing.
    pub(super) last_gap: Option<Nanos>,
}

impl Traits {
    /// Whether a surplus arrival after a needed-looking copy is likelier the path's own duplicate
    /// than a late original.
    fn blames_path(&self) -> bool {
        self.duplications > self.reorderings
    }
}

pub(super) fn judge(
    entry: &Entry,
    traits: &Traits,
    signs: &mut Signs,
    mut rule: impl FnMut(Ruling),
) {
    let mut dsacks = entry.dsacks();
    let mut own_signs = entry.reported() - dsacks;
    let mut findings = smallvec::SmallVec::<[Finding; 4]>::new();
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
        } else if copy.needless.is_some() || !traits.blames_path() {
            signs.claim(entry, entry.quiet_after())
        } else {
            None
        };
        findings.push(find(entry, copy, report, traits));
    }
    let range = SeqRange::new(entry.bytes.start as u32, entry.bytes.end as u32);
    for ((attempt, copy), finding) in (1..).zip(&entry.copies).zip(findings.into_iter().rev()) {
        let (verdict, evidence, certain) = finding;
        rule(Ruling {
            sent: copy.sent,
            range,
            trigger: copy.trigger,
            attempt,
            verdict,
            evidence,
            certain,
        });
    }
}

/// A verdict, its evidence, and whether that rules out the other reading.
type Finding = (Verdict, Evidence, bool);

fn find(entry: &Entry, copy: &Copy, report: Option<Evidence>, traits: &Traits) -> Finding {
    use Verdict::{Needed, NeedlessAndLost, Spurious};
    match (report, copy.needless) {
        (Some(report), Some(_)) => (Spurious, report, true),
        (Some(Evidence::Dsack), None) if traits.blames_path() && copy.trigger == Trigger::Fast => {
            (Needed, Evidence::NoDuplicate, false)
        }
        (Some(report), None) => (
            Spurious,
            report,
            report == Evidence::Dsack && traits.duplications == 0,
        ),
        (None, Some(proof)) if copy.unreported => (NeedlessAndLost, proof, false),
        (None, Some(proof)) => (Spurious, proof, false),
        (None, None) => {
            let Some(cover) = entry.cover else {
                return (Needed, Evidence::Unanswered, false);
            };
            let evidence = if copy.sent < entry.copies[0].sent
                || entry.copies.len() > 1 && copy.sent != entry.copies[0].sent
            {
                Evidence::LostRetransmit
            } else if cover.by_echo {
                Evidence::TimestampEcho
            } else {
                Evidence::NoDuplicate
            };
            (
                Needed,
                evidence,
                traits.reorderings == 0 || traits.dsack && traits.last_gap.is_none(),
            )
        }
    }
}

fn take(count: &mut usize) -> bool {
    count.checked_sub(1).map(|rest| *count = rest).is_some()
}
