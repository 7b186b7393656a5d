//! Prometheus metrics: totals that follow the tracker, and a server for snapshots of them.

mod exposition;
mod findings;
mod labels;
mod registry;
mod series;
mod server;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;

use anyhow::Result;
use least_core::units::Time;

use self::exposition::Scrape;
pub(crate) use self::labels::GroupLimit;
use self::registry::Registry;
use self::server::Server;
use super::groups::GroupBy;
use super::report::{Output, Report};
use super::row::Item;
use crate::Tracker;
use crate::event::{Event, Kind, Outcome};

/// The metrics of a run. They are served until this is dropped.
pub(crate) struct Metrics {
    all: Registry,
    /// The rows that have settled loss, grouped by peer.
    by_peer: Registry,
    server: Server,
}

impl Metrics {
    /// Starts to serve zeros.
    pub(crate) fn serve(
        address: SocketAddr,
        by: Option<GroupBy>,
        limit: GroupLimit,
    ) -> Result<Self> {
        let all = Registry::new(by, limit);
        let by_peer = Registry::new(Some(GroupBy::Remote), limit);
        let server = Server::start(address, scrape(&all, &by_peer))?;
        log::info!("serving metrics at http://{}/metrics", server.address);
        Ok(Self {
            all,
            by_peer,
            server,
        })
    }
}

impl Output for Metrics {
    /// Handshakes are counted from their events, since in a flood not each becomes an item.
    fn observe(&mut self, event: &Event, tracker: &Tracker) {
        self.all.set_time(Time(event.time));
        self.by_peer.set_time(Time(event.time));
        match &event.kind {
            Kind::Health(health) => self.all.health(health),
            Kind::Handshake(handshake) if handshake.outcome != Outcome::Pending => {
                let workload = tracker.workload(&handshake.open.owner);
                self.all.handshake(handshake, &workload);
            }
            _ => {}
        }
    }

    fn take(&mut self, item: &Item) -> io::Result<()> {
        if let Item::Row(row) = item {
            self.all.closed(row);
            if row.settled_loss() > 0 {
                self.by_peer.closed(row);
            }
        }
        Ok(())
    }

    /// Counts what the open rows have added, and hands the server a new snapshot.
    fn report(&mut self, report: &Report) -> io::Result<()> {
        let mut lossy = Vec::new();
        self.all.refresh(report.open.iter().inspect(|row| {
            if row.settled_loss() > 0 {
                lossy.push(row.clone());
            }
        }));
        self.by_peer.refresh(lossy.into_iter());
        self.all.summary(report.summary);
        self.server.publish(scrape(&self.all, &self.by_peer));
        Ok(())
    }
}

fn scrape(all: &Registry, by_peer: &Registry) -> Scrape {
    Scrape {
        all: all.snapshot.clone(),
        by_peer: by_peer.snapshot.clone(),
    }
}
