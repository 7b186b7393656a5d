//! Where events come from.

mod capture;
pub(crate) mod file;
pub(crate) mod filter;
pub(crate) mod live;
pub(crate) mod options;
pub(crate) mod recording;
mod unpack;

use crate::event::Event;

/// Takes a source's events.
pub(crate) trait Sink {
    fn observe(&mut self, event: &Event);
}

impl Sink for Vec<Event> {
    fn observe(&mut self, event: &Event) {
        self.push(event.clone());
    }
}
