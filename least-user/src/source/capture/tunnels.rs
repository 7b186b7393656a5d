//! The headers between a tunnel's outer IP header and what it carries.

use super::frame::{Layer, Skip, Walk, field};
use super::links::{ETHERNET, MPLS};

/// Passes over the header of the IP `protocol`, if that is a tunnel's.
pub(super) fn enter(walk: &mut Walk, protocol: u8) -> Result<Layer, Skip> {
    walk.note_point(protocol);
    match protocol {
        // IP in IP (RFC 2003, RFC 2473, RFC 4213).
        4 | 41 => Ok(Layer::Ip),
        17 => udp(walk),
        47 => gre(walk),
        // EtherIP (RFC 3378), MPLS in IP (RFC 4023), and Ethernet in SRv6 (RFC 8986).
        97 => walk.skip(2).map(|()| Layer::Link(ETHERNET)),
        137 => Ok(Layer::Typed(MPLS)),
        143 => Ok(Layer::Link(ETHERNET)),
        50 => Err(Skip::Opaque("IPsec")),
        108 => Err(Skip::Opaque("IPComp")),
        115 => Err(Skip::Opaque("L2TP")),
        _ => Err(Skip::NotTcp),
    }
}

fn udp(walk: &mut Walk) -> Result<Layer, Skip> {
    let header = walk.take::<8>().or(Err(Skip::NotTcp))?;
    let [from, to, len] = [0, 2, 4].map(|at| u16::from_be_bytes(field(header, at)));
    let has_port = |port| from == port || to == port;
    match (to, walk.rest) {
        (4789 | 8472, [flags, ..]) if flags & 0x08 != 0 => vxlan(walk),
        // VXLAN on another port is known by its reserved bits, and by the EtherType inside.
        (_, [8, 0, 0, 0, _, _, _, 0, inner @ ..])
            if matches!(inner.get(12..14), Some([8, 0] | [0x86, 0xdd])) =>
        {
            vxlan(walk)
        }
        // VXLAN's generic protocol extension names the payload in its fourth byte.
        (4790, &[_, _, _, next @ 1..=3, ..]) => {
            vxlan(walk).map(|ethernet| if next == 3 { ethernet } else { Layer::Ip })
        }
        // Geneve (RFC 8926).
        (6081, [0..0x40, ..]) => {
            let header = walk.take::<8>()?;
            walk.note_scope(&header[4..7]);
            walk.skip(usize::from(header[0]) * 4)?;
            Ok(Layer::Typed(u16::from_be_bytes(field(header, 2))))
        }
        (_, [0x30..0x40, 0xff, ..]) if has_port(2152) => gtp_u(walk),
        (4754, _) => gre(walk),
        (6635, _) => Ok(Layer::Typed(MPLS)),
        (_, [4, 0, 0, 0, ..]) if len >= 40 => Err(Skip::Opaque("WireGuard")),
        // Four zeros mark a key exchange (RFC 3948).
        (_, [0, 0, 0, 0, ..] | [_]) if has_port(4500) => Err(Skip::NotTcp),
        _ => {
            let unread = [
                (4500, "IPsec"),
                (1194, "OpenVPN"),
                (1701, "L2TP"),
                (3544, "Teredo"),
                (4341, "LISP"),
                (5247, "CAPWAP"),
            ];
            let found = unread.into_iter().find(|&(port, _)| has_port(port));
            Err(found.map_or(Skip::NotTcp, |(_, name)| Skip::Opaque(name)))
        }
    }
}

/// RFC 7348.
fn vxlan(walk: &mut Walk) -> Result<Layer, Skip> {
    let header = walk.take::<8>()?;
    walk.note_scope(&header[4..7]);
    Ok(Layer::Link(ETHERNET))
}

/// 3GPP TS 29.281, section 5.
fn gtp_u(walk: &mut Walk) -> Result<Layer, Skip> {
    let header = walk.take::<8>()?;
    walk.note_scope(&header[4..]);
    if header[0] & 7 != 0 {
        let mut has_more = walk.take::<4>()?[3] != 0 && header[0] & 4 != 0;
        while has_more {
            let len = usize::from(walk.peek::<1>()?[0]) * 4;
            walk.skip(len.checked_sub(1).ok_or(Skip::Malformed)?)?;
            has_more = walk.take::<1>()?[0] != 0;
        }
    }
    Ok(Layer::Ip)
}

/// RFC 2784 and RFC 2890, and in version 1 PPTP's (RFC 2637).
fn gre(walk: &mut Walk) -> Result<Layer, Skip> {
    let &[flags, version, high, low] = walk.take()?;
    let [has_checksum, has_key, has_number] = [0x80, 0x20, 0x10].map(|flag| flags & flag != 0);
    let is_pptp = version & 7 == 1;
    let has_ack = version & 0x80 != 0;
    walk.skip(if has_checksum { 4 } else { 0 })?;
    if has_key {
        // NVGRE has a flow's hash in the last byte, and PPTP a length in the first two.
        let key = walk.take::<4>()?;
        walk.note_scope(if is_pptp { &key[2..] } else { &key[..3] });
    }
    walk.skip(if has_number { 4 } else { 0 })?;
    walk.skip(if has_ack { 4 } else { 0 })?;
    match u16::from_be_bytes([high, low]) {
        // ERSPAN of type I, which has no header, and of types II and III.
        0x88be if !has_number => Ok(Layer::Link(ETHERNET)),
        kind @ (0x88be | 0x22eb) => {
            let header = walk.take::<8>()?;
            let [vlan, session] = [0, 2].map(|at| u16::from_be_bytes(field(header, at)));
            walk.note_scope(vlan & 0xfff);
            walk.note_point(session & 0x3ff);
            if kind == 0x22eb && walk.take::<4>()?[3] & 1 != 0 {
                walk.skip(8)?;
            }
            Ok(Layer::Link(ETHERNET))
        }
        // Keep-alives, ARP, NHRP, and PPTP's bare acknowledgments.
        0 | 0x0806 | 0x2001 => Err(Skip::NotTcp),
        0x880b if !has_number => Err(Skip::NotTcp),
        known @ (0x0800 | 0x86dd | 0x6558 | 0x880b | MPLS) => Ok(Layer::Typed(known)),
        _ => Err(Skip::Opaque("GRE with an unknown payload")),
    }
}
