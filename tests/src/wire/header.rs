//! Reads the IP and TCP headers. It shares no code with the tool that it is there to judge.

use std::net::{IpAddr, SocketAddr};

const TCP: u8 = 6;

/// What the link reads of a TCP packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header {
    /// Where it comes from.
    pub source: SocketAddr,
    /// Where it goes.
    pub destination: SocketAddr,
    /// The length of the IP packet.
    pub size: u32,
    /// The length of the payload.
    pub len: u32,
    /// The sequence number.
    pub seq: u32,
    /// The acknowledgment, if its flag is set.
    pub ack: Option<u32>,
    /// The SYN flag.
    pub syn: bool,
    /// The FIN flag.
    pub fin: bool,
    /// The RST flag.
    pub rst: bool,
    /// The window field, unscaled.
    pub window: u16,
    /// The SACK blocks, each as start and end.
    pub sacks: [Option<(u32, u32)>; 4],
    /// The timestamp option, as value and echo.
    pub timestamps: Option<(u32, u32)>,
}

impl Header {
    /// A header with no flags, options or payload.
    pub fn new(source: SocketAddr, destination: SocketAddr, seq: u32) -> Self {
        Self {
            source,
            destination,
            size: 40,
            len: 0,
            seq,
            ack: None,
            syn: false,
            fin: false,
            rst: false,
            window: 0,
            sacks: [None; 4],
            timestamps: None,
        }
    }

    /// Parses an IP packet; `None` if it is not a whole TCP segment.
    pub fn parse(ip: &[u8]) -> Option<Self> {
        let (source, destination, tcp) = match ip.first()? >> 4 {
            4 => ipv4(ip)?,
            6 => ipv6(ip)?,
            _ => return None,
        };
        let [offset, flags] = bytes(tcp, 12)?;
        let (head, payload) = tcp.split_at_checked(usize::from(offset >> 4) * 4)?;
        let mut header = Self {
            size: ip.len() as u32,
            len: payload.len() as u32,
            ack: be32(head, 8).filter(|_| flags & 0x10 != 0),
            fin: flags & 0x01 != 0,
            syn: flags & 0x02 != 0,
            rst: flags & 0x04 != 0,
            window: be16(head, 14)?,
            ..Self::new(
                SocketAddr::new(source, be16(head, 0)?),
                SocketAddr::new(destination, be16(head, 2)?),
                be32(head, 4)?,
            )
        };
        header.read_options(head.get(20..)?);
        Some(header)
    }

    /// The duplicate that this ACK reports (RFC 2883).
    pub fn dsack(&self) -> Option<(u32, u32)> {
        let before = |a: u32, b: u32| (a.wrapping_sub(b) as i32) < 0;
        let (start, end) = self.sacks[0]?;
        let inside = self.sacks[1].is_some_and(|(s, e)| !before(start, s) && !before(e, end));
        (inside || before(start, self.ack?)).then_some((start, end))
    }

    fn read_options(&mut self, mut options: &[u8]) {
        loop {
            options = match *options {
                [1, ref rest @ ..] => rest,
                [kind @ 2..=255, len @ 2..=255, ..] if usize::from(len) <= options.len() => {
                    let (option, rest) = options.split_at(len.into());
                    let pair = |at| be32(option, at).zip(be32(option, at + 4));
                    match kind {
                        5 => self.sacks = [2, 10, 18, 26].map(pair),
                        8 => self.timestamps = pair(2),
                        _ => {}
                    }
                    rest
                }
                _ => return,
            };
        }
    }
}

fn ipv4(ip: &[u8]) -> Option<(IpAddr, IpAddr, &[u8])> {
    let fragment = be16(ip, 6)? & 0x3fff != 0;
    if fragment || *ip.get(9)? != TCP {
        return None;
    }
    let tcp = ip.get(usize::from(ip[0] & 0xf) * 4..be16(ip, 2)?.into())?;
    Some((bytes::<4>(ip, 12)?.into(), bytes::<4>(ip, 16)?.into(), tcp))
}

fn ipv6(ip: &[u8]) -> Option<(IpAddr, IpAddr, &[u8])> {
    let mut rest = ip.get(40..40 + usize::from(be16(ip, 4)?))?;
    let mut next = ip[6];
    // Hop-by-hop options, routing and destination options share one layout.
    while matches!(next, 0 | 43 | 60) {
        let [following, len] = bytes(rest, 0)?;
        rest = rest.get((usize::from(len) + 1) * 8..)?;
        next = following;
    }
    let (source, destination) = (bytes::<16>(ip, 8)?, bytes::<16>(ip, 24)?);
    (next == TCP).then(|| (source.into(), destination.into(), rest))
}

fn bytes<const N: usize>(buffer: &[u8], at: usize) -> Option<[u8; N]> {
    buffer.get(at..)?.first_chunk().copied()
}

fn be16(buffer: &[u8], at: usize) -> Option<u16> {
    bytes(buffer, at).map(u16::from_be_bytes)
}

fn be32(buffer: &[u8], at: usize) -> Option<u32> {
    bytes(buffer, at).map(u32::from_be_bytes)
}
