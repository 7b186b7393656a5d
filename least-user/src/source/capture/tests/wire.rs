//! Builds packets and files. Times are in milliseconds, and the round trip is 20.

use crate::source::capture::segment::{ACK, FIN, SYN};

/// The sender's first byte, just short of the wrap.
const ORIGIN: u32 = u32::MAX - 2500;
pub(super) const ETHERNET: &[u8] = &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 8, 0];

#[derive(Clone, Default)]
pub(super) struct Packet {
    pub(super) ms: u32,
    pub(super) is_reply: bool,
    /// The position in the sender's stream: a reply's acknowledgment, or else the sequence number.
    pub(super) at: u32,
    pub(super) len: u32,
    pub(super) flags: u8,
    pub(super) is_closed: bool,
    pub(super) port: u16,
    pub(super) options: Vec<u8>,
}

pub(super) fn data(ms: u32, at: u32, len: u32) -> Packet {
    Packet {
        ms,
        at,
        len,
        flags: ACK,
        ..Packet::default()
    }
}

pub(super) fn ack(ms: u32, at: u32) -> Packet {
    Packet {
        is_reply: true,
        ..data(ms, at, 0)
    }
}

pub(super) fn sack(ms: u32, at: u32, from: u32, to: u32) -> Packet {
    let [from, to] = [from, to].map(|at| ORIGIN.wrapping_add(at).to_be_bytes());
    Packet {
        options: [[1, 1, 5, 10], from, to].concat(),
        ..ack(ms, at)
    }
}

pub(super) fn fin(packet: Packet) -> Packet {
    Packet {
        flags: FIN | ACK,
        ..packet
    }
}

/// A handshake for an MSS of 1000, and then `rest`.
pub(super) fn opened(has_sack: bool, rest: &[Packet]) -> Vec<Packet> {
    let options = [[2, 4, 3, 232], if has_sack { [1, 1, 4, 2] } else { [1; 4] }].concat();
    let syn = Packet {
        flags: SYN,
        options: options.clone(),
        ..data(0, u32::MAX, 0)
    };
    let answer = Packet {
        flags: SYN | ACK,
        options,
        ..ack(20, 0)
    };
    [&[syn, answer, data(20, 0, 0)], rest].concat()
}

/// Five segments, of which the second is lost and the fifth is resent for nothing.
pub(super) fn transfer() -> Vec<Packet> {
    opened(
        true,
        &[
            data(30, 0, 5000),
            ack(50, 1000),
            sack(51, 1000, 2000, 4000),
            data(51, 1000, 1000),
            data(51, 4000, 1000),
            sack(52, 1000, 2000, 5000),
            ack(71, 5000),
            fin(data(71, 5000, 0)),
            fin(ack(72, 5001)),
            sack(73, 5001, 4000, 5000),
        ],
    )
}

impl Packet {
    fn tcp(&self) -> Vec<u8> {
        let mut ports = [1000 + self.port, 80];
        let mut numbers = [ORIGIN.wrapping_add(self.at), 7];
        if self.is_reply {
            numbers[1] -= u32::from(self.flags & SYN != 0);
            ports.reverse();
            numbers.reverse();
        }
        let (offset, window) = (
            80 + 4 * self.options.len() as u8,
            u8::from(!self.is_closed) * 255,
        );
        let rest = [offset, self.flags, window, 0, 0, 0, 0, 0];
        let (ports, numbers) = (ports.map(u16::to_be_bytes), numbers.map(u32::to_be_bytes));
        [
            ports.as_flattened(),
            numbers.as_flattened(),
            &rest,
            &self.options,
        ]
        .concat()
    }

    /// The headers alone, and the length of the payload.
    pub(super) fn ipv4(&self, id: u16) -> Frame {
        let (tcp, end) = (self.tcp(), u8::from(self.is_reply));
        let total = u16::try_from(20 + tcp.len() as u32 + self.len).unwrap_or(0);
        let words = [0x4500, total, id, 0x4000, 0x4006, 0].map(u16::to_be_bytes);
        self.frame(&[
            words.as_flattened(),
            &[10, 0, 0, 1 + end, 10, 0, 0, 2 - end],
            &tcp,
        ])
    }

    /// The same, with `extensions` destination headers.
    pub(super) fn ipv6(&self, extensions: usize) -> Frame {
        let (tcp, end) = (self.tcp(), u8::from(self.is_reply));
        let [high, low] = ((8 * extensions + tcp.len()) as u16 + self.len as u16).to_be_bytes();
        let next = |left| if left > 0 { 60 } else { 6 };
        let chain = (0..extensions)
            .rev()
            .flat_map(|left| [next(left), 0, 1, 4, 0, 0, 0, 0]);
        let fixed = [0x60, 0, 0, 0, high, low, next(extensions), 64];
        self.frame(&[
            &fixed,
            &[1 + end; 16],
            &[2 - end; 16],
            &chain.collect::<Vec<_>>(),
            &tcp,
        ])
    }

    /// A router's ICMP message that this packet exceeds `mtu`, over IPv4 or IPv6.
    pub(super) fn too_big(&self, mtu: u16, is_v6: bool) -> Frame {
        let [high, low] = mtu.to_be_bytes();
        let (mut packet, ip_len, protocol_at, protocol, kind) = if is_v6 {
            (self.ipv6(0), 40, 6, 58, [2, 0])
        } else {
            (self.ipv4(0), 20, 9, 1, [3, 4])
        };
        let mut outer = packet.bytes[..ip_len].to_vec();
        outer[protocol_at] = protocol;
        let icmp = [kind[0], kind[1], 0, 0, 0, 0, high, low];
        packet.bytes = [&outer, &icmp[..], &packet.bytes[..ip_len + 8]].concat();
        packet
    }

    fn frame(&self, parts: &[&[u8]]) -> Frame {
        Frame {
            ms: self.ms,
            bytes: parts.concat(),
            left_out: self.len,
        }
    }
}

#[derive(Clone)]
pub(super) struct Frame {
    ms: u32,
    bytes: Vec<u8>,
    left_out: u32,
}

impl Frame {
    pub(super) fn behind(mut self, link: &[u8]) -> Self {
        self.bytes.splice(..0, link.iter().copied());
        self
    }

    pub(super) fn at(self, ms: u32) -> Self {
        Self { ms, ..self }
    }

    pub(super) fn changed(mut self, index: usize, byte: u8) -> Self {
        self.bytes[index] = byte;
        self
    }

    pub(super) fn cut(mut self, len: usize) -> Self {
        self.left_out += self.bytes.drain(len.min(self.bytes.len())..).len() as u32;
        self
    }
}

/// Each end numbers its own packets.
pub(super) fn frames(packets: &[Packet], link: &[u8]) -> Vec<Frame> {
    let mut ids = [0; 2];
    let frame = |packet: &Packet| {
        ids[usize::from(packet.is_reply)] += 1;
        packet.ipv4(ids[usize::from(packet.is_reply)]).behind(link)
    };
    packets.iter().map(frame).collect()
}

fn words(is_big: bool, words: &[u32]) -> Vec<u8> {
    let bytes = |word: &u32| {
        if is_big {
            word.to_be_bytes()
        } else {
            word.to_le_bytes()
        }
    };
    words.iter().flat_map(bytes).collect()
}

fn halves(is_big: bool, first: u32, second: u32) -> u32 {
    if is_big {
        first << 16 | second
    } else {
        second << 16 | first
    }
}

pub(super) fn pcap(frames: &[Frame], link: u32, is_big: bool, has_nanos: bool) -> Vec<u8> {
    let (magic, per_ms) = if has_nanos {
        (0xa1b2_3c4d, 1_000_000)
    } else {
        (0xa1b2_c3d4, 1000)
    };
    let mut file = words(is_big, &[magic, halves(is_big, 2, 4), 0, 0, 128, link]);
    for Frame {
        ms,
        bytes,
        left_out,
    } in frames
    {
        let len = bytes.len() as u32;
        file.extend(words(
            is_big,
            &[ms / 1000, ms % 1000 * per_ms, len, len + left_out],
        ));
        file.extend(bytes);
    }
    file
}

pub(super) fn capture(packets: &[Packet]) -> Vec<u8> {
    pcap(&frames(packets, ETHERNET), 1, false, false)
}

/// A section of raw IP whose two interfaces take turns, in microseconds and in milliseconds.
pub(super) fn pcapng(frames: &[Frame], is_big: bool) -> Vec<u8> {
    let block = |kind, fields: &[u32], bytes: &[u8]| {
        let mut body = [&words(is_big, fields), bytes].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let len = body.len() as u32 + 12;
        [words(is_big, &[kind, len]), body, words(is_big, &[len])].concat()
    };
    let raw = halves(is_big, 101, 0);
    let mut file = block(
        0x0a0d_0d0a,
        &[0x1a2b_3c4d, halves(is_big, 1, 0), !0, !0],
        &[],
    );
    file.extend(block(1, &[raw, 0], &[]));
    file.extend(block(1, &[raw, 0, halves(is_big, 9, 1)], &[3]));
    file.extend(block(0xbad, &[1, 2, 3], &[]));
    for (frame, (interface, per_ms)) in frames.iter().zip([(0, 1000), (1, 1)].into_iter().cycle()) {
        let len = frame.bytes.len() as u32;
        let fields = [interface, 0, frame.ms * per_ms, len, len + frame.left_out];
        file.extend(block(6, &fields, &frame.bytes));
    }
    file
}

pub(super) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

pub(super) fn recording(events: &[crate::event::Event]) -> Vec<u8> {
    let mut file = Vec::new();
    let mut recorder = crate::source::recording::Recorder::start(&mut file, 0, "").unwrap();
    events
        .iter()
        .for_each(|event| recorder.record(event).unwrap());
    recorder.finish().unwrap();
    file
}
