//! Why segments were resent, and what that cost.

mod pattern;
#[cfg(test)]
mod tests;
mod timeouts;

use self::pattern::Pattern;
use self::timeouts::Timeouts;
use crate::estimator::ClassifiedAck;
use crate::event::{Nanos, Retransmit, Seq, Trigger};
use crate::report::{Causes, Evidence, Ruling, Timeout, Verdict};

/// One connection's diagnosis, from its events and the estimator's verdicts.
#[derive(Clone, Default)]
pub(crate) struct Diagnosis {
    causes: Causes,
    timeouts: Timeouts,
    pattern: Pattern,
    /// The last segment repaired, and whether that took no timeout.
    last_repair: Option<(i64, bool)>,
}

impl Diagnosis {
    pub(crate) fn on_retransmit(&mut self, time: Nanos, copy: &Retransmit) {
        self.causes.retransmits[copy.trigger as usize] += u64::from(copy.segments());
        if let Some(unjudged) = self.timeouts.on_retransmit(time, copy) {
            self.causes.count_timeout(&unjudged);
        }
    }

    pub(crate) fn on_ack(&mut self, time: Nanos, ack: &ClassifiedAck) {
        self.timeouts.on_ack(time, ack);
    }

    /// Takes verdicts in stream order, copies of the same bytes oldest first.
    pub(crate) fn on_ruling(&mut self, ruling: &Ruling) {
        let causes = &mut self.causes;
        causes.lost_retransmits += u64::from(ruling.is_lost_retransmit());
        if ruling.verdict == Verdict::Spurious && ruling.evidence != Evidence::Remainder {
            causes.spurious[ruling.trigger as usize] += 1;
        }
        self.timeouts.on_ruling(ruling);
        if ruling.verdict != Verdict::Needed {
            return;
        }
        if ruling.attempt == 1 {
            self.pattern.on_loss(ruling, causes);
        }
        if ruling.evidence != Evidence::Unanswered {
            // A segment counts once, by the last copy that it needed.
            let was_quick = !matches!(ruling.trigger, Trigger::Timeout | Trigger::AfterTimeout);
            match self.last_repair.replace((ruling.offset, was_quick)) {
                Some((offset, quick)) if offset == ruling.offset => {
                    causes.repaired_without_timeout -= u64::from(quick);
                }
                _ => causes.repaired += 1,
            }
            causes.repaired_without_timeout += u64::from(was_quick);
        }
    }

    /// Gives a cause to each timeout whose window lies below `first_open`, the lowest byte that
    /// awaits a verdict, if any does.
    pub(crate) fn settle(
        &mut self,
        first_open: Option<Seq>,
        mut judged: impl FnMut(Nanos, Timeout),
    ) {
        while let Some((time, timeout)) = self.timeouts.next_judged(first_open) {
            self.causes.count_timeout(&timeout);
            judged(time, timeout);
        }
    }

    /// The figures as they stand. `rule` must pass on the verdicts that are not final yet.
    pub(crate) fn causes(&self, rule: impl FnOnce(&mut dyn FnMut(&Ruling))) -> Causes {
        let mut ahead = self.clone();
        rule(&mut |ruling| ahead.on_ruling(ruling));
        ahead.settle(None, |_, _| ());
        ahead.pattern.end_period(&mut ahead.causes);
        Causes {
            timeouts_settled: self.causes.timeouts,
            ..ahead.causes
        }
    }
}
