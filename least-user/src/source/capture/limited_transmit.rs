//! Whether a sender answers the first two duplicate ACKs with new data (RFC 3042).

use crate::event::Trigger;

#[derive(Default)]
pub(super) struct LimitedTransmit {
    is_used: Option<bool>,
    /// The duplicate ACKs that have gone unanswered, outside recovery.
    unanswered: u32,
    /// The window had room for a new segment at one of the first two.
    had_room: bool,
    /// The last new segment was full, so more data was probably waiting.
    was_busy: bool,
    /// A chance that was passed up counts once new data shows that there was more to send. This
    /// tells whether it ended in a timeout.
    passed_up: Option<bool>,
    avoidable: u64,
}

impl LimitedTransmit {
    /// `count` is this ACK's place in the run of duplicates.
    pub(super) fn on_duplicate(&mut self, count: u32, has_room: bool) {
        self.unanswered = count;
        self.had_room |= has_room && count <= 2;
    }

    pub(super) fn on_advance(&mut self) {
        (self.unanswered, self.had_room) = (0, false);
    }

    pub(super) fn on_new_data(&mut self, is_full: bool) {
        if matches!(self.unanswered, 1 | 2) {
            self.is_used = Some(true);
        }
        if let Some(timed_out) = self.passed_up.take() {
            self.is_used.get_or_insert(false);
            self.avoidable += u64::from(timed_out);
        }
        self.was_busy = is_full;
        self.on_advance();
    }

    pub(super) fn on_retransmit(&mut self, trigger: Trigger) {
        let timed_out = trigger == Trigger::Timeout && self.unanswered < 3;
        // RACK resends before the third duplicate, which leaves the question open.
        if self.had_room && self.was_busy && (timed_out || self.unanswered >= 3) {
            self.passed_up = Some(timed_out);
        }
        self.on_advance();
    }

    pub(super) fn is_used(&self) -> Option<bool> {
        self.is_used
    }

    /// A sender that uses it and kept silent had nothing to send.
    pub(super) fn avoidable_timeouts(&self) -> u64 {
        match self.is_used {
            Some(true) => 0,
            _ => self.avoidable,
        }
    }
}
