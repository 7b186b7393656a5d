//! Makes [`Sighting`]s of a capture's packets, for `compare`.

use std::hash::BuildHasher;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashMap;
use least_core::compare::{Packet, Sighting, Stream};
use least_core::units::Time;
use rustc_hash::FxBuildHasher;

use super::census::Census;
use super::handshake::Syn;
use super::input::Ending;
use super::parts::{self, Waiting};
use super::recaptures::Recaptures;
use super::segment::{self, ACK, FIN, RST, SYN, Segment, TooBig};
use super::sizing::Sizing;
use super::table::{Key, side_and_key};
use crate::event::{Open, Owner, Warning, Warnings};

/// How long a connection that has ended is kept for late packets, and one without data for its first.
const AFTER_END: Duration = Duration::from_secs(2);
const WITHOUT_DATA: Duration = Duration::from_secs(3600);

/// Passes on a sighting of each connection, and gives the warnings on the file as a whole.
pub(crate) fn read(
    file: Waiting,
    max_connections: usize,
    sink: impl FnMut(Sighting),
) -> Result<Warnings> {
    let mut table = Table {
        open: HashMap::default(),
        capacity: max_connections,
        opened: 0,
        now: Time(0),
        swept: Time(0),
        packets_to_sweep: 0,
        warnings: Warnings::default(),
        sink,
    };
    let mut census = Census::default();
    let ending = parts::merge(vec![file], |frame| {
        table.now = frame.time.min(segment::LATEST);
        match segment::parse(frame, |message| table.on_too_big(&message)) {
            Ok(segment) => {
                census.tcp += 1;
                table.take(&segment);
            }
            Err(skip) => census.skip(skip),
        }
    })?;
    census.finish(&mut table.warnings)?;
    if ending == Ending::Damaged {
        table.warnings.insert(Warning::Truncated);
    }
    table.close(|_| true);
    Ok(table.warnings)
}

struct Table<S> {
    open: HashMap<Key, Box<Connection>>,
    capacity: usize,
    opened: u64,
    now: Time,
    /// When the connections that are over were last closed, and in how many packets that is worth
    /// another pass over all.
    swept: Time,
    packets_to_sweep: usize,
    warnings: Warnings,
    sink: S,
}

impl<S: FnMut(Sighting)> Table<S> {
    fn take(&mut self, segment: &Segment) {
        let now = self.now;
        self.packets_to_sweep = self.packets_to_sweep.saturating_sub(1);
        if self.packets_to_sweep == 0 && now.since(self.swept) > AFTER_END / 4 {
            self.close(|connection| connection.is_over(now));
            self.swept = now;
            self.packets_to_sweep = self.open.len();
        }
        let (side, key) = side_and_key(segment.from, segment.to);
        match self.open.get_mut(&key) {
            Some(known) if !known.is_superseded(side, segment) => return known.take(side, segment),
            _ if segment.has(RST) => return,
            _ => {}
        }
        if let Some(old) = self.open.remove(&key) {
            (self.sink)(old.finish(key, now));
        }
        if self.open.len() >= self.capacity {
            return self.warnings.insert(Warning::ConnectionsMissed);
        }
        self.opened += 1;
        let connection = self
            .open
            .entry(key)
            .or_insert(Box::new(Connection::new(self.opened)));
        connection.take(side, segment);
    }

    fn on_too_big(&mut self, message: &TooBig) {
        let (side, key) = side_and_key(message.from, message.to);
        if let Some(connection) = self.open.get_mut(&key) {
            connection.sides[side].sizing.lower(message.mss);
        }
    }

    /// Closes the chosen connections, oldest first.
    fn close(&mut self, is_chosen: impl Fn(&Connection) -> bool) {
        let mut chosen: Vec<_> = self.open.extract_if(|_, it| is_chosen(it)).collect();
        chosen.sort_unstable_by_key(|(_, connection)| connection.number);
        for (key, connection) in chosen {
            (self.sink)(connection.finish(key, self.now));
        }
    }
}

/// One end, and what it sent.
struct Side {
    stream: Stream,
    sizing: Sizing,
    recaptures: Recaptures,
    syn: Option<Syn>,
    /// The timestamp and the IP ID of its last SYN.
    syn_numbers: (Option<u32>, Option<u16>),
}

struct Connection {
    number: u64,
    sides: [Side; 2],
    last: Time,
    is_reset: bool,
}

impl Connection {
    fn new(number: u64) -> Self {
        let side = || Side {
            stream: Stream::default(),
            sizing: Sizing::default(),
            recaptures: Recaptures::habitual(),
            syn: None,
            syn_numbers: (None, None),
        };
        Self {
            number,
            sides: [side(), side()],
            last: Time(0),
            is_reset: false,
        }
    }

    /// Whether the segment belongs to a later connection between the same ports.
    fn is_superseded(&self, side: usize, segment: &Segment) -> bool {
        let own = &self.sides[side];
        if segment.has(SYN) && !segment.has(RST) {
            return own
                .syn
                .map_or(own.stream.has_data(), |syn| !syn.is_like(segment));
        }
        segment.len > 0 && !segment.has(RST) && own.stream.is_foreign(segment.seq)
    }

    fn take(&mut self, side: usize, segment: &Segment) {
        let time = segment.time;
        self.last = time;
        self.is_reset = segment.has(RST) || self.is_reset && segment.len == 0;
        let [low, high] = &mut self.sides;
        let (own, peer) = if side == 0 { (low, high) } else { (high, low) };
        if segment.has(RST) || own.recaptures.is_recapture(segment) {
            return;
        }
        own.stream.ttl = Some(segment.ttl);
        let mut seq = segment.seq;
        if segment.has(SYN) {
            let syn = own.syn.insert(Syn::new(segment, own.syn));
            let peer_mss = peer.syn.and_then(|it| it.mss);
            own.sizing.agree(syn.mss, peer_mss);
            peer.sizing.agree(peer_mss, syn.mss);
            own.syn_numbers = (segment.tsval(), segment.ip_id);
            own.stream.on_syn(time, seq);
            seq = seq + 1;
        }
        if segment.has(ACK) {
            peer.stream.on_ack(time, segment.ack);
        }
        if segment.len > 0 {
            own.stream.on_packet(Packet {
                time,
                seq,
                len: segment.len,
                segment_size: own.sizing.size(segment),
                tsval: segment.tsval(),
            });
        }
        if segment.has(FIN) {
            own.stream.on_fin(seq + segment.len);
        }
    }

    fn is_over(&self, now: Time) -> bool {
        let streams = self.sides.each_ref().map(|side| &side.stream);
        let has_ended = self.is_reset
            || streams
                .iter()
                .all(|it| it.ttl.is_none() || it.is_finished());
        let has_data = streams.iter().any(|it| it.has_data());
        let quiet = now.since(self.last);
        has_ended && quiet >= AFTER_END || !has_data && quiet >= WITHOUT_DATA
    }

    /// A hash of the handshake's timestamps and IP IDs, if it has any that differ from host to host.
    fn signature(&self) -> Option<u64> {
        let mut numbers = self.sides.each_ref().map(|side| side.syn_numbers);
        numbers.sort_unstable();
        let is_telling =
            |&(tsval, ip_id): &(Option<u32>, Option<u16>)| tsval.is_some() || ip_id > Some(0);
        let is_whole = self
            .sides
            .iter()
            .all(|side| side.syn.is_some_and(|syn| syn.repeats == 0));
        (is_whole && numbers.iter().any(is_telling)).then(|| FxBuildHasher.hash_one(numbers))
    }

    fn finish(self, key: Key, now: Time) -> Sighting {
        let [low, high] = &self.sides;
        let by_own_syn = low.syn.map(|syn| syn.ack.is_some());
        let is_server = by_own_syn.or(high.syn.map(|syn| syn.ack.is_none()));
        let open = Open {
            local: key.0.into(),
            remote: key.1.into(),
            netns: None,
            owner: Owner::default(),
            is_server,
            partial: is_server.is_none(),
            sack: false,
        };
        let signature = self.signature();
        let streams = self.sides.map(|mut side| {
            if side.sizing.is_guessed {
                side.stream.warnings.insert(Warning::SizeGuessed);
            }
            if self.is_reset {
                side.stream.on_reset();
            }
            side.stream.finish(now);
            side.stream
        });
        Sighting::new(open, streams, signature)
    }
}
