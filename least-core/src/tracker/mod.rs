//! Sorts events by connection and keeps the figures of each.

mod connection;
mod gaps;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rustc_hash::FxHashMap;

use self::connection::Tracked;
use crate::ablation::Ablation;
use crate::event::{Event, Health, Kind, Nanos, Warning};
use crate::report::{Connection, Judged, Summary, Update};

/// How a [`Tracker`] works.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TrackerOptions {
    /// The most retransmitted segments per connection that may await a verdict.
    pub max_ranges: usize,
    /// Whether to give an [`Update::Judged`] for each retransmission and timeout.
    pub judgments: bool,
    #[doc(hidden)]
    pub ablation: Ablation,
}

impl Default for TrackerOptions {
    fn default() -> Self {
        Self {
            max_ranges: 65_536,
            judgments: false,
            ablation: Ablation::default(),
        }
    }
}

/// Turns [`Event`]s into reports. It holds open connections only, and does no I/O.
#[derive(Default)]
pub struct Tracker {
    options: TrackerOptions,
    open: FxHashMap<u64, Box<Tracked>>,
    opened: u64,
    closed: Summary,
    health: Health,
    first: Option<Nanos>,
    last: Nanos,
    updates: Vec<Update>,
}

impl Tracker {
    /// A tracker that has seen nothing.
    pub fn new(options: TrackerOptions) -> Self {
        Self {
            options,
            ..Self::default()
        }
    }

    /// Takes in one event. Those of a connection that is not open are ignored.
    pub fn observe(&mut self, event: &Event) {
        let first = *self.first.get_or_insert(event.time);
        self.last = self.last.max(event.time);
        match &event.kind {
            Kind::Health(health) => self.health = *health,
            Kind::Open(open) => {
                self.close(event.connection);
                self.opened += 1;
                let tracked = Tracked::new(self.opened, (**open).clone());
                self.open.insert(event.connection, Box::new(tracked));
            }
            Kind::Close => self.close(event.connection),
            Kind::Forget => drop(self.open.remove(&event.connection)),
            kind => {
                if let Some(tracked) = self.open.get_mut(&event.connection) {
                    tracked.observe(event.time, kind, &self.options);
                    if !tracked.judgments.is_empty() {
                        publish(tracked, first, &mut self.updates);
                    }
                }
            }
        }
    }

    /// Closes every connection that is still open, oldest first.
    pub fn finish(&mut self) {
        while self.finish_some() {}
    }

    /// Closes some of the open connections, and tells whether any are left.
    ///
    /// Taking the updates between calls keeps the final rows from all being held at once.
    #[doc(hidden)]
    pub fn finish_some(&mut self) -> bool {
        const BATCH: usize = 8192;
        let mut keys: Vec<_> = self
            .open
            .iter()
            .map(|(&key, tracked)| (tracked.id, key))
            .collect();
        keys.sort_unstable();
        keys.into_iter()
            .take(BATCH)
            .for_each(|(_, key)| self.close(key));
        !self.open.is_empty()
    }

    /// Hands over what has been finished with since the last call.
    pub fn updates(&mut self) -> impl Iterator<Item = Update> + '_ {
        self.updates.drain(..)
    }

    /// The rows of the open connections that have sent data, in no order.
    pub fn connections(&self) -> impl Iterator<Item = Connection> + '_ {
        self.open.values().filter_map(|tracked| tracked.row())
    }

    /// The row of the open connection with this [`Connection::id`], found by a search of them all.
    #[doc(hidden)]
    pub fn connection(&self, id: u64) -> Option<Connection> {
        self.open.values().find(|tracked| tracked.id == id)?.row()
    }

    /// Turns on [`TrackerOptions::judgments`].
    #[doc(hidden)]
    pub fn give_judgments(&mut self) {
        self.options.judgments = true;
    }

    /// The run so far, open connections included.
    pub fn summary(&self) -> Summary {
        let mut summary = self.closed.clone();
        for tracked in self.open.values() {
            count(&mut summary, tracked, tracked.row().as_ref());
        }
        summary.elapsed = Duration::from_nanos(self.last.saturating_sub(self.first.unwrap_or(0)));
        summary.health = self.health;
        summary.figures.warnings.merge(self.health.warnings);
        if self.health.connections_missed > 0 {
            summary.figures.warnings.insert(Warning::ConnectionsMissed);
        }
        summary
    }

    fn close(&mut self, key: u64) {
        let Some(mut tracked) = self.open.remove(&key) else {
            return;
        };
        tracked.finish(&self.options);
        publish(&mut tracked, self.first.unwrap_or(0), &mut self.updates);
        let row = tracked.row();
        count(&mut self.closed, &tracked, row.as_ref());
        self.updates
            .extend(row.map(|row| Update::Closed(Box::new(row))));
    }
}

fn count(summary: &mut Summary, tracked: &Tracked, row: Option<&Connection>) {
    summary.segments_received = summary
        .segments_received
        .saturating_add(tracked.totals.segments_received);
    match row {
        Some(row) => {
            summary.connections += 1;
            summary.figures += &row.figures;
        }
        None => summary.silent_connections += 1,
    }
}

fn publish(tracked: &mut Tracked, first: Nanos, updates: &mut Vec<Update>) {
    for (time, what) in tracked.judgments.drain(..) {
        let (id, open, at) = (tracked.id, tracked.open.clone(), time.saturating_sub(first));
        updates.push(Update::Judged(Box::new(Judged { id, open, at, what })));
    }
}
