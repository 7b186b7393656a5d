//! Gives each firing of the retransmission timer one cause.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use crate::estimator::{Class, ClassifiedAck};
use crate::event::{Nanos, Retransmit, Seq, SeqRange, Trigger};
use crate::report::{Evidence, Ruling, Timeout, TimeoutCause, Verdict};

/// The lost segment, and three more to draw the duplicate ACKs (RFC 3042, section 1).
const FAST_RETRANSMIT_WINDOW: u32 = 4;
/// The most timeouts that await their verdicts. Each takes 200 ms or more, and a verdict seconds.
const MAX_PENDING: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Timeouts {
    pending: VecDeque<Pending>,
    /// The highest cumulative ACK, and whether data beyond it is known to have arrived.
    heard: Option<(Seq, bool)>,
    /// The data that was in flight when the last fast recovery began.
    recovering: Option<SeqRange>,
    /// The segment that the timer last resent, and how often in a row.
    chain: Option<(Seq, u32)>,
    /// The timeouts whose data was on time, and whose ACKs were lost.
    pub(super) for_acks: u64,
}

/// A timeout, with what was known when it fired and what has been learned since.
#[derive(Clone)]
struct Pending {
    time: Nanos,
    window: SeqRange,
    timeout: Timeout,
    /// Some of the window had been acknowledged out of order.
    was_heard: bool,
    /// An earlier segment of the same flight had taken a fast retransmit.
    was_recovering: bool,
    /// When the copy's own ACK would come.
    due: RangeInclusive<Nanos>,
    /// The first ACK for the resent segment.
    answer: Option<Answer>,
    /// The receiver reported a surplus arrival of that segment.
    was_reported: bool,
    /// Data sent before the timeout was still arriving, ahead of the copy.
    was_overtaken: bool,
    was_needless: bool,
    was_resent_before: bool,
    losses: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    /// It reports the segment as a duplicate.
    Dsack,
    /// It covers the whole window at once, just when the copy's own was due.
    AsIfTheCopys,
    Other,
}

impl Pending {
    fn cause(&self) -> TimeoutCause {
        let is_small = self.timeout.outstanding < FAST_RETRANSMIT_WINDOW;
        let is_silent = !is_small && !self.was_heard;
        // If it took the copy to draw an ACK, the data was on time and its ACKs were lost
        // (RFC 3522, section 3.3).
        let acks_were_lost = self.answer == Some(Answer::Dsack)
            || self.answer == Some(Answer::AsIfTheCopys) && !self.was_reported;
        if self.was_needless && !acks_were_lost || self.was_overtaken && is_silent {
            TimeoutCause::Spurious
        } else if self.was_resent_before && !self.was_needless && !is_silent {
            TimeoutCause::LostRetransmit
        } else if self.was_recovering && !self.was_needless {
            TimeoutCause::MultipleLosses
        } else if is_small {
            TimeoutCause::SmallWindow
        } else if is_silent {
            TimeoutCause::Silence
        } else if self.losses > 1 {
            TimeoutCause::MultipleLosses
        } else {
            TimeoutCause::Other
        }
    }
}

impl Timeouts {
    /// Gives back a timeout for which there is no room.
    pub(super) fn on_retransmit(&mut self, time: Nanos, copy: &Retransmit) -> Option<Timeout> {
        let head = copy.range.start;
        let window = SeqRange {
            start: head,
            end: copy.snd_nxt,
        };
        let holds_head = |flight: &SeqRange| !head.before(flight.start) && head.before(flight.end);
        self.recovering = self.recovering.filter(holds_head);
        let was_recovering = self.recovering.is_some_and(|flight| flight.start != head);
        if copy.trigger == Trigger::Fast {
            self.recovering.get_or_insert(window);
        }
        if copy.trigger != Trigger::Timeout {
            return None;
        }
        let backoff = match self.chain {
            Some((last, count)) if last == copy.snd_una => count.saturating_add(1),
            _ => 1,
        };
        self.chain = Some((copy.snd_una, backoff));
        let timeout = Timeout {
            cause: TimeoutCause::Other,
            stalled: Duration::from_micros(copy.waited_us.into()),
            backoff,
            outstanding: copy.outstanding,
        };
        if self.pending.len() == MAX_PENDING {
            return Some(timeout);
        }
        let after = |micros: u32| time.saturating_add(Nanos::from(micros) * 1000);
        self.pending.push_back(Pending {
            time,
            window,
            timeout,
            was_heard: self.heard == Some((copy.snd_una, true)),
            was_recovering,
            due: after(copy.rtt_min_us / 2)..=after(copy.srtt_us.saturating_mul(2)),
            answer: None,
            was_reported: false,
            was_overtaken: false,
            was_needless: false,
            was_resent_before: false,
            losses: 0,
        });
        None
    }

    pub(super) fn on_ack(&mut self, time: Nanos, ack: &ClassifiedAck) {
        if ack.class == Class::Invalid || ack.acked.end < ack.acked.start {
            return;
        }
        let number = Seq(ack.acked.end as u32);
        let shows_hole = ack.has_blocks
            || ack.class == Class::Duplicate && ack.snd_nxt != ack.acked.end
            || ack.skipped.is_none() && self.heard == Some((number, true));
        self.heard = Some((number, shows_hole));

        let unanswered = self.pending.iter_mut().rev();
        for pending in unanswered.take_while(|pending| pending.answer.is_none()) {
            let head = pending.window.start;
            if number.after(head) {
                let names_head = |duplicate: &Range<i64>| {
                    !Seq(duplicate.start as u32).after(head)
                        && Seq(duplicate.end as u32).after(head)
                };
                pending.answer = Some(if ack.dsack.as_ref().is_some_and(names_head) {
                    Answer::Dsack
                } else if !number.before(pending.window.end) && pending.due.contains(&time) {
                    Answer::AsIfTheCopys
                } else {
                    Answer::Other
                });
            } else {
                pending.was_overtaken |= shows_hole;
            }
        }
    }

    pub(super) fn on_ruling(&mut self, ruling: &Ruling) {
        let begun = |pending: &&mut Pending| !pending.window.start.after(ruling.range.start);
        for pending in self.pending.iter_mut().take_while(begun) {
            let is_needed = ruling.verdict == Verdict::Needed;
            let is_inside = ruling.range.start.before(pending.window.end);
            pending.losses += u32::from(is_inside && is_needed && ruling.attempt == 1);
            if (ruling.sent, ruling.range.start) == (pending.time, pending.window.start) {
                pending.was_needless = !is_needed;
                pending.was_reported = matches!(
                    ruling.evidence,
                    Evidence::Dsack | Evidence::RedundantSack | Evidence::DuplicateAck
                );
                pending.was_resent_before = ruling.attempt > 1;
            }
        }
    }

    /// The oldest timeout, if no verdict from `first_open` on can bear on it.
    pub(super) fn next_judged(&mut self, first_open: Option<Seq>) -> Option<(Nanos, Timeout)> {
        let is_settled =
            |pending: &mut Pending| first_open.is_none_or(|open| !open.before(pending.window.end));
        let pending = self.pending.pop_front_if(is_settled)?;
        self.for_acks +=
            u64::from(pending.was_needless && pending.cause() != TimeoutCause::Spurious);
        Some((
            pending.time,
            Timeout {
                cause: pending.cause(),
                ..pending.timeout
            },
        ))
    }
}
