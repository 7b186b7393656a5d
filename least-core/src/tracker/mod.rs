//! Sorts events by connection and keeps the figures of each.
//!
//! [`connection`] feeds the estimators, [`reconcile`] corrects their estimates by the socket's
//! counters and this host's drops, and [`rows`] assembles the results.

mod attempts;
mod connection;
mod count;
mod drops;
mod identity;
mod options;
mod peers;
mod reconcile;
mod rows;
mod run;
#[cfg(test)]
mod tests;

use rustc_hash::FxHashMap;

use self::attempts::Attempts;
use self::connection::Tracked;
use self::count::count;
use self::drops::Struck;
use self::identity::Pool;
pub use self::options::TrackerOptions;
use self::peers::Peers;
use self::run::Run;
use crate::event::{Event, Health, Kind, Open, OtherDrop, Owner, Packet, Warning, Workload};
use crate::report::{Connection, Inbound, Judged, Summary, Update};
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
    peers: Peers,
    struck: Struck,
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
                let faults = &mut self.closed.faults;
                let update = (self.attempts).on_handshake(key, time, handshake, &self.run, faults);
                self.updates.extend(update);
            }
            Kind::Listener(listener) => {
                let mut listener = (**listener).clone();
                listener.workload = self.workload(&listener.open.owner);
                self.attempts
                    .on_listener(key, listener, self.run.time_of_day(time));
            }
            Kind::Open(open) => {
                self.close(key);
                self.opened += 1;
                let tracked = Tracked::new(self.opened, time, open, &mut self.pool);
                self.open.insert(key, Box::new(tracked));
            }
            Kind::Close => self.close(key),
            Kind::Forget => drop(self.open.remove(&key)),
            Kind::OtherDrop(drop) if drop.packet == Packet::Handshake => {
                self.attempts.on_drop(drop);
                self.count_drop(time, drop, None);
            }
            kind => {
                if let Some(tracked) = self.open.get_mut(&key) {
                    tracked.observe(time, kind, &self.options, &mut self.pool);
                    if matches!(kind, Kind::Retransmit(_) | Kind::Totals(_))
                        || matches!(kind, Kind::Ack(ack) if ack.dsack().is_some())
                    {
                        tracked.share(&mut self.peers);
                    }
                    publish_judgments(tracked, first, &self.run, &mut self.updates);
                    match kind {
                        Kind::HostDrop(drop) => {
                            let open = tracked.identity.open();
                            self.count_drop(time, &drops::generalised(drop, &open), Some(&open));
                        }
                        Kind::OtherDrop(drop) => {
                            let open = tracked.identity.open();
                            self.count_drop(time, drop, Some(&open));
                        }
                        _ => {}
                    }
                }
            }
        }
    }

    fn count_drop(&mut self, time: Time, drop: &OtherDrop, open: Option<&Open>) {
        if let Some(finding) = self.struck.finding(drop, open, self.run.time_of_day(time)) {
            self.closed.faults.add_drop(finding);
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
        (self.attempts).finish(&self.run, &mut self.closed.faults, &mut self.updates);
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
        open.filter_map(|tracked| Some(*tracked.row(&self.run, false)?))
    }

    /// The rows of the open connections that have received data, in no order.
    pub fn inbound(&self) -> impl Iterator<Item = Inbound> + '_ {
        let open = self.open.values();
        open.filter_map(|tracked| Some(*tracked.inbound_row(&self.run, false)?))
    }

    /// The row of the open connection with this [`Connection::id`], found by a search of them all.
    #[doc(hidden)]
    pub fn connection(&self, id: u64) -> Option<Connection> {
        let tracked = self.open.values().find(|tracked| tracked.id == id)?;
        Some(*tracked.row(&self.run, false)?)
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
        summary.start = self.first.unwrap_or_default();
        summary.started_at = self.run.time_of_day(summary.start);
        summary.elapsed = self.last.since(summary.start);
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
        tracked.finish(self.last, &self.options, &mut self.peers);
        let first = self.first.unwrap_or_default();
        publish_judgments(&mut tracked, first, &self.run, &mut self.updates);
        let (row, inbound) = count(&mut self.closed, &tracked, &self.run, true);
        let updates = &mut self.updates;
        updates.extend(row.map(Update::Closed));
        updates.extend(inbound.map(Update::Inbound));
    }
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
