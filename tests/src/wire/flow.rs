//! Places each packet in its flow: which bytes it carries, and how often they went before.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use super::{Direction, Header};

/// What a packet is for. Only [`Class::Data`] counts towards loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// It carries payload, and no SYN.
    Data {
        /// Which of the flow's original segments held its first byte, from 1.
        segment: u32,
        /// Which transmission of that byte this is; 1 is the original.
        transmission: u32,
    },
    /// A SYN or SYN-ACK.
    Syn,
    /// A FIN without payload.
    Fin,
    /// A reset.
    Reset,
    /// A keep-alive or a window probe: no payload, and an old sequence number.
    Probe,
    /// A bare acknowledgment.
    Ack,
}

/// A packet, as scripts and the log see it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Packet {
    /// Which way it travels.
    pub direction: Direction,
    /// Numbers one direction of one connection. A reused address tuple gets a new number.
    pub flow: usize,
    /// What it is for.
    pub class: Class,
    /// Its sequence number, unwrapped; the flow's first byte of payload is 0.
    pub offset: i64,
    /// Its acknowledgment, as an offset in the opposite flow.
    pub acked: Option<i64>,
    /// Its headers.
    pub header: Header,
}

impl Packet {
    /// The segment and transmission numbers, if this is data that travels forward.
    pub fn forward_data(&self) -> Option<(u32, u32)> {
        match self.class {
            Class::Data {
                segment,
                transmission,
            } if self.direction == Direction::Forward => Some((segment, transmission)),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Flows {
    current: HashMap<(SocketAddr, SocketAddr), Flow>,
    count: usize,
}

impl Flows {
    pub(super) fn place(&mut self, direction: Direction, header: Header) -> Packet {
        let opposite = self.current.get(&(header.destination, header.source));
        let acked = opposite.zip(header.ack).map(|(flow, ack)| flow.offset(ack));

        let base = header.seq.wrapping_add(header.syn.into());
        let mut open = || {
            self.count += 1;
            Flow {
                number: self.count - 1,
                base,
                ..Flow::default()
            }
        };
        let key = (header.source, header.destination);
        let flow = self.current.entry(key).or_insert_with(&mut open);
        if header.syn && flow.base != base {
            *flow = open();
        }

        let offset = flow.offset(header.seq);
        Packet {
            direction,
            flow: flow.number,
            class: flow.classify(offset, &header),
            offset,
            acked,
            header,
        }
    }
}

#[derive(Default)]
struct Flow {
    number: usize,
    /// The sequence number at offset 0.
    base: u32,
    /// One past the highest offset sent, a FIN included.
    next: i64,
    originals: u32,
    /// A step function: each value holds from its offset up to the following key.
    history: BTreeMap<i64, Sent>,
}

#[derive(Clone, Copy, Default)]
struct Sent {
    segment: u32,
    times: u32,
}

impl Flow {
    fn offset(&self, seq: u32) -> i64 {
        let next = self.base.wrapping_add(self.next as u32);
        self.next + i64::from(seq.wrapping_sub(next) as i32)
    }

    fn classify(&mut self, offset: i64, header: &Header) -> Class {
        if header.rst {
            return Class::Reset;
        }
        let old = offset < self.next;
        let end = offset + i64::from(header.len);
        let flags = i64::from(header.syn) + i64::from(header.fin);
        self.next = self.next.max(end + flags);
        match header {
            Header { syn: true, .. } => Class::Syn,
            Header { len: 1.., .. } => self.record(offset, end),
            Header { fin: true, .. } => Class::Fin,
            _ if old => Class::Probe,
            _ => Class::Ack,
        }
    }

    fn record(&mut self, start: i64, end: i64) -> Class {
        for edge in [start, end] {
            let before = self.history.range(..=edge).next_back();
            let sent = before.map(|(_, &sent)| sent).unwrap_or_default();
            self.history.insert(edge, sent);
        }
        if self.history[&start].times == 0 {
            self.originals += 1;
        }
        for (_, sent) in self.history.range_mut(start..end) {
            if sent.times == 0 {
                sent.segment = self.originals;
            }
            sent.times += 1;
        }
        let first = self.history[&start];
        Class::Data {
            segment: first.segment,
            transmission: first.times,
        }
    }
}
