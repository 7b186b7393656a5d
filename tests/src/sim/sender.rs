//! The sender: congestion control, and each [`Recovery`]'s choice of what to send.

use std::time::Duration;

use least_core::event::Trigger;

use super::packet::Ack;
use super::scoreboard::{Scoreboard, THRESHOLD};
use super::timer::Timer;
use super::{Recovery, Setup};

/// A segment to put on the path.
pub(super) struct Order {
    pub(super) segment: u32,
    /// `None` for an original.
    pub(super) trigger: Option<Trigger>,
    /// The first segment that had never been sent before this one went.
    pub(super) high: u32,
    /// For a timeout, how long the timer ran.
    pub(super) waited: Duration,
}

pub(super) struct Sender {
    setup: Setup,
    pub(super) board: Scoreboard,
    pub(super) timer: Timer,
    pub(super) orders: Vec<Order>,
    now: Duration,
    /// The next segment in line. A timeout takes it back to the oldest.
    next: u32,
    cwnd: f64,
    ssthresh: f64,
    duplicates: u32,
    is_recovering: bool,
    /// The first segment sent after the last fast retransmit or timeout.
    recover: u32,
    /// What a SACK sender in recovery takes to be in flight.
    pipe: u32,
}

impl Sender {
    /// A sender that has ordered its first window.
    pub(super) fn new(setup: Setup) -> Self {
        let mut sender = Self {
            setup,
            board: Scoreboard::default(),
            timer: Timer::new(&setup),
            orders: Vec::new(),
            now: Duration::ZERO,
            next: 0,
            cwnd: setup.initial_window.into(),
            ssthresh: f64::INFINITY,
            duplicates: 0,
            is_recovering: false,
            recover: 0,
            pipe: 0,
        };
        sender.fill_window();
        sender
    }

    pub(super) fn on_ack(&mut self, now: Duration, ack: &Ack) {
        self.now = now;
        if ack.next < self.board.una || self.board.outstanding() == 0 {
            return;
        }
        let has_news = self.setup.recovery.uses_sack() && self.board.mark(&ack.blocks);
        if ack.next > self.board.una {
            self.on_progress(ack.next);
        } else {
            self.on_duplicate(has_news);
        }
        if self.is_recovering && self.setup.recovery.uses_sack() {
            self.repeat_lost_copy(ack);
            self.fill_pipe();
        } else {
            self.fill_window();
        }
    }

    pub(super) fn on_timeout(&mut self, now: Duration) {
        self.now = now;
        let waited = self.timer.fire(now);
        self.halve();
        (self.cwnd, self.duplicates, self.is_recovering) = (1.0, 0, false);
        self.recover = self.board.high();
        self.board.forget_sacks();
        self.next = self.board.una + 1;
        self.send(self.board.una, Trigger::Timeout).waited = waited;
    }

    fn on_progress(&mut self, next: u32) {
        let covered = f64::from(next - self.board.una);
        self.timer.on_progress(&self.board.advance(self.now, next));
        self.timer.started = (self.board.outstanding() > 0).then_some(self.now);
        self.next = self.next.max(next);
        self.duplicates = 0;
        if !self.is_recovering {
            let is_starting = self.cwnd < self.ssthresh;
            let growth = if is_starting { 1.0 } else { 1.0 / self.cwnd };
            self.cwnd = (self.cwnd + growth).min(self.setup.max_window.into());
        } else if next >= self.recover || self.setup.recovery == Recovery::Reno {
            (self.is_recovering, self.cwnd) = (false, self.ssthresh);
        } else if self.setup.recovery == Recovery::NewReno {
            self.cwnd = (self.cwnd - covered).max(0.0) + 1.0;
            self.send(next, Trigger::Fast);
        } else {
            // Both the original and its copy have left the path.
            self.pipe = self.pipe.saturating_sub(2);
        }
    }

    fn on_duplicate(&mut self, has_news: bool) {
        let uses_sack = self.setup.recovery.uses_sack();
        self.duplicates += 1;
        if self.is_recovering && uses_sack {
            self.pipe = self.pipe.saturating_sub(1);
        } else if self.is_recovering {
            self.cwnd += 1.0;
        } else if self.duplicates == THRESHOLD && self.may_recover() {
            self.fast_retransmit();
        } else if self.duplicates < THRESHOLD && (has_news || !uses_sack) {
            self.limited_transmit();
        }
    }

    /// Duplicate ACKs after a timeout may stem from needless copies; only Reno acts on them.
    fn may_recover(&self) -> bool {
        match self.setup.recovery {
            Recovery::TimerOnly => false,
            Recovery::Reno => true,
            Recovery::NewReno => self.recover == 0 || self.board.una > self.recover,
            _ => self.board.una >= self.recover,
        }
    }

    fn fast_retransmit(&mut self) {
        self.halve();
        if !self.setup.recovery.uses_sack() {
            self.cwnd += f64::from(THRESHOLD);
        }
        self.is_recovering = true;
        self.recover = self.board.high();
        self.pipe = self.board.outstanding().saturating_sub(THRESHOLD);
        self.board.begin_recovery();
        self.timer.started = Some(self.now);
        self.send(self.board.una, Trigger::Fast);
    }

    fn limited_transmit(&mut self) {
        let fits = self.board.outstanding() < self.cwnd as u32 + 2;
        let is_new = self.next == self.board.high();
        if self.setup.limited_transmit && fits && is_new && self.is_allowed(self.next) {
            self.send_next();
        }
    }

    /// SACK+ takes a lost copy as a second sign of congestion.
    fn repeat_lost_copy(&mut self, ack: &Ack) {
        if self.setup.recovery == Recovery::SackPlus
            && let Some(block) = ack.blocks.first()
            && let Some(segment) = self.board.overtaken_copy(block)
        {
            self.halve();
            self.pipe += 1;
            self.timer.started = Some(self.now);
            self.send(segment, Trigger::Fast);
        }
    }

    fn fill_pipe(&mut self) {
        let mut evidence = 1;
        if self.setup.recovery == Recovery::Sack2 {
            (self.pipe, evidence) = (self.board.pipe(), THRESHOLD);
        }
        while self.pipe < self.cwnd as u32 {
            if let Some(hole) = self.board.next_hole(evidence) {
                self.send(hole, Trigger::Fast);
            } else if self.is_allowed(self.next) {
                self.send_next();
            } else {
                break;
            }
            self.pipe += 1;
        }
    }

    fn fill_window(&mut self) {
        while self.next < self.board.una + self.cwnd as u32 && self.is_allowed(self.next) {
            self.send_next();
        }
    }

    fn halve(&mut self) {
        let window = self.board.outstanding().min(self.cwnd as u32);
        self.ssthresh = (window / 2).max(2).into();
        self.cwnd = self.ssthresh;
    }

    /// Whether the segment exists, and the receiver has room for it.
    fn is_allowed(&self, segment: u32) -> bool {
        segment < self.setup.segments && segment < self.board.una + self.setup.max_window
    }

    fn send_next(&mut self) {
        if !self.board.is_sacked(self.next) {
            self.send(self.next, Trigger::AfterTimeout);
        }
        self.next += 1;
    }

    /// The trigger counts only if the segment has been sent before.
    fn send(&mut self, segment: u32, trigger: Trigger) -> &mut Order {
        let high = self.board.high();
        self.board.on_send(self.now, segment);
        self.timer.started.get_or_insert(self.now);
        self.orders.push_mut(Order {
            segment,
            trigger: (segment < high).then_some(trigger),
            high,
            waited: Duration::ZERO,
        })
    }
}
