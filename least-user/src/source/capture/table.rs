//! The open connections: finds each segment's own, and closes those that are over.
//!
//! Addresses alone do not name a connection, since VLANs and tunnels can reuse them. So a key leads
//! to a short list, in which a segment's scope or else its sequence numbers pick the connection.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry::Occupied;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use least_core::units::Time;
use rustc_hash::FxBuildHasher;
use smallvec::{SmallVec, smallvec};

use super::connection::Connection;
use super::segment::{Endpoint, RST, Segment, TooBig};
use super::twins::{Firsts, Twins};
use crate::event::{Health, Kind, Skipped, Source, Warning, Warnings};
use crate::source::Sink;
use crate::source::filter::Filter;

/// Both ends, the lower first.
pub(super) type Key = (Endpoint, Endpoint);

/// The size, in words, of the bitmap that keeps a missed connection from being counted twice.
const MISSED_WORDS: usize = 1 << 18;

/// The most connections with the same ends at once, and the most scopes of one connection.
const MAX_PER_KEY: usize = 256;
const MAX_SCOPES: usize = 16;
const NEVER: Time = Time(u64::MAX);

struct Entry {
    connection: Connection,
    /// `due` and `number` are the connection's key in `timers`.
    due: Time,
    number: u64,
    /// The VLANs and tunnels in which the connection has been seen.
    scopes: SmallVec<[u32; 4]>,
    firsts: Firsts,
}

/// The key of a packet's connection, after the index of its sender in that key.
#[inline(always)]
pub(super) fn side_and_key(from: Endpoint, to: Endpoint) -> (usize, Key) {
    if from <= to {
        (0, (from, to))
    } else {
        (1, (to, from))
    }
}

/// The index of the connection with the segment's scope, or else of one that its numbers fit.
#[inline(always)]
fn find(entries: &mut [Box<Entry>], side: usize, segment: &Segment) -> Option<usize> {
    let has_scope = |scopes: &[u32]| scopes.contains(&segment.scope);
    if let Some(index) = entries.iter().position(|it| has_scope(&it.scopes)) {
        return Some(index);
    }
    let index = (entries.iter()).position(|it| it.connection.fits(side, segment))?;
    let scopes = &mut entries[index].scopes;
    scopes.truncate(MAX_SCOPES - 1);
    scopes.insert(0, segment.scope);
    Some(index)
}

pub(super) struct Table<'a> {
    filter: &'a Filter,
    capacity: usize,
    /// The hash is seeded, since strangers choose the addresses in a capture.
    open: HashMap<Key, SmallVec<[Box<Entry>; 1]>>,
    twins: Twins,
    /// When to look at each connection again. A packet that puts off the expiry moves no timer.
    timers: BTreeMap<(Time, u64), Key>,
    next_due: Time,
    /// How often to give the counters of open connections, and when that is next due.
    count_period: Option<Duration>,
    next_count: Time,
    opened: u64,
    now: Option<Time>,
    missed: Vec<u64>,
    health: Health,
    has_data: bool,
    has_lone_acks: bool,
}

impl<'a> Table<'a> {
    pub(super) fn new(filter: &'a Filter, capacity: usize, count_period: Option<Duration>) -> Self {
        Self {
            filter,
            capacity,
            open: HashMap::default(),
            twins: Twins::default(),
            timers: BTreeMap::new(),
            next_due: NEVER,
            count_period,
            next_count: NEVER,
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
            source.unix_time = segment.time.0;
            source.is_capture = true;
            sink.emit(segment.time.0, 0, Kind::Source(source));
            self.next_count = self
                .count_period
                .map_or(NEVER, |period| segment.time + period);
        }
        if segment.time >= self.next_count {
            self.count(segment.time, sink);
        }
        if segment.time >= self.next_due {
            self.expire(segment.time, sink);
        }
        let (side, key) = side_and_key(segment.from, segment.to);
        let known = self.open.get_mut(&key).and_then(|entries| {
            let index = find(entries, side, segment)?;
            Some(&mut entries[index])
        });
        let entry = match known {
            Some(entry) if !entry.connection.is_superseded(side, segment) => entry,
            old => {
                let old = old.map(|entry| entry.number);
                if !self.admit(key, old, segment, sink) {
                    return;
                }
                let entry = self.open.get_mut(&key).and_then(|all| all.last_mut());
                entry.expect("it was just admitted")
            }
        };
        if self.twins.is_twin(entry.number, &mut entry.firsts, segment) {
            entry.connection.mute(sink);
        }
        self.has_data |= segment.len > 0;
        entry.connection.take(side, segment, sink);
        let expiry = entry.connection.expiry();
        if expiry < entry.due {
            self.timers.remove(&(entry.due, entry.number));
            entry.due = expiry;
            self.timers.insert((expiry, entry.number), key);
            self.next_due = self.next_due.min(expiry);
        }
    }

    /// Gives the counters of the connections that had packets in the period that has ended by `now`.
    #[cold]
    fn count(&mut self, now: Time, sink: &mut impl Sink) {
        let Some(period) = self.count_period else {
            return;
        };
        let last_moment = self.next_count - Duration::from_nanos(1);
        for entry in self.open.values_mut().flatten() {
            (entry.connection).count([self.next_count - period, last_moment], sink);
        }
        let into_period = now.since(self.next_count).as_nanos() % period.as_nanos();
        self.next_count = now - Duration::from_nanos(into_period as u64) + period;
    }

    pub(super) fn on_too_big(&mut self, message: &TooBig) {
        let (side, key) = side_and_key(message.from, message.to);
        for entry in self.open.get_mut(&key).into_iter().flatten() {
            entry.connection.on_too_big(side, message);
        }
    }

    /// Makes a new entry for `key`, which replaces the connection numbered `old`. Gives false for a
    /// reset, for a segment that the filter excludes, and if there is no room.
    fn admit(
        &mut self,
        key: Key,
        old: Option<u64>,
        segment: &Segment,
        sink: &mut impl Sink,
    ) -> bool {
        let ends = [key.0.into(), key.1.into()];
        if segment.has(RST)
            || !self.filter.matches(ends[0], ends[1]) && !self.filter.matches(ends[1], ends[0])
        {
            return false;
        }
        if let Some(number) = old {
            self.close(key, number, false, sink);
        }
        if self.timers.len() >= self.capacity
            && let Some((&(_, number), &first)) = self.timers.first_key_value()
            && let Some(entry) = self.entry(first, number)
            && entry.connection.is_dispensable()
        {
            self.close(first, number, true, sink);
        }
        let with_key = self.open.get(&key).map_or(0, SmallVec::len);
        if self.timers.len() >= self.capacity || with_key >= MAX_PER_KEY {
            self.miss(key, segment);
            return false;
        }
        self.opened += 1;
        self.open.entry(key).or_default().push(Box::new(Entry {
            connection: Connection::new(self.opened, ends),
            due: NEVER,
            number: self.opened,
            scopes: smallvec![segment.scope],
            firsts: Firsts::default(),
        }));
        true
    }

    fn entry(&mut self, key: Key, number: u64) -> Option<&mut Box<Entry>> {
        let entries = self.open.get_mut(&key)?;
        entries.iter_mut().find(|entry| entry.number == number)
    }

    /// Counts a connection with data for which there is no room, once.
    fn miss(&mut self, key: Key, segment: &Segment) {
        if segment.len == 0 {
            return;
        }
        self.missed.resize(MISSED_WORDS, 0);
        let hash = FxBuildHasher.hash_one(key) as usize;
        let word = &mut self.missed[hash / 64 % MISSED_WORDS];
        let bit = 1 << (hash % 64);
        if *word & bit == 0 {
            self.health.connections_missed += 1;
        }
        *word |= bit;
    }

    fn expire(&mut self, now: Time, sink: &mut impl Sink) {
        while let Some(first) = self.timers.first_entry().filter(|it| it.key().0 <= now) {
            let ((_, number), key) = first.remove_entry();
            match self.entry(key, number) {
                Some(entry) if entry.connection.expiry() > now => {
                    let due = entry.connection.expiry();
                    entry.due = due;
                    self.timers.insert((due, number), key);
                }
                _ => self.close(key, number, false, sink),
            }
        }
        self.next_due = self.timers.keys().next().map_or(NEVER, |&(due, _)| due);
    }

    fn close(&mut self, key: Key, number: u64, is_cut_off: bool, sink: &mut impl Sink) {
        let Occupied(mut entries) = self.open.entry(key) else {
            return;
        };
        let Some(index) = entries.get().iter().position(|it| it.number == number) else {
            return;
        };
        let mut entry = entries.get_mut().remove(index);
        if entries.get().is_empty() {
            entries.remove();
        }
        self.timers.remove(&(entry.due, number));
        self.has_lone_acks |= entry.connection.is_one_sided();
        let now = self.now.unwrap_or_default();
        entry.connection.close(now, is_cut_off, sink);
    }

    /// Closes what is still open, oldest first.
    pub(super) fn finish(
        mut self,
        warnings: Warnings,
        skipped: Vec<Skipped>,
        sink: &mut impl Sink,
    ) {
        let mut keys: Vec<_> = self.timers.iter().map(|(due, &key)| (due.1, key)).collect();
        keys.sort_unstable();
        for (number, key) in keys {
            self.close(key, number, true, sink);
        }
        self.health.warnings = warnings;
        // If only ACKs were captured, there is no row to bear this warning.
        if self.has_lone_acks && !self.has_data {
            self.health.warnings.insert(Warning::OneDirection);
        }
        let Time(time) = self.now.unwrap_or_default();
        for skipped in skipped {
            sink.emit(time, 0, Kind::Skipped(skipped));
        }
        sink.emit(time, 0, Kind::Health(self.health));
    }
}
