//! The IP and TCP headers of a frame, of which the payload may be missing.

use std::hash::BuildHasher;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use least_core::units::Time;
pub(super) use least_ebpf::inflow::tcp_flag::{ACK, FIN, PSH, RST, SYN};
use rustc_hash::FxBuildHasher;

use super::frame::{Frame, Layer, Skip, Walk, field};
use super::input::MAX_RECORD;
use super::{links, tunnels};
use crate::event::Seq;
use crate::source::options::Options;

const TCP: u8 = 6;
const AUTHENTICATION: u8 = 51;
const TCP_HEADER: usize = 20;
/// About the year 2262. The cap leaves room to add any timer to a time.
pub(super) const LATEST: Time = Time(1 << 63);

/// The most tags, labels and tunnels in one frame. Real ones have under a dozen.
const MAX_LAYERS: usize = 24;

/// An address, as IPv6, and a port.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Endpoint(u128, u16);

impl Endpoint {
    pub(super) fn is_same_host(self, other: Self) -> bool {
        self.0 == other.0
    }
}

impl From<Endpoint> for SocketAddr {
    fn from(Endpoint(address, port): Endpoint) -> Self {
        Self::new(Ipv6Addr::from_bits(address).to_canonical(), port)
    }
}

/// One captured TCP packet, which under TSO stands for several on the wire.
pub(super) struct Segment<'a> {
    pub(super) time: Time,
    pub(super) from: Endpoint,
    pub(super) to: Endpoint,
    /// `point`, `scope` and `is_retry` are as in [`Walk`], and `point` includes the TTL.
    pub(super) point: u32,
    pub(super) scope: u32,
    pub(super) is_retry: bool,
    pub(super) ip_id: Option<u16>,
    pub(super) ttl: u8,
    pub(super) seq: Seq,
    pub(super) ack: Seq,
    pub(super) flags: u8,
    pub(super) window: u16,
    /// The length of the payload.
    pub(super) len: u32,
    /// The length of the IP and TCP headers, and how much of that is options.
    pub(super) headers_len: u32,
    pub(super) options_len: u32,
    /// As much of the TCP options as was captured.
    pub(super) options: &'a [u8],
    /// The snap length cut off some of the options.
    pub(super) is_cut: bool,
}

impl Segment<'_> {
    /// Whether any of `flags` is set.
    pub(super) fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub(super) fn is_pure_ack(&self) -> bool {
        self.len == 0 && self.flags & (SYN | FIN | RST | ACK) == ACK
    }

    pub(super) fn tsval(&self) -> Option<u32> {
        Some(Options::parse(self.options).timestamps?.value)
    }

    /// A hash of `options`, and of the fields that no router or NAT changes.
    pub(super) fn fingerprint(&self, options: &[u8]) -> u64 {
        let numbers = (self.seq, self.ack, self.ip_id);
        let fields = (numbers, self.len, self.flags, self.window);
        // A router may lower the MSS of a SYN, so that option's four bytes are left out.
        let has_mss = self.has(SYN) && options.starts_with(&[2, 4]);
        FxBuildHasher.hash_one((fields, options.get(if has_mss { 4 } else { 0 }..)))
    }
}

struct Ip {
    from: u128,
    to: u128,
    id: Option<u16>,
    ttl: u8,
    protocol: u8,
    /// The part of `header_len` that takes nothing off the MSS.
    fixed_len: usize,
    header_len: usize,
    /// Absent if the header leaves it to the network card, or has no room for it.
    total_len: Option<usize>,
}

/// An ICMP message by which a router says that a TCP packet exceeds the next link's MTU.
pub(super) struct TooBig {
    /// The packet's ends and sequence number.
    pub(super) from: Endpoint,
    pub(super) to: Endpoint,
    pub(super) seq: Seq,
    /// The MSS that fits.
    pub(super) mss: u32,
}

/// `on_too_big` gets the frame's ICMP message, if it is one. The frame then gives no segment.
pub(super) fn parse<'a>(
    frame: &Frame<'a>,
    on_too_big: impl FnOnce(TooBig),
) -> Result<Segment<'a>, Skip> {
    let mut walk = Walk::new(frame);
    let mut layer = Layer::Link(frame.link);
    for _ in 0..MAX_LAYERS {
        if let Layer::Link(link) = layer {
            layer = links::link(&mut walk, link)?;
        }
        if let Layer::Typed(ethertype) = layer {
            layer = links::typed(&mut walk, ethertype)?;
        }
        if let Layer::Ip = layer {
            let ip = ip(walk.rest)?;
            if ip.protocol == TCP {
                return tcp(frame, &walk, &ip);
            }
            walk.skip(ip.header_len).or(Err(Skip::NotTcp))?;
            if let Some(message) = too_big(ip.protocol, walk.rest) {
                on_too_big(message);
                return Err(Skip::NotTcp);
            }
            layer = tunnels::enter(&mut walk, ip.protocol)?;
        }
    }
    Err(Skip::Opaque("endless nesting"))
}

/// Reads "fragmentation needed" (RFC 1191, section 4) or "packet too big" (RFC 4443, section 3.2).
/// Both give the MTU, and then the start of the packet.
fn too_big(protocol: u8, icmp: &[u8]) -> Option<TooBig> {
    const ICMP: u8 = 1;
    const ICMP_V6: u8 = 58;
    let (header, packet) = icmp.split_first_chunk::<8>()?;
    let mtu = match (protocol, header) {
        (ICMP, [3, 4, ..]) => u16::from_be_bytes(field(header, 6)).into(),
        (ICMP_V6, [2, ..]) => u32::from_be_bytes(field(header, 4)),
        _ => return None,
    };
    let ip = ip(packet).ok().filter(|ip| ip.protocol == TCP)?;
    let tcp = packet.get(ip.header_len..)?.first_chunk::<8>()?;
    Some(TooBig {
        from: Endpoint(ip.from, u16::from_be_bytes(field(tcp, 0))),
        to: Endpoint(ip.to, u16::from_be_bytes(field(tcp, 2))),
        seq: Seq(u32::from_be_bytes(field(tcp, 4))),
        mss: mtu.checked_sub((ip.fixed_len + TCP_HEADER) as u32)?,
    })
}

#[inline(always)]
fn ip(packet: &[u8]) -> Result<Ip, Skip> {
    match packet.first().ok_or(Skip::Cut)? >> 4 {
        4 => ipv4(packet),
        6 => ipv6(packet),
        _ => Err(Skip::Malformed),
    }
}

#[inline(always)]
fn tcp<'a>(frame: &Frame, walk: &Walk<'a>, ip: &Ip) -> Result<Segment<'a>, Skip> {
    let packet = walk.rest;
    let tcp = packet.get(ip.header_len..).ok_or(Skip::Cut)?;
    let (tcp, rest) = tcp.split_first_chunk::<TCP_HEADER>().ok_or(Skip::Cut)?;
    let options_len = (usize::from(tcp[12] >> 4) * 4).checked_sub(TCP_HEADER);
    let options_len = options_len.ok_or(Skip::Malformed)?;
    let headers_len = ip.header_len + TCP_HEADER + options_len;
    let len = (ip.total_len)
        .unwrap_or((frame.wire_len as usize).saturating_sub(frame.bytes.len() - packet.len()))
        .checked_sub(headers_len)
        .filter(|&len| len <= MAX_RECORD)
        .ok_or(Skip::Malformed)?;
    Ok(Segment {
        time: frame.time.min(LATEST),
        from: Endpoint(ip.from, u16::from_be_bytes(field(tcp, 0))),
        to: Endpoint(ip.to, u16::from_be_bytes(field(tcp, 2))),
        point: FxBuildHasher.hash_one((walk.point, walk.scope, ip.ttl)) as u32,
        scope: walk.scope,
        is_retry: walk.is_retry,
        ip_id: ip.id,
        ttl: ip.ttl,
        seq: Seq(u32::from_be_bytes(field(tcp, 4))),
        ack: Seq(u32::from_be_bytes(field(tcp, 8))),
        flags: tcp[13],
        window: u16::from_be_bytes(field(tcp, 14)),
        len: len as u32,
        headers_len: headers_len as u32,
        options_len: (headers_len - ip.fixed_len - TCP_HEADER) as u32,
        options: &rest[..options_len.min(rest.len())],
        is_cut: rest.len() < options_len,
    })
}

#[inline(always)]
fn ipv4(packet: &[u8]) -> Result<Ip, Skip> {
    let header: &[u8; 20] = packet.first_chunk().ok_or(Skip::Cut)?;
    let mut protocol = header[9];
    let mut header_len = usize::from(header[0] & 0xf) * 4;
    let fragment = u16::from_be_bytes(field(header, 6));
    check_fragment(protocol, fragment & 0x1fff, fragment & 0x2000 != 0)?;
    if header_len < header.len() && protocol == TCP {
        return Err(Skip::Malformed);
    } else if header_len < header.len() {
        return Err(Skip::NotTcp);
    } else if protocol == AUTHENTICATION {
        let extension = packet.get(header_len..header_len + 2).ok_or(Skip::Cut)?;
        protocol = extension[0];
        header_len += (usize::from(extension[1]) + 2) * 4;
    }
    let address = |at| Ipv4Addr::from(field::<4>(header, at)).to_ipv6_mapped();
    let total_len = usize::from(u16::from_be_bytes(field(header, 2)));
    Ok(Ip {
        from: address(12).to_bits(),
        to: address(16).to_bits(),
        id: Some(u16::from_be_bytes(field(header, 4))),
        ttl: header[8],
        protocol,
        fixed_len: header.len(),
        header_len,
        total_len: (total_len > 0).then_some(total_len),
    })
}

/// The first fragment of a tunnel's packet has all the inner headers, and the rest are not needed.
fn check_fragment(protocol: u8, offset: u16, has_more: bool) -> Result<(), Skip> {
    match (protocol, offset) {
        (TCP, _) if offset > 0 || has_more => Err(Skip::Fragment),
        (_, 0) => Ok(()),
        _ => Err(Skip::NotTcp),
    }
}

fn ipv6(packet: &[u8]) -> Result<Ip, Skip> {
    const HOP_BY_HOP: u8 = 0;
    const ROUTING: u8 = 43;
    const FRAGMENT: u8 = 44;
    const DESTINATION: u8 = 60;
    let header: &[u8; 40] = packet.first_chunk().ok_or(Skip::Cut)?;
    let payload_len = usize::from(u16::from_be_bytes(field(header, 4)));
    let mut next = header[6];
    let mut header_len = header.len();
    let mut fixed_len = header.len();
    while next != TCP {
        let extension = || packet.get(header_len..header_len + 4).ok_or(Skip::Cut);
        let len = match next {
            HOP_BY_HOP | ROUTING | DESTINATION => (usize::from(extension()?[1]) + 1) * 8,
            AUTHENTICATION => (usize::from(extension()?[1]) + 2) * 4,
            FRAGMENT => {
                let fragment = u16::from_be_bytes(field(extension()?, 2));
                check_fragment(extension()?[0], fragment >> 3, fragment & 1 != 0).map(|()| 8)?
            }
            _ => break,
        };
        // BIG TCP's jumbogram header never reaches the wire, so it takes nothing off the MSS.
        if next == HOP_BY_HOP && payload_len == 0 {
            fixed_len += len;
        }
        next = extension()?[0];
        header_len += len;
    }
    Ok(Ip {
        from: u128::from_be_bytes(field(header, 8)),
        to: u128::from_be_bytes(field(header, 24)),
        id: None,
        ttl: header[7],
        protocol: next,
        fixed_len,
        header_len,
        total_len: (payload_len > 0).then_some(header.len() + payload_len),
    })
}
