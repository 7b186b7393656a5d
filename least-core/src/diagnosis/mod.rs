//! Why segments were resent, and what that cost.

mod cause;
mod pattern;
mod runs;
#[cfg(test)]
mod tests;
mod timeouts;

use self::pattern::Pattern;
use self::runs::Runs;
use self::timeouts::Timeouts;
use crate::estimator::{ClassifiedAck, Estimate};
use crate::event::{Nanos, Retransmit, Seq, Status, Trigger};
use crate::report::{Cause, Causes, Evidence, Ruling, Timeout, Verdict};

/// One connection's diagnosis, from its events and the estimator's verdicts.
#[derive(Clone, Default)]
pub(crate) struct Diagnosis {
    causes: Causes,
    timeouts: Timeouts,
    pattern: Pattern,
    runs: Runs,
    /// When the first lost segment was resent.
    pub(crate) since: Option<Nanos>,
    /// Copies of segments on which no ACK could report.
    unlisted: u64,
    /// The last segment repaired, and whether that took no timeout.
    last_repair: Option<(i64, bool)>,
}

impl Diagnosis {
    pub(crate) fn on_retransmit(&mut self, time: Nanos, copy: &Retransmit) {
        self.causes.retransmits[copy.trigger as usize] += u64::from(copy.segments());
        self.runs.on_retransmit(copy);
        if let Some(unjudged) = self.timeouts.on_retransmit(time, copy) {
            self.causes.count_timeout(&unjudged);
        }
    }

    pub(crate) fn on_ack(&mut self, time: Nanos, ack: &ClassifiedAck) {
        self.timeouts.on_ack(time, ack);
        self.runs.on_ack(time, ack);
    }

    /// Takes verdicts in stream order, copies of the same bytes oldest first.
    pub(crate) fn on_ruling(&mut self, ruling: &Ruling) {
        let causes = &mut self.causes;
        causes.lost_retransmits += u64::from(ruling.is_lost_retransmit());
        if ruling.verdict == Verdict::Spurious && ruling.evidence != Evidence::Remainder {
            causes.spurious[ruling.trigger as usize] += 1;
        }
        self.timeouts.on_ruling(ruling);
        self.unlisted += u64::from(ruling.evidence == Evidence::Untold);
        if ruling.verdict.is_loss() {
            self.since = Some(
                self.since
                    .map_or(ruling.sent, |since| since.min(ruling.sent)),
            );
        }
        if ruling.verdict != Verdict::Needed {
            return;
        }
        if ruling.attempt == 1 {
            self.pattern.on_loss(ruling, causes);
            self.runs.on_loss(ruling);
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

    /// Itself as it would be if the connection ended now. `rule` must pass on the verdicts that are
    /// not final yet.
    pub(crate) fn ahead(&self, rule: impl FnOnce(&mut dyn FnMut(&Ruling))) -> Self {
        let mut ahead = self.clone();
        rule(&mut |ruling| ahead.on_ruling(ruling));
        ahead.settle(None, |_, _| ());
        ahead.pattern.end_period(&mut ahead.causes);
        ahead.causes.timeouts_settled = self.causes.timeouts;
        ahead
    }

    pub(crate) fn causes(&self, estimate: &Estimate) -> Causes {
        // A lost ACK makes a sender resend what a later one had no room to list, or time out.
        let misses_acks = estimate.misses_acks || self.unlisted > 0 || self.timeouts.for_acks > 0;
        let is_for_acks = misses_acks && 4 * estimate.reorderings < estimate.spurious;
        Causes {
            spurious_for_acks: estimate.spurious * u64::from(is_for_acks),
            ..self.causes.clone()
        }
    }

    /// What the loss looks like, and a policer's rate.
    pub(crate) fn cause(
        &self,
        estimate: &Estimate,
        status: &Status,
    ) -> (Option<Cause>, Option<u64>) {
        let (cause, rate) = cause::name(&self.runs, estimate, status).unzip();
        (cause, rate.flatten())
    }
}
