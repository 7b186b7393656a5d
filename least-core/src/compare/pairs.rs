//! Finds each connection of one file in the other.
//!
//! A NAT changes addresses and ports, so sequence numbers come first. A pair that begins or ends at
//! the same numbers is counted at once, and so takes no memory for long. What is left at the end is
//! tried by its addresses, by its handshake's signature, and by the numbers that it overlaps.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use smallvec::SmallVec;

use super::align::{self, Alignment, FIN, has_first_byte};
use super::sighting::{Fit, Sighting, rows};
use super::stream::Stream;
use crate::event::Open;
use crate::report::Compared;
use crate::units::{Offset, Span};

/// Sequence numbers are looked up by blocks of two to the power of this.
const BLOCK_BITS: u32 = 20;
const BLOCKS: u32 = 1 << (u32::BITS - BLOCK_BITS);
/// The most sightings with one key that are tried. Real traffic has a few.
const MAX_CANDIDATES: usize = 4096;

/// What a comparison gives.
pub enum Found {
    /// A connection as each file has it, and its rows.
    Pair([Open; 2], Vec<Compared>),
    /// A connection with data that only one file has.
    Alone(Open),
}

/// Something that two sightings of one connection may have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Number(u32),
    Addresses([SocketAddr; 2]),
    Signature(u64),
    Block(u32),
}

/// One file's sightings that await their pair, by the order in which they came.
#[derive(Default)]
struct Waiting {
    sightings: BTreeMap<u64, Box<Sighting>>,
    /// The standard hasher resists collisions, which strangers could cause by their packets.
    index: HashMap<Key, SmallVec<[u64; 2]>>,
}

/// Pairs the sightings of two files.
pub struct Comparison {
    waiting: [Waiting; 2],
    added: u64,
    limit: usize,
}

impl Comparison {
    /// At most `limit` sightings of each file wait. Beyond that the oldest counts as alone.
    pub fn new(limit: usize) -> Self {
        Self {
            waiting: Default::default(),
            added: 0,
            limit,
        }
    }

    /// The file to read on in: the one with fewer sightings waiting, since it is behind.
    pub fn lagging_file(&self) -> usize {
        let [first, second] = self.waiting.each_ref().map(|it| it.sightings.len());
        if second < first { 1 } else { 0 }
    }

    /// Takes a sighting from file 0 or 1.
    pub fn add(&mut self, file: usize, sighting: Sighting) -> Option<Found> {
        let others = &mut self.waiting[1 - file];
        let near = |number: u32| [number.wrapping_sub(1), number, number.wrapping_add(1)];
        let keys = bounds(&sighting).flat_map(near).map(Key::Number);
        if let Some((id, fit)) = others.find(&sighting, keys, by_numbers) {
            let other = others.remove(id)?;
            return Some(pair(&sighting, &other, fit));
        }
        let own = &mut self.waiting[file];
        self.added += 1;
        own.enter(self.added, bounds(&sighting).map(Key::Number));
        own.sightings.insert(self.added, Box::new(sighting));
        let oldest = *own
            .sightings
            .keys()
            .next()
            .filter(|_| own.sightings.len() > self.limit)?;
        alone(*own.remove(oldest)?)
    }

    /// Pairs what is left, once both files have ended.
    pub fn finish(self, mut found: impl FnMut(Found)) {
        let [mut first, mut second] = self.waiting;
        let rounds: [(Keys, Rule); 4] = [
            (addresses, by_numbers),
            (blocks, by_numbers),
            (addresses, by_content),
            (signature, by_content),
        ];
        for (keys, rule) in rounds {
            let mut others = Waiting::default();
            for (&id, sighting) in &second.sightings {
                others.enter(id, keys(sighting));
            }
            others.sightings = second.sightings;
            first.sightings.retain(|_, sighting| {
                let fitting = others.find(sighting, keys(sighting), rule);
                let paired =
                    fitting.and_then(|(id, fit)| Some((others.sightings.remove(&id)?, fit)));
                paired
                    .map(|(other, fit)| found(pair(sighting, &other, fit)))
                    .is_none()
            });
            second = others;
        }
        let rest = first
            .sightings
            .into_values()
            .chain(second.sightings.into_values());
        rest.filter_map(|sighting| alone(*sighting)).for_each(found);
    }
}

type Keys = fn(&Sighting) -> Vec<Key>;
/// Tells how two sightings lie against each other, given the second's stream for each of the first's.
type Rule = fn(&Sighting, &Sighting, [usize; 2]) -> Option<[Alignment; 2]>;

impl Waiting {
    fn enter(&mut self, id: u64, keys: impl IntoIterator<Item = Key>) {
        for key in keys {
            self.index.entry(key).or_default().push(id);
        }
    }

    fn remove(&mut self, id: u64) -> Option<Box<Sighting>> {
        let sighting = self.sightings.remove(&id)?;
        for key in bounds(&sighting).map(Key::Number) {
            let ids = self.index.entry(key).or_default();
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.index.remove(&key);
            }
        }
        Some(sighting)
    }

    /// The oldest sighting that has one of the keys, and that fits by the rule.
    fn find(
        &self,
        sighting: &Sighting,
        keys: impl IntoIterator<Item = Key>,
        rule: Rule,
    ) -> Option<(u64, Fit)> {
        let listed = keys
            .into_iter()
            .filter_map(|key| self.index.get(&key))
            .flatten();
        let mut ids: Vec<_> = listed
            .filter(|id| self.sightings.contains_key(id))
            .take(MAX_CANDIDATES)
            .collect();
        ids.sort_unstable();
        ids.dedup();
        let mut fitting = ids
            .into_iter()
            .filter_map(|id| Some((*id, fit(sighting, &self.sightings[id], rule)?)));
        let (id, mut fit) = fitting.next()?;
        fit.is_ambiguous = fitting.next().is_some();
        Some((id, fit))
    }
}

fn pair(first: &Sighting, second: &Sighting, fit: Fit) -> Found {
    Found::Pair(
        [first.open.clone(), second.open.clone()],
        rows(first, second, fit),
    )
}

fn alone(sighting: Sighting) -> Option<Found> {
    sighting.has_data().then_some(Found::Alone(sighting.open))
}

/// The sequence numbers at which the streams end, and at which they are known to begin.
fn bounds(sighting: &Sighting) -> impl Iterator<Item = u32> + '_ {
    let of_stream = |stream: &Stream| {
        let start = stream
            .bytes
            .filter(|_| has_first_byte(stream))
            .map(|it| it.start);
        start.into_iter().chain(stream.bytes.map(|it| it.end))
    };
    sighting
        .streams
        .iter()
        .flat_map(of_stream)
        .map(|offset| offset.seq().0)
}

fn ends(sighting: &Sighting) -> [SocketAddr; 2] {
    let mut ends = [sighting.open.local, sighting.open.remote];
    ends.sort_unstable();
    ends
}

fn addresses(sighting: &Sighting) -> Vec<Key> {
    vec![Key::Addresses(ends(sighting))]
}

fn signature(sighting: &Sighting) -> Vec<Key> {
    sighting.signature.map(Key::Signature).into_iter().collect()
}

/// The blocks that the streams touch.
fn blocks(sighting: &Sighting) -> Vec<Key> {
    let spans = sighting.streams.iter().filter_map(|stream| stream.bytes);
    let touched = spans
        .flat_map(|it| (it.start.0 >> BLOCK_BITS..=it.end.0 >> BLOCK_BITS).take(BLOCKS as usize));
    touched
        .map(|block| Key::Block(block as u32 % BLOCKS))
        .collect()
}

/// Tries both ways in which the streams can correspond. Addresses settle that, unless a NAT has
/// changed those of both ends. Two sockets must be each other's peers.
fn fit(a: &Sighting, b: &Sighting, rule: Rule) -> Option<Fit> {
    let is_same_way = a.open.local == b.open.local || a.open.remote == b.open.remote;
    let is_other_way = a.open.local == b.open.remote || a.open.remote == b.open.local;
    let roles = a.open.is_server.zip(b.open.is_server);
    let are_sockets = a.is_socket() && b.is_socket();
    let may_be_same = !is_other_way && !are_sockets && roles.is_none_or(|(a, b)| a == b);
    let may_be_other = !is_same_way && roles.is_none_or(|(a, b)| a != b);
    let ways = [
        may_be_same.then_some([0, 1]),
        may_be_other.then_some([1, 0]),
    ];
    ways.into_iter().flatten().find_map(|order| {
        let [sent, received] = rule(a, b, order)?;
        Some(Fit {
            streams: [(order[0], sent), (order[1], received)],
            is_ambiguous: false,
        })
    })
}

type StreamPair<'a> = (&'a Stream, &'a Stream);

fn streams<'a>(a: &'a Sighting, b: &'a Sighting, order: [usize; 2]) -> [StreamPair<'a>; 2] {
    [0, 1].map(|index| (&a.streams[index], &b.streams[order[index]]))
}

/// Both directions share sequence numbers. A server has many connections, so some of them overlap
/// by chance in one direction, or come near in both.
fn by_numbers(a: &Sighting, b: &Sighting, order: [usize; 2]) -> Option<[Alignment; 2]> {
    let streams = streams(a, b, order);
    let are_whole = streams.iter().all(|(a, b)| a.is_whole() && b.is_whole());
    let is_likely = ends(a) == ends(b) && !are_whole;
    let [sent, received] = streams.map(|(a, b)| align::by_numbers(a, b, is_likely));
    let alignments = [sent?, received?];
    let is_known = |(a, b): &StreamPair| a.bytes.is_some() && b.bytes.is_some();
    let is_fit = streams.iter().any(shares_a_bound) || streams.iter().all(is_known) && !are_whole;
    is_fit.then_some(alignments)
}

/// Whether two streams begin or end at one sequence number.
fn shares_a_bound(&(a, b): &StreamPair) -> bool {
    let is_same = |a: Offset, b: Offset| i64::from(a.seq().since(b.seq())).abs() <= FIN;
    let spans = a.bytes.zip(b.bytes);
    spans.is_some_and(|(a, b)| is_same(a.start, b.start) || is_same(a.end, b.end))
}

/// Pairs two sightings whose sequence numbers a firewall has shifted. Ports are reused, so they must
/// also share the handshake, TCP timestamps, or the sequence numbers of one direction.
fn by_content(a: &Sighting, b: &Sighting, order: [usize; 2]) -> Option<[Alignment; 2]> {
    let streams = streams(a, b, order);
    let signatures = a.signature.zip(b.signature);
    // If a handshake has no signature, both streams must have the same length in bytes instead.
    let is_as_long = |(a, b): &StreamPair| {
        has_first_byte(a) && has_first_byte(b) && a.bytes.map(Span::len) == b.bytes.map(Span::len)
    };
    let is_same = signatures.map_or(streams.iter().all(is_as_long), |(a, b)| a == b)
        || streams.iter().any(shares_a_bound)
        || streams.iter().any(|(a, b)| align::by_marks(a, b).is_some());
    let [sent, received] = streams.map(|(a, b)| align::by_content(a, b).filter(|_| is_same));
    Some([sent?, received?])
}
