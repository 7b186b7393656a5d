//! The receiver: RFC 5681 for when to acknowledge, RFCs 2018, 2883 and 7323 for what to say.

use std::ops::Range;
use std::time::Duration;

use super::packet::{Ack, tick};
use super::{Feedback, Setup};

const ACK_DELAY: Duration = Duration::from_millis(40);

pub(super) struct Receiver {
    setup: Setup,
    next: u32,
    /// What is held out of order, the most recently touched first.
    blocks: Vec<Range<u32>>,
    acknowledged: u32,
    echo: u32,
    acks_sent: u16,
    /// When the delayed ACK is due.
    pub(super) deadline: Option<Duration>,
}

impl Receiver {
    pub(super) fn new(setup: Setup) -> Self {
        Self {
            setup,
            next: 0,
            blocks: Vec::new(),
            acknowledged: 0,
            echo: tick(Duration::ZERO),
            acks_sent: 0,
            deadline: None,
        }
    }

    pub(super) fn on_data(&mut self, now: Duration, segment: u32, tsval: u32) -> Option<Ack> {
        if segment <= self.acknowledged {
            self.echo = self.echo.max(tsval);
        }
        let is_routine = segment == self.next && self.blocks.is_empty();
        let is_duplicate = segment < self.next || self.blocks.iter().any(|b| b.contains(&segment));
        if segment >= self.next {
            self.store(segment);
        }
        if is_routine && self.setup.delayed_acks && self.deadline.is_none() {
            self.deadline = Some(now + ACK_DELAY);
            return None;
        }
        Some(self.acknowledge(now, is_duplicate.then_some(segment)))
    }

    pub(super) fn acknowledge(&mut self, now: Duration, duplicate: Option<u32>) -> Ack {
        self.deadline = None;
        self.acknowledged = self.next;
        self.acks_sent = self.acks_sent.wrapping_add(1);
        let duplicate = duplicate.filter(|_| self.setup.feedback == Feedback::Dsack);
        let room = match self.setup.feedback {
            Feedback::Cumulative => 0,
            _ => 4 - usize::from(self.setup.timestamps) - usize::from(duplicate.is_some()),
        };
        Ack {
            next: self.next,
            duplicate,
            blocks: self.blocks.iter().take(room).cloned().collect(),
            timestamps: self.setup.timestamps.then_some((tick(now), self.echo)),
            ip_id: self.setup.ip_ids.then_some(self.acks_sent),
        }
    }

    fn store(&mut self, segment: u32) {
        let mut joined = segment..segment + 1;
        self.blocks.retain(|block| {
            let touches = block.start <= segment + 1 && segment <= block.end;
            if touches {
                joined = joined.start.min(block.start)..joined.end.max(block.end);
            }
            !touches
        });
        if joined.start == self.next {
            self.next = joined.end;
        } else {
            self.blocks.insert(0, joined);
        }
    }
}
