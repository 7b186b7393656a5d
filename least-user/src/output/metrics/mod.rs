//! Prometheus metrics: counters that follow the tracker, and a server for snapshots of them.

mod counters;
mod exposition;
mod places;
mod server;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use anyhow::Result;

use self::counters::{Counters, Reading, Snapshot};
pub(crate) use self::places::Cap;
use self::server::Server;
use super::GroupBy;
use crate::Tracker;
use crate::event::{Event, Kind, Outcome};
use crate::report::Update;

/// The metrics of a run. They are served until this is dropped.
pub(crate) struct Metrics {
    counters: Counters,
    /// The connections that have lost something, by peer.
    peers: Counters,
    server: Server,
}

impl Metrics {
    /// Starts to serve zeros.
    pub(crate) fn serve(address: SocketAddr, group_by: Option<GroupBy>, cap: Cap) -> Result<Self> {
        let (counters, peers) = (
            Counters::new(group_by, cap),
            Counters::new(Some(GroupBy::Remote), cap),
        );
        let server = Server::start(address, page(&counters, &peers))?;
        log::info!("serving metrics at http://{}/metrics", server.address);
        Ok(Self {
            counters,
            peers,
            server,
        })
    }

    /// Takes note of what the source missed, and of handshakes, which may be too many for updates.
    pub(crate) fn observe(&mut self, event: &Event, tracker: &Tracker) {
        self.counters.set_time(event.time);
        self.peers.set_time(event.time);
        match &event.kind {
            Kind::Health(health) => self.counters.health(health),
            Kind::Handshake(handshake) if handshake.outcome != Outcome::Pending => self
                .counters
                .handshake(handshake, &tracker.workload(&handshake.open.owner)),
            _ => {}
        }
    }

    /// Counts the rest of a connection that has closed.
    pub(crate) fn update(&mut self, update: &Update) {
        let reading = match update {
            Update::Closed(row) => Reading::from(&**row),
            Update::Inbound(row) => Reading::from(&**row),
            _ => return,
        };
        if reading.has_loss() {
            self.peers.closed(reading.clone());
        }
        self.counters.closed(reading);
    }

    /// Counts what the open connections have added, and hands the server a new snapshot.
    pub(crate) fn publish(&mut self, tracker: &Tracker) {
        let outbound = tracker.connections().map(|row| Reading::from(&row));
        let mut lossy = Vec::new();
        let all = outbound.chain(tracker.inbound().map(|row| Reading::from(&row)));
        self.counters
            .refresh(all.inspect(|row| lossy.extend(row.has_loss().then(|| row.clone()))));
        self.peers.refresh(lossy.into_iter());
        self.counters.summary(&tracker.summary());
        self.server.publish(page(&self.counters, &self.peers));
    }
}

fn page(counters: &Counters, peers: &Counters) -> Snapshot {
    Snapshot {
        peers: Some(Box::new(peers.snapshot().clone())),
        ..counters.snapshot().clone()
    }
}
