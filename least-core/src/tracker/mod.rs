//! Sorts events by connection and keeps the figures of each.
//!
//! [`connection`] feeds the estimators, [`reconcile`] corrects their estimates by the socket's
//! counters and this host's drops, and [`rows`] assembles the results.

mod attempts;
mod connection;
mod identity;
mod options;
mod paths;
mod reconcile;
mod rows;
mod run;
#[cfg(test)]
mod tests;

use rustc_hash::FxHashMap;

use self::attempts::Attempts;
use self::connection::Tracked;
use self::identity::Pool;
pub use self::options::TrackerOptions;
use self::paths::Paths;
use self::run::Run;
use crate::event::{EndedBy, Event, Health, Kind, Owner, Warning, Workload};
use crate::report::{Connection, Inbound, Judged, Place, Summary, Update};
use crate::units::Time;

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
    first: Option<Time>,
    last: Time,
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
        let time = Time(event.time);
        let key = event.connection;
        let first = *self.first.get_or_insert(time);
        self.last = self.last.max(time);
        match &event.kind {
            Kind::Health(health) => {
                self.health = *health;
                self.run.is_cut_short = health.warnings.contains(Warning::Truncated);
            }
            Kind::Source(source) => {
                self.run.source = *source;
                self.run.epoch = Some(time);
            }
            Kind::Names(names) => self.pool.learn(names),
            Kind::Skipped(skipped) => self.closed.skipped.push(skipped.clone()),
            Kind::Handshake(handshake) => {
                let mut handshake = (**handshake).clone();
                handshake.workload = self.workload(&handshake.open.owner);
                let update = self.attempts.on_handshake(key, time, handshake, &self.run);
                self.updates.extend(update);
            }
            Kind::Listener(listener) => {
                let mut listener = (**listener).clone();
                listener.workload = self.workload(&listener.open.owner);
                self.attempts.on_listener(key, listener);
            }
            Kind::Open(open) => {
                self.close(key);
                self.opened += 1;
                let tracked = Tracked::new(self.opened, time, open, &mut self.pool);
                self.open.insert(key, Box::new(tracked));
            }
            Kind::Close => self.close(key),
            Kind::Forget => drop(self.open.remove(&key)),
            kind => {
                if let Some(tracked) = self.open.get_mut(&key) {
                    tracked.observe(time, kind, &self.options, &mut self.pool);
                    publish_judgments(tracked, first, &self.run, &mut self.updates);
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
        let open = self.open.iter();
        let mut keys: Vec<_> = open.map(|(&key, tracked)| (tracked.id, key)).collect();
        keys.sort_unstable();
        for (_, key) in keys.into_iter().take(BATCH) {
            self.close(key);
        }
        !self.open.is_empty()
    }

    /// Hands over what has been finished with since the last call.
    pub fn updates(&mut self) -> impl Iterator<Item = Update> + '_ {
        self.updates.drain(..)
    }

    /// The rows of the open connections that have sent data, in no order.
    pub fn connections(&self) -> impl Iterator<Item = Connection> + '_ {
        let open = self.open.values();
        open.filter_map(|tracked| tracked.row(&self.run, false))
    }

    /// The rows of the open connections that have received data, in no order.
    pub fn inbound(&self) -> impl Iterator<Item = Inbound> + '_ {
        let open = self.open.values();
        open.filter_map(|tracked| tracked.inbound_row(&self.run, false))
    }

    /// The row of the open connection with this [`Connection::id`], found by a search of them all.
    #[doc(hidden)]
    pub fn connection(&self, id: u64) -> Option<Connection> {
        let tracked = self.open.values().find(|tracked| tracked.id == id)?;
        tracked.row(&self.run, false)
    }

    /// The unit, container and pod of this owner's cgroup, as far as they are known.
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
        summary.elapsed = self.last.since(self.first.unwrap_or_default());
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
        let first = self.first.unwrap_or_default();
        publish_judgments(&mut tracked, first, &self.run, &mut self.updates);
        let (row, inbound) = count(&mut self.closed, &tracked, &self.run, true);
        let updates = &mut self.updates;
        updates.extend(row.map(Box::new).map(Update::Closed));
        updates.extend(inbound.map(Box::new).map(Update::Inbound));
    }
}

/// Adds a connection to `summary`, and gives its rows.
fn count(
    summary: &mut Summary,
    tracked: &Tracked,
    run: &Run,
    is_final: bool,
) -> (Option<Connection>, Option<Inbound>) {
    let row = tracked.row(run, is_final);
    let inbound = tracked.inbound_row(run, is_final);
    let received = tracked.totals().segments_received;
    summary.segments_received = summary.segments_received.saturating_add(received);
    match &row {
        Some(row) => summary.add(row),
        None => summary.silent_connections += 1,
    }
    inbound.iter().for_each(|row| summary.add_inbound(row));
    let status = tracked.status();
    if let Some(ended_by) = status.ended_by {
        summary.ends[ended_by as usize] += 1;
    }
    // As an example of a broken connection, a timeout is preferred to a reset.
    let severity = match status.ended_by {
        Some(EndedBy::Timeout) => 2,
        Some(EndedBy::PeerReset) => 1,
        _ => 0,
    };
    let open = || tracked.identity.open();
    if severity > 0 {
        Place::offer(&mut summary.places.broken, &open(), severity);
    }
    if status.was_probed {
        Place::offer(&mut summary.places.stalled_reader, &open(), 1);
        summary.stalled_readers += 1;
    }
    (row, inbound)
}

/// Turns a connection's new verdicts into updates. `first` is the time of the run's first event.
fn publish_judgments(tracked: &mut Tracked, first: Time, run: &Run, updates: &mut Vec<Update>) {
    let Some(detail) = &mut tracked.detail else {
        return;
    };
    for (time, what) in detail.judgments.drain(..) {
        updates.push(Update::Judged(Box::new(Judged {
            id: tracked.id,
            open: tracked.identity.open(),
            at: time.since(first).as_nanos() as u64,
            time_of_day: run.time_of_day(time),
            what,
        })));
    }
}
