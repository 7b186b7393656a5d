//! The open connections: finds each segment's own, and closes those that are over.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry::Occupied;
use std::hash::BuildHasher;

use foldhash::HashMap;
use rustc_hash::FxBuildHasher;
use smallvec::{SmallVec, smallvec};

use super::connection::Connection;
use super::segment::{Endpoint, RST, Segment};
use super::twins::{Firsts, Twins};
use crate::event::{Event, Health, Kind, Nanos, Skipped, Source, Warning, Warnings};
use crate::source::Sink;
use crate::source::filter::Filter;

/// Both ends, the lower first.
type Key = (Endpoint, Endpoint);

/// The size, in words, of the bitmap that keeps a missed connection from being counted twice.
const MISSED_WORDS: usize = 1 << 18;

/// The most connections with the same ends at once, and the most scopes of one connection.
const MAX_NAMESAKES: usize = 256;
const MAX_SCOPES: usize = 16;

struct Entry {
    connection: Connection,
    /// Its place in `agenda`: a time, and its number.
    due: (Nanos, u64),
    /// The VLANs and tunnels in which it has shown.
    scopes: SmallVec<[u32; 4]>,
    firsts: Firsts,
}

/// The connections with the same ends, which only VLANs and tunnels make several.
type Namesakes = SmallVec<[Box<Entry>; 1]>;

/// The connection that a segment goes with: the one of its scope, or else one with its numbers.
#[inline(always)]
fn find(entries: &mut Namesakes, side: usize, segment: &Segment) -> Option<usize> {
    entries
        .iter()
        .position(|entry| entry.scopes.contains(&segment.scope))
        .or_else(|| {
            let index = entries
                .iter()
                .position(|entry| entry.connection.fits(side, segment))?;
            let scopes = &mut entries[index].scopes;
            scopes.truncate(MAX_SCOPES - 1);
            scopes.insert(0, segment.scope);
            Some(index)
        })
}

pub(super) struct Table<'a> {
    filter: &'a Filter,
    capacity: usize,
    /// The hash is seeded, since strangers choose the addresses in a capture.
    open: HashMap<Key, Namesakes>,
    twins: Twins,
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
            twins: Twins::default(),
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
        let known = self.open.get_mut(&key).and_then(|entries| {
            let index = find(entries, side, segment)?;
            Some(&mut entries[index])
        });
        let entry = match known {
            Some(entry) if !entry.connection.is_superseded(side, segment) => entry,
            old => {
                let old = old.map(|entry| entry.due.1);
                if !self.admit(key, old, segment, sink) {
                    return;
                }
                let entries = self.open.get_mut(&key);
                entries
                    .and_then(|entries| entries.last_mut())
                    .expect("it was just admitted")
            }
        };
        if self.twins.is_twin(entry.due.1, &mut entry.firsts, segment) {
            entry.connection.mute(sink);
        }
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

    /// Makes a new entry for `key` in place of the `old` one, if the segment deserves one and there
    /// is room.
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
        if self.agenda.len() >= self.capacity
            && let Some((&(_, number), &first)) = self.agenda.first_key_value()
            && self
                .entry(first, number)
                .is_some_and(|entry| entry.connection.is_dispensable())
        {
            self.close(first, number, true, sink);
        }
        if self.agenda.len() >= self.capacity
            || self
                .open
                .get(&key)
                .is_some_and(|all| all.len() >= MAX_NAMESAKES)
        {
            self.miss(key, segment);
            return false;
        }
        self.opened += 1;
        self.open.entry(key).or_default().push(Box::new(Entry {
            connection: Connection::new(self.opened, ends),
            due: (Nanos::MAX, self.opened),
            scopes: smallvec![segment.scope],
            firsts: Firsts::default(),
        }));
        true
    }

    fn entry(&mut self, key: Key, number: u64) -> Option<&mut Box<Entry>> {
        self.open
            .get_mut(&key)?
            .iter_mut()
            .find(|entry| entry.due.1 == number)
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
            let ((_, number), key) = first.remove_entry();
            match self.entry(key, number) {
                Some(entry) if entry.connection.expiry() > now => {
                    entry.due.0 = entry.connection.expiry();
                    let due = entry.due;
                    self.agenda.insert(due, key);
                }
                _ => self.close(key, number, false, sink),
            }
        }
        self.next_due = self.agenda.keys().next().map_or(Nanos::MAX, |due| due.0);
    }

    fn close(&mut self, key: Key, number: u64, is_cut_off: bool, sink: &mut impl Sink) {
        let Occupied(mut entries) = self.open.entry(key) else {
            return;
        };
        let Some(index) = entries.get().iter().position(|entry| entry.due.1 == number) else {
            return;
        };
        let mut entry = entries.get_mut().remove(index);
        if entries.get().is_empty() {
            entries.remove();
        }
        self.agenda.remove(&entry.due);
        self.has_lone_acks |= entry.connection.is_one_sided();
        entry
            .connection
            .close(self.now.unwrap_or(0), is_cut_off, sink);
    }

    /// Closes what is still open, oldest first.
    pub(super) fn finish(
        mut self,
        warnings: Warnings,
        skipped: Vec<Skipped>,
        sink: &mut impl Sink,
    ) {
        let mut keys: Vec<_> = self.agenda.iter().map(|(due, &key)| (due.1, key)).collect();
        keys.sort_unstable_by_key(|&(number, _)| number);
        keys.into_iter()
            .for_each(|(number, key)| self.close(key, number, true, sink));
        self.health.warnings = warnings;
        // No row would tell that the data went the way that was not captured.
        if self.has_lone_acks && !self.has_data {
            self.health.warnings.insert(Warning::OneDirection);
        }
        let time = self.now.unwrap_or(0);
        for kind in skipped
            .into_iter()
            .map(Kind::Skipped)
            .chain([Kind::Health(self.health)])
        {
            sink.observe(&Event {
                time,
                connection: 0,
                kind,
            });
        }
    }
}
