//! Why segments were resent, and what that cost.
//!
//! The estimator's verdicts feed three views of the loss: [`timeouts`] explains each firing of the
//! timer, [`pattern`] measures how losses are spread, and [`runs`] keeps what [`cause`] needs. Two
//! causes show in a single episode and need no pattern: a [`stall`], and a smaller [`mtu`].

mod cause;
mod mtu;
mod pattern;
mod policer;
mod runs;
mod stall;
#[cfg(test)]
mod tests;
mod timeouts;

use std::time::Duration;

use self::mtu::Mtu;
use self::pattern::Pattern;
use self::runs::Runs;
use self::stall::{Stall, Stalls};
use self::timeouts::Timeouts;
use crate::estimator::outbound::{ClassifiedAck, Estimate};
use crate::event::{Nanos, Retransmit, Seq, Status, Totals, Trigger};
use crate::report::{Cause, Causes, DelayCounter, Evidence, Ruling, Timeline, Timeout, Verdict};
use crate::units::{Offset, Time};

/// One connection's diagnosis, from its events and the estimator's verdicts.
#[derive(Clone, Default)]
pub(crate) struct Diagnosis {
    causes: Causes,
    timeouts: Timeouts,
    pattern: Pattern,
    runs: Runs,
    stalls: Stalls,
    mtu: Mtu,
    /// The first and the last retransmission that stood for a loss, and the same of the needless ones.
    pub(crate) lost_between: Option<[Time; 2]>,
    pub(crate) needless_between: Option<[Time; 2]>,
    pub(crate) timeline: Timeline,
    pub(crate) delays: DelayCounter,
    /// One past the highest byte that was sent before the last repair.
    repair_snd_nxt: Option<Offset>,
    /// Some segment was resent for which no ACK had room to tell whether it had arrived.
    has_unlisted: bool,
    /// The last segment repaired, and whether that took no timeout.
    last_repair: Option<(Offset, bool)>,
}

impl Diagnosis {
    pub(crate) fn on_quiet(&mut self, quiet: Duration) {
        self.stalls.on_quiet(quiet);
    }

    pub(crate) fn on_too_big(&mut self, former_size: u32) {
        self.mtu.on_icmp(former_size);
    }

    pub(crate) fn on_totals(&mut self, totals: &Totals) {
        if let Some(snd_una) = totals.snd_una {
            self.stalls.on_snd_una(snd_una);
        }
    }

    pub(crate) fn on_retransmit(&mut self, time: Nanos, rtx: &Retransmit) {
        self.causes.retransmits[rtx.trigger as usize] += u64::from(rtx.segments());
        let shrunk_from = self.stalls.on_retransmit(Time(time), rtx);
        self.mtu.on_retransmit(rtx, shrunk_from);
        self.runs.on_retransmit(rtx, self.stalls.timeouts());
        if let Some(unjudged) = self.timeouts.on_retransmit(Time(time), rtx) {
            self.causes.count_timeout(&unjudged);
        }
    }

    pub(crate) fn on_ack(&mut self, time: Nanos, ack: &ClassifiedAck) {
        self.timeouts.on_ack(Time(time), ack);
        self.runs.on_ack(Time(time), ack);
        self.stalls.on_ack(ack);
    }

    /// Takes verdicts in stream order, and for each segment oldest first.
    pub(crate) fn on_ruling(&mut self, ruling: &Ruling) {
        let causes = &mut self.causes;
        if ruling.is_lost_retransmit() {
            causes.lost_retransmits += 1;
        }
        // A remainder is sent because segments shrank, so its trigger explains nothing.
        if ruling.verdict == Verdict::Spurious && ruling.evidence != Evidence::Remainder {
            causes.spurious[ruling.trigger as usize] += 1;
        }
        self.timeouts.on_ruling(ruling);
        self.has_unlisted |= ruling.evidence == Evidence::Untold;
        let between = if ruling.verdict.is_loss() {
            &mut self.lost_between
        } else {
            &mut self.needless_between
        };
        *between = Some(Time(ruling.sent).widen(*between));
        if ruling.verdict.is_loss() {
            self.timeline.count(Time(ruling.sent), 1);
        }
        if ruling.verdict != Verdict::Needed {
            return;
        }
        self.count_delay(ruling);
        let causes = &mut self.causes;
        if ruling.attempt == 1 {
            self.pattern.on_loss(ruling, causes);
            if !self.mtu.claims(ruling) {
                self.runs.on_loss(ruling);
            }
        }
        if ruling.evidence != Evidence::Unanswered {
            self.count_repair(ruling);
        }
    }

    fn count_delay(&mut self, ruling: &Ruling) {
        // What was sent before a repair was also due before that repair arrived.
        if Some(Offset(ruling.offset)) < self.repair_snd_nxt {
            self.delays.prolong(ruling.wait);
        } else {
            self.delays.add(ruling.wait);
        }
        self.repair_snd_nxt = self.repair_snd_nxt.max(Some(ruling.snd_nxt));
    }

    /// Counts a segment once, by the last retransmission that it needed.
    fn count_repair(&mut self, ruling: &Ruling) {
        let start = Offset(ruling.offset);
        let was_quick = !matches!(ruling.trigger, Trigger::Timeout | Trigger::AfterTimeout);
        match self.last_repair.replace((start, was_quick)) {
            Some((last, true)) if last == start => self.causes.repaired_without_timeout -= 1,
            Some((last, false)) if last == start => {}
            _ => self.causes.repaired += 1,
        }
        if was_quick {
            self.causes.repaired_without_timeout += 1;
        }
    }

    /// Gives a cause to each timeout whose window lies below `first_open`, the lowest byte that
    /// awaits a verdict, if any does. With none, the last delay is over too.
    pub(crate) fn settle(
        &mut self,
        first_open: Option<Seq>,
        mut judged: impl FnMut(Nanos, Timeout),
    ) {
        while let Some((time, timeout)) = self.timeouts.next_judged(first_open) {
            self.causes.count_timeout(&timeout);
            judged(time.0, timeout);
        }
        if first_open.is_none() {
            self.delays.end();
        }
    }

    /// The diagnosis as it would be if the connection ended now. `rule` must call its argument with
    /// each verdict that is not final yet.
    pub(crate) fn ahead(&self, rule: impl FnOnce(&mut dyn FnMut(&Ruling))) -> Self {
        let mut ahead = self.clone();
        rule(&mut |ruling| ahead.on_ruling(ruling));
        ahead.settle(None, |_, _| ());
        ahead.pattern.end_period(&mut ahead.causes);
        ahead.causes.timeouts_settled = self.causes.timeouts;
        ahead
    }

    pub(crate) fn causes(&self, estimate: &Estimate) -> Causes {
        // A lost ACK makes a sender time out, or resend what the next ACK had no room to list. Lost
        // ACKs get the blame unless reordering explains a quarter of the needless retransmissions.
        let misses_acks = estimate.misses_acks || self.has_unlisted || self.timeouts.has_lost_acks;
        let mut causes = self.causes.clone();
        if misses_acks && 4 * estimate.reorderings < estimate.spurious {
            causes.spurious_for_acks = estimate.spurious;
        }
        causes
    }

    /// The stall in which the connection is or has ended, if it has lasted too long for chance.
    pub(crate) fn unanswered(&self, status: &Status) -> Option<Stall> {
        self.stalls.unanswered(status)
    }

    pub(crate) fn mtu_remainders(&self) -> u64 {
        self.mtu.remainders()
    }

    /// What the loss looks like, and a policer's rate.
    pub(crate) fn cause(
        &self,
        estimate: &Estimate,
        status: &Status,
    ) -> (Option<Cause>, Option<u64>) {
        if let Some(stall) = self.unanswered(status) {
            return (Some(stall.cause(status.mean_acked)), None);
        }
        match cause::name(&self.runs, self.mtu.cause(), estimate) {
            Some(Cause::Policer) => (Some(Cause::Policer), policer::bits_on_wire(&self.runs)),
            cause => (cause, None),
        }
    }
}
