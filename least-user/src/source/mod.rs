//! Where events come from.

mod capture;
pub(crate) mod file;
pub(crate) mod filter;
pub(crate) mod live;
pub(crate) mod options;
pub(crate) mod recording;
mod unpack;

use std::time::Duration;

use crate::event::{Event, Kind, Nanos};

/// Takes a source's events.
pub(crate) trait Sink {
    fn observe(&mut self, event: &Event);

    /// How often it wants the counters of open connections, from a source that has no period of its own.
    fn count_period(&self) -> Option<Duration> {
        None
    }

    /// Connection 0 is the whole run.
    fn emit(&mut self, time: Nanos, connection: u64, kind: Kind) {
        self.observe(&Event {
            time,
            connection,
            kind,
        });
    }
}

impl<F: FnMut(&Event)> Sink for F {
    fn observe(&mut self, event: &Event) {
        self(event);
    }
}

impl Sink for Vec<Event> {
    fn observe(&mut self, event: &Event) {
        self.push(event.clone());
    }
}
