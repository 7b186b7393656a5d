//! The open connections: finds each segment's own, and closes those that are over.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::HashMap;
use rustc_hash::FxBuildHasher;

use super::connection::Connection;
use super::segment::{Endpoint, RST, Segment};
use crate::event::{Event, Health, Kind, Nanos, Source, Warning, Warnings};
use crate::source::Sink;
use crate::source::filter::Filter;

/// Both ends, the lower first.
type Key = (Endpoint, Endpoint);

/// The size, in words, of the bitmap that keeps a missed connection from being counted twice.
const MISSED_WORDS: usize = 1 << 18;

struct Entry {
    connection: Connection,
    /// Its place in `agenda`.
    due: (Nanos, u64),
}

pub(super) struct Table<'a> {
    filter: &'a Filter,
    capacity: usize,
    /// The hash is seeded, since strangers choose the addresses in a capture.
    open: HashMap<Key, Box<Entry>>,
    /// When to look at each connection again; never later than it expires.
    agenda: BTreeMap<(Nanos, u64), Key>,
    next_due: Nanos,
    opened: u64,
    now: Option<Nanos>,
    missed: Vec<u64>,
    health: Health,
    has_data: bool,
    has_lone_acks: bool,
}

impl<'a> Table<'a> {
    pub(super) fn new(filter: &'a Filter, capacity: usize) -> Self {
        Self {
            filter,
            capacity,
            open: HashMap::default(),
            agenda: BTreeMap::new(),
            next_due: Nanos::MAX,
            opened: 0,
            now: None,
            missed: Vec::new(),
            health: Health::default(),
            has_data: false,
            has_lone_acks: false,
        }
    }

    pub(super) fn take(&mut self, segment: &Segment, sink: &mut impl Sink) {
        if self.now.replace(segment.time).is_none() {
            // The report counts time from the first event.
            let mut source = Source::default();
            (source.unix_time, source.is_capture) = (segment.time, true);
            sink.observe(&Event {
                time: segment.time,
                connection: 0,
                kind: Kind::Source(source),
            });
        }
        if segment.time >= self.next_due {
            self.expire(segment.time, sink);
        }
        let side = usize::from(segment.from > segment.to);
        let key = match side {
            0 => (segment.from, segment.to),
            _ => (segment.to, segment.from),
        };
        let entry = match self.open.get_mut(&key) {
            Some(entry) if !entry.connection.is_superseded(side, segment) => entry,
            _ => match self.admit(key, segment, sink) {
                true => self.open.get_mut(&key).expect("it was just admitted"),
                false => return,
            },
        };
        self.has_data |= segment.len > 0;
        entry.connection.take(side, segment, sink);
        let expiry = entry.connection.expiry();
        if expiry < entry.due.0 {
            self.agenda.remove(&entry.due);
            entry.due.0 = expiry;
            self.agenda.insert(entry.due, key);
            self.next_due = self.next_due.min(expiry);
        }
    }

    /// Makes a new entry for `key`, if the segment deserves one and there is room.
    fn admit(&mut self, key: Key, segment: &Segment, sink: &mut impl Sink) -> bool {
        let ends = [key.0.into(), key.1.into()];
        if segment.has(RST)
            || !self.filter.matches(ends[0], ends[1]) && !self.filter.matches(ends[1], ends[0])
        {
            return false;
        }
        self.close(key, sink);
        if self.open.len() >= self.capacity {
            match self.agenda.first_key_value() {
                Some((_, &first)) if self.open[&first].connection.is_dispensable() => {
                    self.close(first, sink);
                }
                _ => {
                    self.miss(key, segment);
                    return false;
                }
            }
        }
        self.opened += 1;
        let entry = Entry {
            connection: Connection::new(self.opened, ends),
            due: (Nanos::MAX, self.opened),
        };
        self.open.insert(key, Box::new(entry));
        true
    }

    fn miss(&mut self, key: Key, segment: &Segment) {
        if segment.len == 0 {
            return;
        }
        self.missed.resize(MISSED_WORDS, 0);
        let hash = FxBuildHasher.hash_one(key) as usize;
        let (word, bit) = (&mut self.missed[hash / 64 % MISSED_WORDS], 1 << (hash % 64));
        self.health.connections_missed += u64::from(*word & bit == 0);
        *word |= bit;
    }

    fn expire(&mut self, now: Nanos, sink: &mut impl Sink) {
        while let Some(first) = self
            .agenda
            .first_entry()
            .filter(|first| first.key().0 <= now)
        {
            let key = first.remove();
            match self.open.get_mut(&key) {
                Some(entry) if entry.connection.expiry() > now => {
                    entry.due.0 = entry.connection.expiry();
                    self.agenda.insert(entry.due, key);
                }
                _ => self.close(key, sink),
            }
        }
        self.next_due = self.agenda.keys().next().map_or(Nanos::MAX, |due| due.0);
    }

    fn close(&mut self, key: Key, sink: &mut impl Sink) {
        if let Some(mut entry) = self.open.remove(&key) {
            self.agenda.remove(&entry.due);
            self.has_lone_acks |= entry.connection.is_one_sided();
            entry.connection.close(sink);
        }
    }

    /// Closes what is still open, oldest first.
    pub(super) fn finish(mut self, warnings: Warnings, sink: &mut impl Sink) {
        let mut keys: Vec<_> = self.agenda.iter().map(|(due, &key)| (due.1, key)).collect();
        keys.sort_unstable_by_key(|&(number, _)| number);
        keys.into_iter().for_each(|(_, key)| self.close(key, sink));
        self.health.warnings = warnings;
        // No row would tell that the data went the way that was not captured.
        if self.has_lone_acks && !self.has_data {
            self.health.warnings.insert(Warning::OneDirection);
        }
        self.report_health(sink);
    }

    fn report_health(&self, sink: &mut impl Sink) {
        sink.observe(&Event {
            time: self.now.unwrap_or(0),
            connection: 0,
            kind: Kind::Health(self.health),
        });
    }
}
