//! Infers why a sender retransmitted, from the time that passed and the ACKs that came.
//!
//! A capture does not show the sender's state, so this follows it as Linux's would go. A
//! retransmission that follows an ACK at once answers that ACK. One that follows a silence was sent
//! by a timer: a tail loss probe if it holds the newest data, and a timeout if it holds the oldest.

use std::time::Duration;

use least_core::units::{Offset, Time};
use least_ebpf::timers::MIN_RTO_US;

use crate::event::{Seq, Trigger};

/// A retransmission this soon after an ACK answers that ACK.
const PROMPT: Duration = Duration::from_millis(1);
/// Linux's timeout is the round trip plus at least this. Other stacks wait longer.
const MIN_RTO: Duration = Duration::from_micros(MIN_RTO_US as u64);
/// Neither pacing nor RACK's timer waits this much longer than two round trips.
const SILENCE_MARGIN: Duration = Duration::from_millis(50);
/// A probe for a lone segment waits two round trips and a delayed ACK, and timers run late.
const PROBE_MARGIN: Duration = Duration::from_millis(260);

/// The last three follow a tail loss probe, a fast retransmit and a timeout.
#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Open,
    Probed,
    Fast,
    Loss,
}

/// What is known of a retransmission.
pub(super) struct Retransmission {
    pub(super) now: Time,
    pub(super) srtt: Duration,
    pub(super) tsval: Option<u32>,
    pub(super) snd_nxt: Offset,
    /// Whether it holds the oldest unacknowledged byte, and whether the newest.
    pub(super) is_head: bool,
    pub(super) is_tail: bool,
    /// SACKs or duplicate ACKs show a hole.
    pub(super) has_hole: bool,
    pub(super) may_sack: bool,
}

#[derive(Default)]
pub(super) struct Recovery {
    state: State,
    /// The state is `Open` again once this is acknowledged (RFC 6675's RecoveryPoint).
    recovery_point: Offset,
    /// When the retransmission timer was last set.
    armed: Time,
    last_ack: Option<Time>,
    last_sent: Time,
    is_head_resent: bool,
    /// The timestamp of a timeout's first retransmission, until the next ACK that advances.
    timeout_tsval: Option<u32>,
}

impl Recovery {
    pub(super) fn is_recovering(&self) -> bool {
        matches!(self.state, State::Fast | State::Loss)
    }

    pub(super) fn on_new_data(&mut self, now: Time, was_idle: bool) {
        self.last_sent = now;
        if was_idle {
            self.armed = now;
        }
    }

    /// For how long the peer has sent nothing; zero if the capture has none of its packets.
    pub(super) fn quiet_for(&self, now: Time) -> Duration {
        now.since(self.last_ack.unwrap_or(now))
    }

    pub(super) fn on_ack(&mut self, now: Time) {
        self.last_ack = Some(now);
    }

    pub(super) fn on_advance(&mut self, now: Time, ack: Offset, echo: Option<u32>) {
        self.armed = now;
        self.is_head_resent = false;
        // The echo of an original makes the sender take its timeout back (RFC 4015).
        let is_undone = (self.timeout_tsval.take().zip(echo))
            .is_some_and(|(tsval, echo)| Seq(echo).before(Seq(tsval)));
        if ack >= self.recovery_point || is_undone {
            self.state = State::Open;
        }
    }

    /// Gives the trigger, and how long the timer had run.
    pub(super) fn on_retransmit(&mut self, resend: &Retransmission) -> (Trigger, Duration) {
        let since = self.last_ack.map_or(self.last_sent, |_| self.armed);
        let waited = resend.now.since(since);
        let trigger = self.trigger(resend, waited);
        if trigger == Trigger::Timeout && self.state != State::Loss {
            self.timeout_tsval = resend.tsval;
        }
        let entered = match trigger {
            Trigger::Timeout => Some(State::Loss),
            Trigger::TailProbe => Some(State::Probed),
            Trigger::Fast if self.state != State::Fast => Some(State::Fast),
            _ => None,
        };
        if let Some(state) = entered {
            self.state = state;
            self.recovery_point = resend.snd_nxt;
        }
        if resend.is_head || trigger == Trigger::TailProbe {
            self.armed = resend.now;
        }
        self.is_head_resent |= resend.is_head;
        self.last_sent = resend.now;
        (trigger, waited)
    }

    fn trigger(&self, resend: &Retransmission, waited: Duration) -> Trigger {
        let srtt = resend.srtt;
        let silence = self.last_ack.map_or(waited, |at| resend.now.since(at));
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
        let has_expired = is_unasked && waited >= srtt + MIN_RTO
            || silence.min(waited) > 2 * srtt + SILENCE_MARGIN
            || !has_reason && !is_prompt && !srtt.is_zero() && waited > 2 * srtt;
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
