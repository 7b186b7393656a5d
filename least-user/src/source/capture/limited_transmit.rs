//! Whether a sender answers the first two duplicate ACKs with new data (RFC 3042).
//!
//! A sender that stays silent may just have had nothing to send. So silence counts only if the window
//! had room, the sender was sending full segments, and new data followed the recovery.

use crate::event::Trigger;

/// The duplicate ACKs that set off a fast retransmit (RFC 5681).
const DUP_THRESH: u32 = 3;

#[derive(Default)]
pub(super) struct LimitedTransmit {
    pub(super) is_used: Option<bool>,
    /// The duplicate ACKs that have gone unanswered, outside recovery.
    unanswered: u32,
    /// The window had room for a new segment at the first or second duplicate ACK.
    had_room: bool,
    /// The last new segment was full, so more data was probably waiting.
    was_busy: bool,
    /// Set when the sender has passed up a chance: to true if a timeout followed. It counts once
    /// new data shows that there was more to send.
    passed_up: Option<bool>,
    avoidable: u64,
}

impl LimitedTransmit {
    /// `count` is the number of duplicate ACKs in a row, with this one.
    pub(super) fn on_duplicate(&mut self, count: u32, has_room: bool) {
        self.unanswered = count;
        self.had_room |= has_room && count < DUP_THRESH;
    }

    pub(super) fn on_advance(&mut self) {
        self.unanswered = 0;
        self.had_room = false;
    }

    pub(super) fn on_new_data(&mut self, is_full: bool) {
        if (1..DUP_THRESH).contains(&self.unanswered) {
            self.is_used = Some(true);
        }
        if let Some(timed_out) = self.passed_up.take() {
            self.is_used.get_or_insert(false);
            if timed_out {
                self.avoidable += 1;
            }
        }
        self.was_busy = is_full;
        self.on_advance();
    }

    pub(super) fn on_retransmit(&mut self, trigger: Trigger) {
        let timed_out = trigger == Trigger::Timeout && self.unanswered < DUP_THRESH;
        // RACK resends before the third duplicate, which leaves the question open.
        if self.had_room && self.was_busy && (timed_out || self.unanswered >= DUP_THRESH) {
            self.passed_up = Some(timed_out);
        }
        self.on_advance();
    }

    /// A sender that uses Limited Transmit, and yet kept silent, had nothing to send.
    pub(super) fn avoidable_timeouts(&self) -> u64 {
        match self.is_used {
            Some(true) => 0,
            _ => self.avoidable,
        }
    }
}
