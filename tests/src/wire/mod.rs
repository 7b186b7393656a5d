//! A model of a two-way path that keeps a log of every packet's fate.
//!
//! It does no I/O and reads no clock: time is an argument, counted from any fixed origin. The
//! lab feeds it from TUN devices, and a simulator can feed it directly.

mod flow;
mod header;
mod impairment;
mod log;
mod path;
pub mod script;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

pub use flow::{Class, Packet};
pub use header::Header;
pub use impairment::{Bottleneck, Cause, Impairment, Periodic, Policer};
pub use log::{Entry, Fate, Log, Truth};
pub use path::Path;

use flow::Flows;
use impairment::Lane;
use script::{Action, Script};

/// Which way a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the sender's side to the receiver's.
    Forward,
    /// From the receiver's side to the sender's.
    Reverse,
}

/// Carries frames of type `T`. The script sees each first; what it lets by meets the path.
pub struct Wire<T> {
    lanes: [Lane; 2],
    script: Script,
    flows: Flows,
    log: Log,
    /// Frames that the script holds, each with the index of its log entry.
    held: Vec<(usize, T)>,
    /// Frames under way, by arrival time and then in order of admission.
    flying: BTreeMap<(Duration, u64), (usize, T)>,
    admitted: u64,
    /// Where ACKs are thinned: each flow's last one, by its turn and its key in `flying`.
    last_acks: HashMap<usize, (Duration, (Duration, u64))>,
}

impl<T: Clone> Wire<T> {
    /// The same path, seed and packets always give the same fates.
    pub fn new(path: &Path, seed: u64) -> Self {
        Self {
            lanes: [
                Lane::new(path.forward, seed, 0),
                Lane::new(path.reverse, seed, 1),
            ],
            script: Box::new(|_| Action::Pass),
            flows: Flows::default(),
            log: Log::default(),
            held: Vec::new(),
            flying: BTreeMap::new(),
            admitted: 0,
            last_acks: HashMap::new(),
        }
    }

    /// Replaces the script, which sees the packets of both directions.
    pub fn set_script(&mut self, script: Script) {
        self.script = script;
    }

    /// Takes a frame in. `now` must not step back from one call to the next.
    pub fn send(&mut self, now: Duration, direction: Direction, header: Header, frame: T) {
        let packet = self.flows.place(direction, header);
        let action = (self.script)(&packet);
        let index = self.log.entries.len();
        self.log.entries.push(Entry {
            sent: now,
            packet,
            fate: Fate::Pending,
        });
        match action {
            Action::Drop => self.log.entries[index].fate = Fate::Dropped(Cause::Script),
            Action::Hold => self.held.push((index, frame)),
            Action::Release => {
                self.release(now);
                self.admit(now, index, frame, action);
            }
            Action::Pass | Action::Duplicate | Action::Delay(_) => {
                self.admit(now, index, frame, action);
            }
        }
    }

    /// Sends on all that the script holds, in order.
    pub fn release(&mut self, now: Duration) {
        for (index, frame) in std::mem::take(&mut self.held) {
            self.admit(now, index, frame, Action::Pass);
        }
    }

    /// When the next frame arrives.
    pub fn next_arrival(&self) -> Option<Duration> {
        self.flying.first_key_value().map(|(&(time, _), _)| time)
    }

    /// Takes out the next frame that has arrived by `now`.
    pub fn receive(&mut self, now: Duration) -> Option<(Direction, T)> {
        let due = self.flying.first_entry().filter(|e| e.key().0 <= now)?;
        let (index, frame) = due.remove();
        let entry = &mut self.log.entries[index];
        match &mut entry.fate {
            Fate::Delivered { again, .. } => *again = Some(now),
            fate => {
                *fate = Fate::Delivered {
                    at: now,
                    again: None,
                }
            }
        }
        Some((entry.packet.direction, frame))
    }

    /// Every packet so far.
    pub fn log(&self) -> &Log {
        &self.log
    }

    fn admit(&mut self, now: Duration, index: usize, frame: T, action: Action) {
        let entry = &mut self.log.entries[index];
        let packet = &entry.packet;
        let (flow, class) = (packet.flow, packet.class);
        let spared = matches!(packet.class, Class::Syn | Class::Fin);
        let lane = &mut self.lanes[packet.direction as usize];
        let mut passage = match lane.cross(now, packet.header.size, spared) {
            Ok(passage) => passage,
            Err(cause) => {
                entry.fate = Fate::Dropped(cause);
                return;
            }
        };
        if let Action::Delay(extra) = action {
            passage.arrival += extra;
        }
        if passage.twice || action == Action::Duplicate {
            self.launch(passage.arrival, index, frame.clone());
        }
        self.launch(passage.arrival, index, frame);
        if let (Some(turn), Class::Ack) = (passage.turn, class) {
            self.thin(flow, turn, (passage.arrival, self.admitted));
        }
    }

    /// Drops the flow's ACK before the one at `key`, if both wait for the same turn.
    fn thin(&mut self, flow: usize, turn: Duration, key: (Duration, u64)) {
        if let Some((last_turn, last)) = self.last_acks.insert(flow, (turn, key))
            && last_turn == turn
            && let Some((index, _)) = self.flying.remove(&last)
        {
            self.log.entries[index].fate = Fate::Dropped(Cause::Thinned);
        }
    }

    fn launch(&mut self, arrival: Duration, index: usize, frame: T) {
        self.admitted += 1;
        self.flying.insert((arrival, self.admitted), (index, frame));
    }
}

#[cfg(test)]
mod tests;
