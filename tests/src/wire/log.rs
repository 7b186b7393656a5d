//! The record of every packet, and the ground truth that follows from it.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;

use super::{Cause, Class, Direction, Packet};

/// What became of a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// It is held, or still under way.
    Pending,
    /// It never arrived.
    Dropped(Cause),
    /// It arrived.
    Delivered {
        /// When.
        at: Duration,
        /// When the path's own duplicate arrived, if it made one.
        again: Option<Duration>,
    },
}

/// One packet in the log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    /// When it entered the link.
    pub sent: Duration,
    /// What it was.
    pub packet: Packet,
    /// What became of it.
    pub fate: Fate,
}

impl Entry {
    fn arrival(&self) -> Option<Duration> {
        match self.fate {
            Fate::Delivered { at, .. } => Some(at),
            Fate::Pending | Fate::Dropped(_) => None,
        }
    }

    fn holds(&self, offset: i64) -> bool {
        (0..self.packet.header.len.into()).contains(&(offset - self.packet.offset))
    }
}

/// Every TCP packet of both directions, in the order that they entered the link.
#[derive(Clone, Debug, Default)]
pub struct Log {
    /// The packets.
    pub entries: Vec<Entry>,
}

impl Log {
    /// The packets from one address to another.
    pub fn between(&self, from: SocketAddr, to: SocketAddr) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(move |entry| {
            let header = &entry.packet.header;
            (header.source, header.destination) == (from, to)
        })
    }

    /// The counts for the data sent from one address to another. To count any other choice of
    /// entries, such as one `flow` of a reused tuple, collect them into a [`Truth`].
    pub fn truth(&self, from: SocketAddr, to: SocketAddr) -> Truth {
        self.between(from, to).collect()
    }

    /// For how long drops held the data from one address to another up.
    ///
    /// Each dropped original is waited for from when it would have arrived until its bytes did, and
    /// waits that overlap count once. The link must keep order: a dropped packet is taken to be due
    /// after the link's least delay, or just behind the last packet before it that arrived.
    pub fn delayed(&self, from: SocketAddr, to: SocketAddr) -> Duration {
        let is_data = |entry: &&Entry| matches!(entry.packet.class, Class::Data { .. });
        let data: Vec<_> = self.between(from, to).filter(is_data).collect();
        let delays = data.iter().filter_map(|it| Some(it.arrival()? - it.sent));
        let least_delay = delays.min().unwrap_or_default();
        let [mut last_arrival, mut waited_until, mut sum] = [Duration::ZERO; 3];
        for (index, entry) in data.iter().enumerate() {
            if let Some(at) = entry.arrival() {
                last_arrival = last_arrival.max(at);
            } else if let Class::Data {
                transmission: 1, ..
            } = entry.packet.class
            {
                let mut repairs = data[index..]
                    .iter()
                    .filter(|it| it.holds(entry.packet.offset));
                let repaired = repairs.find_map(|it| it.arrival()).unwrap_or_default();
                let due = last_arrival.max(entry.sent + least_delay);
                sum += repaired.saturating_sub(due.max(waited_until));
                waited_until = waited_until.max(repaired);
            }
        }
        sum
    }

    /// How many packets of a class went one way.
    pub fn count(&self, direction: Direction, class: Class) -> usize {
        let packets = self.entries.iter().map(|entry| &entry.packet);
        packets
            .filter(|packet| (packet.direction, packet.class) == (direction, class))
            .count()
    }
}

/// What really happened to data segments. SYNs, bare FINs and probes are no part of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Truth {
    /// Segments that entered the link, retransmissions included.
    pub segments: u64,
    /// Those whose first byte had been sent before.
    pub retransmitted: u64,
    /// Those that the link dropped: the true loss.
    pub dropped: u64,
    /// Those that were both retransmissions and dropped.
    pub dropped_retransmissions: u64,
    /// Those that the link delivered twice.
    pub duplicated: u64,
    /// Those still held or under way.
    pub pending: u64,
}

impl<'a> FromIterator<&'a Entry> for Truth {
    fn from_iter<I: IntoIterator<Item = &'a Entry>>(entries: I) -> Self {
        let mut truth = Self::default();
        for entry in entries {
            let Class::Data { transmission, .. } = entry.packet.class else {
                continue;
            };
            let resent = u64::from(transmission > 1);
            truth.segments += 1;
            truth.retransmitted += resent;
            match entry.fate {
                Fate::Pending => truth.pending += 1,
                Fate::Dropped(_) => {
                    truth.dropped += 1;
                    truth.dropped_retransmissions += resent;
                }
                Fate::Delivered { again, .. } => truth.duplicated += u64::from(again.is_some()),
            }
        }
        truth
    }
}

/// One line a packet, with sequence numbers as offsets in their flow.
impl fmt::Display for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.entries.iter().try_for_each(|e| writeln!(f, "{e}"))
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ms = |time: Duration| time.as_secs_f64() * 1e3;
        let Self { sent, packet, fate } = *self;
        let header = packet.header;
        let (from, to) = (header.source.port(), header.destination.port());
        write!(f, "{:9.3} ms {from} > {to} ", ms(sent))?;
        match packet.class {
            Class::Data {
                segment,
                transmission,
            } => {
                let (start, end) = (packet.offset, packet.offset + i64::from(header.len));
                let fin = if header.fin { " Fin" } else { "" };
                write!(f, "Data {segment}/{transmission} {start}..{end}{fin}")?;
            }
            class => write!(f, "{class:?}")?,
        }
        if let Some((acked, ack)) = packet.acked.zip(header.ack) {
            write!(f, " ack {acked}")?;
            let offset = |seq: u32| acked + i64::from(seq.wrapping_sub(ack) as i32);
            let mut name = header.dsack().map_or("sack", |_| "dsack");
            for (start, end) in header.sacks.into_iter().flatten() {
                write!(f, " {name} {}..{}", offset(start), offset(end))?;
                name = "sack";
            }
        }
        if let Some((value, echo)) = header.timestamps {
            write!(f, " ts {value} echo {echo}")?;
        }
        match fate {
            Fate::Pending => write!(f, ": PENDING"),
            Fate::Dropped(cause) => write!(f, ": DROPPED ({cause:?})"),
            Fate::Delivered { at, again: None } => write!(f, ": arrived {:.3}", ms(at)),
            Fate::Delivered { at, .. } => write!(f, ": arrived {:.3} TWICE", ms(at)),
        }
    }
}
