//! Sorts events by connection and keeps the figures of each.

mod attempts;
mod connection;
mod gaps;
mod identity;
mod paths;
mod rows;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rustc_hash::FxHashMap;

use self::attempts::Attempts;
use self::connection::Tracked;
use self::identity::Pool;
use self::paths::Paths;
use self::rows::Run;
use crate::ablation::Ablation;
use crate::event::{
    EndedBy, Event, Handshake, Health, Kind, Listener, Nanos, Owner, Warning, Workload,
};
use crate::report::{Connection, Inbound, Judged, Place, Summary, Update};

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
    attempts: Attempts,
    pool: Pool,
    paths: Paths,
    run: Run,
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
            Kind::Health(health) => {
                self.health = *health;
                self.run.is_cut_short = health.warnings.contains(Warning::Truncated);
            }
            Kind::Source(source) => {
                self.run.source = *source;
                self.run.epoch = Some(event.time);
            }
            Kind::Names(names) => self.pool.learn(names),
            Kind::Skipped(skipped) => self.closed.skipped.push(skipped.clone()),
            Kind::Handshake(handshake) => {
                let workload = self.workload(&handshake.open.owner);
                let handshake = Handshake {
                    workload,
                    ..(**handshake).clone()
                };
                let update =
                    self.attempts
                        .on_handshake(event.connection, event.time, &handshake, &self.run);
                self.updates.extend(update);
            }
            Kind::Listener(listener) => {
                let workload = self.workload(&listener.open.owner);
                self.attempts.on_listener(
                    event.connection,
                    &Listener {
                        workload,
                        ..(**listener).clone()
                    },
                );
            }
            Kind::Open(open) => {
                self.close(event.connection);
                self.opened += 1;
                let tracked = Tracked::new(self.opened, event.time, open, &mut self.pool);
                self.open.insert(event.connection, Box::new(tracked));
            }
            Kind::Close => self.close(event.connection),
            Kind::Forget => drop(self.open.remove(&event.connection)),
            kind => {
                if let Some(tracked) = self.open.get_mut(&event.connection) {
                    tracked.observe(event.time, kind, &self.options, &mut self.pool);
                    publish(tracked, first, &self.run, &mut self.updates);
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
        self.attempts.finish(&self.run, &mut self.updates);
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
        self.open
            .values()
            .filter_map(|tracked| tracked.row(&self.run, false))
    }

    /// The rows of the open connections that have received data, in no order.
    pub fn inbound(&self) -> impl Iterator<Item = Inbound> + '_ {
        self.open
            .values()
            .filter_map(|tracked| tracked.inbound_row(&self.run, false))
    }

    /// The row of the open connection with this [`Connection::id`], found by a search of them all.
    #[doc(hidden)]
    pub fn connection(&self, id: u64) -> Option<Connection> {
        self.open
            .values()
            .find(|tracked| tracked.id == id)?
            .row(&self.run, false)
    }

    /// The names that a connection of this owner's gets.
    #[doc(hidden)]
    pub fn workload(&self, owner: &Owner) -> Workload {
        self.pool.workload(owner)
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
            count(&mut summary, tracked, &self.run, false);
        }
        self.attempts.fill(&mut summary, &self.run);
        summary.source = self.run.source;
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
        tracked.finish(self.last, &self.options, &mut self.paths);
        publish(
            &mut tracked,
            self.first.unwrap_or(0),
            &self.run,
            &mut self.updates,
        );
        let (row, inbound) = count(&mut self.closed, &tracked, &self.run, true);
        self.updates
            .extend(row.map(|row| Update::Closed(Box::new(row))));
        self.updates
            .extend(inbound.map(|row| Update::Inbound(Box::new(row))));
    }
}

/// Adds a connection to `summary`, and gives its rows.
fn count(
    summary: &mut Summary,
    tracked: &Tracked,
    run: &Run,
    is_final: bool,
) -> (Option<Connection>, Option<Inbound>) {
    let (row, inbound) = (
        tracked.row(run, is_final),
        tracked.inbound_row(run, is_final),
    );
    summary.segments_received = summary
        .segments_received
        .saturating_add(tracked.totals().segments_received);
    match &row {
        Some(row) => summary.add(row),
        None => summary.silent_connections += 1,
    }
    inbound.iter().for_each(|row| summary.add_inbound(row));
    let status = tracked.status();
    if let Some(ended_by) = status.ended_by {
        summary.ends[ended_by as usize] += 1;
    }
    let amount = match status.ended_by {
        Some(EndedBy::Timeout) => 2,
        Some(EndedBy::PeerReset) => 1,
        _ => 0,
    };
    if amount > 0 || status.was_probed {
        let open = tracked.identity.open();
        Place::offer(&mut summary.places.broken, &open, amount);
        Place::offer(
            &mut summary.places.stalled_reader,
            &open,
            status.was_probed.into(),
        );
        summary.stalled_readers += u64::from(status.was_probed);
    }
    (row, inbound)
}

fn publish(tracked: &mut Tracked, first: Nanos, run: &Run, updates: &mut Vec<Update>) {
    let Some(detail) = tracked
        .detail
        .as_mut()
        .filter(|detail| !detail.judgments.is_empty())
    else {
        return;
    };
    for (time, what) in detail.judgments.drain(..) {
        let (id, open, at) = (
            tracked.id,
            tracked.identity.open(),
            time.saturating_sub(first),
        );
        updates.push(Update::Judged(Box::new(Judged {
            id,
            open,
            at,
            time_of_day: run.time_of_day(time),
            what,
        })));
    }
}
