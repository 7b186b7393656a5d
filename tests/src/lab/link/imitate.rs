//! Makes Linux's packets look like those of another stack or network card.
//!
//! All of it works on bare IP packets that hold TCP, with no IPv6 extension headers.

use std::time::Duration;

use crate::wire::Header;

const IPV6_HEADER: usize = 40;
const TCP: u8 = 6;
/// Where a TCP header has its flags and its checksum.
const TCP_FLAGS: usize = 13;
const TCP_CHECKSUM: usize = 16;
/// How long a card holds a segment while it waits for the next.
const COALESCING_TIME: Duration = Duration::from_micros(300);
const LARGEST_PACKET: usize = 65_535;

/// One IP ID counter for all of a host's connections, as Windows keeps for a pair of addresses.
#[derive(Default)]
pub(super) struct IpIds(u16);

impl IpIds {
    /// Gives an IPv4 packet the next ID.
    pub(super) fn number(&mut self, ip: &mut [u8]) {
        if is_ipv4(ip) {
            self.0 = self.0.wrapping_add(1);
            put(ip, 4, self.0);
            set_ipv4_checksum(ip);
        }
    }
}

/// A card that merges consecutive segments of a flow into one packet and tells no segment size,
/// as Hyper-V's does. The merged packet has the IP ID of its first segment.
#[derive(Default)]
pub(super) struct Coalescer {
    held: Option<Held>,
}

struct Held {
    packet: Vec<u8>,
    /// That of the first segment, but with the length of all the payload.
    header: Header,
    due: Duration,
}

impl Coalescer {
    /// Takes a packet in, and returns those to deliver now, in order.
    pub(super) fn push(&mut self, now: Duration, packet: Vec<u8>) -> Vec<Vec<u8>> {
        let is_plain_data = |it: &Header| it.len > 0 && !(it.syn || it.fin || it.rst);
        let Some(header) = Header::parse(&packet).filter(is_plain_data) else {
            return self.flush().into_iter().chain([packet]).collect();
        };
        if let Some(held) = self.held.as_mut().filter(|it| it.is_continued_by(&header)) {
            held.append(&packet, header.len);
            return Vec::new();
        }
        let earlier = self.flush();
        self.held = Some(Held {
            packet,
            header,
            due: now + COALESCING_TIME,
        });
        earlier.into_iter().collect()
    }

    /// When the packet that is held must be delivered.
    pub(super) fn due(&self) -> Option<Duration> {
        self.held.as_ref().map(|held| held.due)
    }

    /// Gives up the packet that is held.
    pub(super) fn flush(&mut self) -> Option<Vec<u8>> {
        let mut packet = self.held.take()?.packet;
        set_lengths_and_checksums(&mut packet);
        Some(packet)
    }
}

impl Held {
    /// Segments are merged only if their headers tell TCP the same.
    fn is_continued_by(&self, next: &Header) -> bool {
        let expected = Header {
            seq: self.header.seq.wrapping_add(self.header.len),
            size: next.size,
            len: next.len,
            ..self.header
        };
        *next == expected && self.packet.len() + next.len as usize <= LARGEST_PACKET
    }

    fn append(&mut self, packet: &[u8], payload: u32) {
        let flags = ip_header_len(packet) + TCP_FLAGS;
        self.packet[flags] |= packet[flags];
        self.packet
            .extend(&packet[packet.len() - payload as usize..]);
        self.header.len += payload;
    }
}

fn is_ipv4(ip: &[u8]) -> bool {
    ip[0] >> 4 == 4
}

fn ip_header_len(ip: &[u8]) -> usize {
    if is_ipv4(ip) {
        usize::from(ip[0] & 0xf) * 4
    } else {
        IPV6_HEADER
    }
}

fn put(packet: &mut [u8], at: usize, value: u16) {
    packet[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

fn set_lengths_and_checksums(ip: &mut [u8]) {
    let tcp = ip_header_len(ip);
    let tcp_len = (ip.len() - tcp) as u16;
    let addresses = if is_ipv4(ip) {
        put(ip, 2, ip.len() as u16);
        set_ipv4_checksum(ip);
        12..20
    } else {
        put(ip, 4, tcp_len);
        8..IPV6_HEADER
    };
    put(ip, tcp + TCP_CHECKSUM, 0);
    let parts = [
        &ip[addresses],
        &[0, TCP],
        &tcp_len.to_be_bytes(),
        &ip[tcp..],
    ];
    let sum = checksum(&parts);
    put(ip, tcp + TCP_CHECKSUM, sum);
}

fn set_ipv4_checksum(ip: &mut [u8]) {
    put(ip, 10, 0);
    let sum = checksum(&[&ip[..ip_header_len(ip)]]);
    put(ip, 10, sum);
}

/// The Internet checksum (RFC 1071). Only the last part may have an odd length.
fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let value = |word: &[u8]| u16::from_be_bytes([word[0], word.get(1).copied().unwrap_or(0)]);
    let mut sum: u64 = words.map(|word| u64::from(value(word))).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::ZERO;

    /// An IPv4 packet with 100 bytes of payload.
    fn segment(seq: u32) -> Vec<u8> {
        let mut ip = vec![0; 140];
        ip[0] = 0x45;
        ip[9] = TCP;
        ip[24..28].copy_from_slice(&seq.to_be_bytes());
        ip[32] = 5 << 4;
        set_lengths_and_checksums(&mut ip);
        ip
    }

    #[test]
    fn segments_are_merged_up_to_a_gap() {
        let mut card = Coalescer::default();
        assert!(card.push(NOW, segment(0)).is_empty());
        assert!(card.push(NOW, segment(100)).is_empty());
        let delivered = card.push(NOW, segment(300));
        let lengths: Vec<_> = delivered
            .iter()
            .map(|it| Header::parse(it).map(|it| it.len))
            .collect();
        assert_eq!(lengths, [Some(200)]);
        assert_eq!(card.flush(), Some(segment(300)));
    }

    #[test]
    fn packets_are_numbered_in_a_row_with_valid_checksums() {
        let mut ids = IpIds::default();
        for id in 1..=2 {
            let mut packet = segment(0);
            ids.number(&mut packet);
            assert_eq!(packet[4..6], [0, id]);
            assert_eq!(checksum(&[&packet[..20]]), 0);
        }
    }
}
