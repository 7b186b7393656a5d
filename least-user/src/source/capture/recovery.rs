//! Infers why a sender retransmitted, from the time that passed and the ACKs that came.

use crate::event::{Nanos, Seq, Trigger};

const MILLISECOND: Nanos = 1_000_000;
/// A retransmission this soon after an ACK answers it.
const PROMPT: Nanos = MILLISECOND;
/// Linux adds at least 200 ms to the round trip, less a tick of its clock; others wait longer.
const RTO_MARGIN: Nanos = 190 * MILLISECOND;
/// Neither pacing nor RACK's timer waits this much longer than two round trips.
const SILENCE_MARGIN: Nanos = 50 * MILLISECOND;
/// A probe for a lone segment waits two round trips and a delayed ACK, and timers run late.
const PROBE_MARGIN: Nanos = 260 * MILLISECOND;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Open,
    /// Since a tail probe, a fast retransmit or a timeout, until `high` is acknowledged.
    Probed,
    Fast,
    Loss,
}

/// What is known of a retransmission.
pub(super) struct Resend {
    pub(super) now: Nanos,
    pub(super) srtt: Nanos,
    pub(super) tsval: Option<u32>,
    pub(super) snd_nxt: i64,
    /// It holds the oldest unacknowledged byte, and the newest.
    pub(super) is_head: bool,
    pub(super) is_tail: bool,
    /// SACKs or duplicate ACKs show a hole.
    pub(super) has_hole: bool,
    pub(super) may_sack: bool,
}

#[derive(Default)]
pub(super) struct Recovery {
    state: State,
    high: i64,
    /// When the retransmission timer was last set.
    armed: Nanos,
    last_ack: Option<Nanos>,
    last_sent: Nanos,
    is_head_resent: bool,
    /// The timestamp of the first copy after a timeout, until that is acknowledged.
    timeout_tsval: Option<u32>,
}

impl Recovery {
    pub(super) fn is_recovering(&self) -> bool {
        matches!(self.state, State::Fast | State::Loss)
    }

    pub(super) fn on_new_data(&mut self, now: Nanos, was_idle: bool) {
        self.last_sent = now;
        if was_idle {
            self.armed = now;
        }
    }

    pub(super) fn on_ack(&mut self, now: Nanos) {
        self.last_ack = Some(now);
    }

    pub(super) fn on_advance(&mut self, now: Nanos, ack: i64, echo: Option<u32>) {
        (self.armed, self.is_head_resent) = (now, false);
        // The echo of an original makes the sender take its timeout back (RFC 4015).
        let is_undone = (self.timeout_tsval.take().zip(echo))
            .is_some_and(|(tsval, echo)| Seq(echo).before(Seq(tsval)));
        if ack >= self.high || is_undone {
            self.state = State::Open;
        }
    }

    /// Gives the trigger, and how long the timer had run.
    pub(super) fn on_resend(&mut self, resend: &Resend) -> (Trigger, Nanos) {
        let since = match self.last_ack {
            Some(_) => self.armed,
            None => self.last_sent,
        };
        let waited = resend.now.saturating_sub(since);
        let trigger = self.trigger(resend, waited);
        if trigger == Trigger::Timeout && self.state != State::Loss {
            self.timeout_tsval = resend.tsval;
        }
        (self.state, self.high) = match trigger {
            Trigger::Timeout => (State::Loss, resend.snd_nxt),
            Trigger::TailProbe => (State::Probed, resend.snd_nxt),
            Trigger::Fast if self.state != State::Fast => (State::Fast, resend.snd_nxt),
            _ => (self.state, self.high),
        };
        if resend.is_head || trigger == Trigger::TailProbe {
            self.armed = resend.now;
        }
        self.is_head_resent |= resend.is_head;
        self.last_sent = resend.now;
        (trigger, waited)
    }

    fn trigger(&self, resend: &Resend, waited: Nanos) -> Trigger {
        let srtt = resend.srtt;
        let silence = (self.last_ack).map_or(waited, |at| resend.now.saturating_sub(at));
        let is_prompt = silence <= PROMPT;
        let has_reason = resend.has_hole || self.is_recovering();
        let is_probe = resend.may_sack
            && resend.is_tail
            && self.state == State::Open
            && !resend.has_hole
            && waited > PROMPT
            && (!resend.is_head || waited <= 2 * srtt + PROBE_MARGIN);
        // Without SACK, no ACK can ask for the same segment twice.
        let is_unasked = !is_prompt || self.is_head_resent && !resend.may_sack;
        let has_expired = is_unasked && waited >= srtt + RTO_MARGIN
            || silence.min(waited) > 2 * srtt + SILENCE_MARGIN
            || !has_reason && !is_prompt && srtt > 0 && waited > 2 * srtt;
        if is_probe {
            Trigger::TailProbe
        } else if has_expired && (resend.is_head || self.last_ack.is_none()) {
            Trigger::Timeout
        } else if self.last_ack.is_none() {
            Trigger::Other
        } else if self.state == State::Loss {
            Trigger::AfterTimeout
        } else if has_reason {
            Trigger::Fast
        } else {
            Trigger::Other
        }
    }
}
