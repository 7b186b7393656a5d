//! Passes rows and events to the report on standard output, and can put them in order of time.
//!
//! The tracker gives each event when it has its verdict, which takes a second or more.

use std::collections::BTreeMap;
use std::io;

use least_core::units::Time;

use crate::event::Nanos;
use crate::output::{Item, Output, Scope};

/// The most items that wait, at under a kilobyte each. Beyond that the oldest goes ahead.
const MAX_WAITING: usize = 100_000;

pub(super) struct Printer {
    pub(super) output: Box<dyn Output>,
    /// Items wait to be sorted. Rows do too, so that a connection's events still come before its row.
    pub(super) is_sorting: bool,
    /// By the time since the start of the run, and then by arrival.
    waiting: BTreeMap<(Nanos, u64), Box<Item>>,
    arrivals: u64,
    start: Option<Time>,
    now: Time,
    /// The first write that failed, until `flush` reports it.
    failure: Option<io::Error>,
}

impl Printer {
    pub(super) fn new(output: Box<dyn Output>) -> Self {
        Self {
            output,
            is_sorting: false,
            waiting: BTreeMap::new(),
            arrivals: 0,
            start: None,
            now: Time::default(),
            failure: None,
        }
    }

    pub(super) fn set_time(&mut self, time: Time) {
        self.start.get_or_insert(time);
        self.now = self.now.max(time);
    }

    #[inline]
    pub(super) fn take(&mut self, item: Item, scope: Scope) {
        if !scope.includes(&item) {
            return;
        } else if !self.is_sorting {
            return self.print(&item);
        }
        let time = match &item {
            Item::Judged(judged) => judged.at,
            Item::Period(period) => period.to.as_nanos() as Nanos,
            _ => self.now.since(self.start.unwrap_or_default()).as_nanos() as Nanos,
        };
        self.arrivals += 1;
        self.waiting.insert((time, self.arrivals), Box::new(item));
        self.release_down_to(MAX_WAITING);
    }

    pub(super) fn release_all(&mut self) {
        self.release_down_to(0);
    }

    fn release_down_to(&mut self, count: usize) {
        while self.waiting.len() > count
            && let Some((_, oldest)) = self.waiting.pop_first()
        {
            self.print(&oldest);
        }
    }

    fn print(&mut self, item: &Item) {
        if self.failure.is_none() {
            self.failure = self.output.take(item).err();
        }
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        let failure = self.failure.take();
        failure.map_or_else(|| self.output.flush(), Err)
    }
}
