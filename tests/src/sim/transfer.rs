//! The virtual clock, which steps from one arrival or timer to the next.

use std::time::Duration;

use super::observer::Observer;
use super::packet::{Frame, Numbering, RECEIVER, SENDER, tick};
use super::receiver::Receiver;
use super::sender::Sender;
use super::{Outcome, Setup, Transmission};
use crate::wire::script::{Action, Script};
use crate::wire::{Direction, Fate, Wire};

/// Virtual time after which a transfer is taken to be stuck.
const PATIENCE: Duration = Duration::from_hours(48);

impl Setup {
    /// Runs until all is acknowledged and the path is empty.
    pub fn run(&self) -> Outcome {
        self.run_with(Box::new(|_| Action::Pass))
    }

    /// The same under a script, which counts segments from 1.
    ///
    /// # Panics
    /// If the script never lets the transfer end.
    pub fn run_with(&self, script: Script) -> Outcome {
        let mut wire = Wire::new(&self.path, self.seed);
        wire.set_script(script);
        let numbering = Numbering::new(self);
        let mut sender = Sender::new(*self);
        let mut receiver = Receiver::new(*self);
        let mut observer = Observer::open(self);
        let mut sent = Vec::new();
        let mut now = Duration::ZERO;

        while self.stop_after.is_none_or(|end| sender.board.una < end) {
            for order in std::mem::take(&mut sender.orders) {
                observer.on_send(now, &order, &sender);
                let (segment, tsval) = (order.segment, tick(now));
                let frame = Frame::Data { segment, tsval };
                wire.send(now, Direction::Forward, numbering.header(&frame), frame);
                sent.push(order);
            }
            let due = [
                wire.next_arrival(),
                receiver.deadline,
                sender.timer.deadline(),
            ];
            let Some(next) = due.into_iter().flatten().min() else {
                break;
            };
            now = next;
            assert!(now < PATIENCE, "the transfer never ends: {self:?}");
            let answer = match wire.receive(now) {
                Some((_, Frame::Data { segment, tsval })) => receiver.on_data(now, segment, tsval),
                Some((_, Frame::Ack(ack))) => {
                    observer.on_ack(now, &ack, &sender);
                    sender.on_ack(now, &ack);
                    None
                }
                None if receiver.deadline == Some(now) => Some(receiver.acknowledge(now, None)),
                None => {
                    sender.on_timeout(now);
                    None
                }
            };
            if let Some(frame) = answer.map(Frame::Ack) {
                wire.send(now, Direction::Reverse, numbering.header(&frame), frame);
            }
        }

        let (figures, judged) = observer.close(now, &sender);
        let log = wire.log().clone();
        let entries = sent.iter().zip(log.between(SENDER, RECEIVER));
        let transmissions = entries.map(|(order, entry)| Transmission {
            time: entry.sent,
            segment: order.segment,
            trigger: order.trigger,
            arrived: match entry.fate {
                Fate::Delivered { at, .. } => Some(at),
                _ => None,
            },
        });
        Outcome {
            transmissions: transmissions.collect(),
            truth: log.truth(SENDER, RECEIVER),
            samples: sender.timer.samples,
            elapsed: now,
            figures,
            judged,
            log,
        }
    }
}
