//! Prometheus metrics: counters that follow the tracker, and a server for snapshots of them.

mod counters;
mod exposition;
mod server;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use anyhow::Result;

use self::counters::Counters;
use self::server::Server;
use super::GroupBy;
use crate::Tracker;
use crate::event::{Event, Kind, Outcome};
use crate::report::Update;

/// The metrics of a run. They are served until this is dropped.
pub(crate) struct Metrics {
    counters: Counters,
    server: Server,
}

impl Metrics {
    /// Starts to serve zeros.
    pub(crate) fn serve(
        address: SocketAddr,
        group_by: Option<GroupBy>,
        max_groups: usize,
    ) -> Result<Self> {
        let counters = Counters::new(group_by, max_groups);
        let server = Server::start(address, counters.snapshot().clone())?;
        log::info!("serving metrics at http://{}/metrics", server.address);
        Ok(Self { counters, server })
    }

    /// Takes note of what the source missed, and of handshakes, which may be too many for updates.
    pub(crate) fn observe(&mut self, event: &Event) {
        match &event.kind {
            Kind::Health(health) => self.counters.health(health),
            Kind::Handshake(handshake) if handshake.outcome != Outcome::Pending => {
                self.counters.handshake(handshake)
            }
            _ => {}
        }
    }

    /// Counts the rest of a connection that has closed.
    pub(crate) fn update(&mut self, update: &Update) {
        match update {
            Update::Closed(row) => self.counters.closed(&**row),
            Update::Inbound(row) => self.counters.closed(&**row),
            _ => {}
        }
    }

    /// Counts what the open connections have added, and hands the server a new snapshot.
    pub(crate) fn publish(&mut self, tracker: &Tracker) {
        let inbound = tracker.inbound().map(|row| (&row).into());
        self.counters.refresh(
            tracker
                .connections()
                .map(|row| (&row).into())
                .chain(inbound),
        );
        self.counters.summary(&tracker.summary());
        self.server.publish(self.counters.snapshot().clone());
    }
}
