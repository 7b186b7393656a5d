//! Gives each firing of the retransmission timer one cause.
//!
//! The cause depends on the verdicts on the window that was in flight. So a timeout is pending until
//! those are final, and meanwhile collects what the ACKs tell.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use crate::estimator::outbound::{Class, ClassifiedAck};
use crate::event::{Retransmit, Seq, SeqRange, Trigger};
use crate::report::{Evidence, Ruling, Timeout, TimeoutCause, Verdict};
use crate::units::{Span, Time, micros};

/// The lost segment, and three more to draw the duplicate ACKs (RFC 3042, section 1).
const FAST_RETRANSMIT_WINDOW: u32 = 4;
/// The most timeouts that await their verdicts. Each takes 200 ms or more, and a verdict seconds.
const MAX_PENDING: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Timeouts {
    pending: VecDeque<Pending>,
    /// The highest cumulative ACK, and whether data beyond it is known to have arrived.
    last_ack: Option<(Seq, bool)>,
    /// The data that was in flight when the last fast recovery began.
    recovering: Option<SeqRange>,
    /// The segment that the timer last resent, and how often in a row.
    chain: Option<(Seq, u32)>,
    /// The timer has fired for data that was on time, and whose ACKs were lost.
    pub(super) has_lost_acks: bool,
}

/// A timeout, with what was known when it fired and what has been learned since.
#[derive(Clone)]
struct Pending {
    time: Time,
    window: SeqRange,
    timeout: Timeout,
    /// Some of the window had been acknowledged out of order.
    had_hole: bool,
    /// An earlier segment of the same flight had taken a fast retransmit.
    was_recovering: bool,
    /// When the ACK for the retransmission itself would come: a round trip later, give or take a
    /// factor of two, since either estimate of the round trip may be off.
    due: RangeInclusive<Time>,
    learned: Learned,
}

#[derive(Clone, Copy, Default)]
struct Learned {
    /// The resent segment has been acknowledged.
    is_answered: bool,
    /// Its first ACK names it as a duplicate.
    answer_has_dsack: bool,
    /// Its first ACK covers the whole window, just when the retransmission's own ACK was due.
    answer_was_due: bool,
    /// The resent segment drew a duplicate notice.
    has_notice: bool,
    /// Data sent before the timeout was still arriving, ahead of the retransmission.
    was_overtaken: bool,
    was_redundant: bool,
    was_resent_before: bool,
    /// The originals of the window that were lost.
    losses: u32,
}

impl Pending {
    fn cause(&self) -> TimeoutCause {
        let learned = self.learned;
        let is_small = self.timeout.outstanding < FAST_RETRANSMIT_WINDOW;
        let is_silent = !is_small && !self.had_hole;
        // If it took the retransmission to draw an ACK, the data was on time and its ACKs were
        // lost (RFC 3522, section 3.3).
        let acks_were_lost =
            learned.answer_has_dsack || learned.answer_was_due && !learned.has_notice;
        // A silent window whose data arrives after all was delayed. The timer then fired too soon,
        // even if the resent segment was lost: duplicate ACKs would have repaired it.
        if learned.was_redundant && !acks_were_lost || learned.was_overtaken && is_silent {
            TimeoutCause::Spurious
        } else if learned.was_resent_before && !learned.was_redundant && !is_silent {
            TimeoutCause::LostRetransmit
        } else if self.was_recovering && !learned.was_redundant {
            TimeoutCause::MultipleLosses
        } else if is_small {
            TimeoutCause::SmallWindow
        } else if is_silent {
            TimeoutCause::Silence
        } else if learned.losses > 1 {
            TimeoutCause::MultipleLosses
        } else {
            TimeoutCause::Other
        }
    }
}

impl Timeouts {
    /// Gives a timeout back, with no cause, if there is no room for it.
    pub(super) fn on_retransmit(&mut self, time: Time, rtx: &Retransmit) -> Option<Timeout> {
        let head = rtx.range.start;
        let window = SeqRange::new(head.0, rtx.snd_nxt.0);
        let holds_head = |flight: &SeqRange| !head.before(flight.start) && head.before(flight.end);
        self.recovering = self.recovering.filter(holds_head);
        let was_recovering = self.recovering.is_some_and(|flight| flight.start != head);
        if rtx.trigger == Trigger::Fast {
            self.recovering.get_or_insert(window);
        }
        if rtx.trigger != Trigger::Timeout {
            return None;
        }
        let backoff = match self.chain {
            Some((last, count)) if last == rtx.snd_una => count.saturating_add(1),
            _ => 1,
        };
        self.chain = Some((rtx.snd_una, backoff));
        let timeout = Timeout {
            cause: TimeoutCause::Other,
            stalled: micros(rtx.waited_us),
            backoff,
            outstanding: rtx.outstanding,
        };
        if self.pending.len() == MAX_PENDING {
            return Some(timeout);
        }
        let after = |count| time + micros(count);
        self.pending.push_back(Pending {
            time,
            window,
            timeout,
            had_hole: self.last_ack == Some((rtx.snd_una, true)),
            was_recovering,
            due: after(rtx.rtt_min_us / 2)..=after(rtx.srtt_us.saturating_mul(2)),
            learned: Learned::default(),
        });
        None
    }

    pub(super) fn on_ack(&mut self, time: Time, ack: &ClassifiedAck) {
        // An ACK that a later one has overtaken moves the cumulative ACK backwards.
        if ack.class == Class::Invalid || ack.acked.len() < 0 {
            return;
        }
        let number = ack.acked.end.seq();
        // A hole stays open while the ACK number stands, unless the source left ACKs out between.
        let shows_hole = ack.has_blocks
            || ack.class == Class::Duplicate && ack.snd_nxt != ack.acked.end
            || ack.skipped.is_none() && self.last_ack == Some((number, true));
        self.last_ack = Some((number, shows_hole));

        let unanswered = self.pending.iter_mut().rev();
        for pending in unanswered.take_while(|pending| !pending.learned.is_answered) {
            let head = pending.window.start;
            let learned = &mut pending.learned;
            if number.after(head) {
                let names_head = |it: Span| !it.start.seq().after(head) && it.end.seq().after(head);
                learned.is_answered = true;
                learned.answer_has_dsack = ack.dsack.is_some_and(names_head);
                let covers_window = !number.before(pending.window.end);
                learned.answer_was_due = covers_window && pending.due.contains(&time);
            } else {
                learned.was_overtaken |= shows_hole;
            }
        }
    }

    pub(super) fn on_ruling(&mut self, ruling: &Ruling) {
        let begun = |pending: &&mut Pending| !pending.window.start.after(ruling.range.start);
        for pending in self.pending.iter_mut().take_while(begun) {
            let is_needed = ruling.verdict == Verdict::Needed;
            let is_inside = ruling.range.start.before(pending.window.end);
            let learned = &mut pending.learned;
            if is_inside && is_needed && ruling.attempt == 1 {
                learned.losses += 1;
            }
            if Time(ruling.sent) == pending.time && ruling.range.start == pending.window.start {
                learned.was_redundant = !is_needed;
                learned.has_notice = matches!(
                    ruling.evidence,
                    Evidence::Dsack | Evidence::RedundantSack | Evidence::DuplicateAck
                );
                learned.was_resent_before = ruling.attempt > 1;
            }
        }
    }

    /// The oldest timeout, if no verdict from `first_open` on can bear on it.
    pub(super) fn next_judged(&mut self, first_open: Option<Seq>) -> Option<(Time, Timeout)> {
        let is_settled =
            |pending: &mut Pending| first_open.is_none_or(|open| !open.before(pending.window.end));
        let pending = self.pending.pop_front_if(is_settled)?;
        let mut timeout = pending.timeout;
        timeout.cause = pending.cause();
        self.has_lost_acks |=
            pending.learned.was_redundant && timeout.cause != TimeoutCause::Spurious;
        Some((pending.time, timeout))
    }
}
