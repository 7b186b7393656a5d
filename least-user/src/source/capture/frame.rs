//! A captured frame, and the link headers before its IP packet.

use super::segment::Skip;
use crate::event::Nanos;

const BSD_LOOPBACK: u16 = 0;
const ETHERNET: u16 = 1;
const OPENBSD_LOOPBACK: u16 = 108;
const SLL: u16 = 113;
const SLL2: u16 = 276;

pub(super) struct Frame<'a> {
    pub(super) time: Nanos,
    /// The link type, as tcpdump.org numbers them.
    pub(super) link: u16,
    pub(super) interface: u32,
    /// Its length before the snap length cut it.
    pub(super) wire_len: u32,
    pub(super) bytes: &'a [u8],
}

impl Frame<'_> {
    /// Where the IP header begins.
    pub(super) fn network(&self) -> Result<usize, Skip> {
        let field = |at: usize| match self.bytes.get(at..at + 2) {
            Some(&[high, low]) => Ok(u16::from_be_bytes([high, low])),
            _ => Err(Skip::Cut),
        };
        let (mut protocol, mut start) = match self.link {
            ETHERNET => (field(12)?, 14),
            SLL => (field(14)?, 16),
            SLL2 => (field(0)?, 20),
            // The address family is in the byte order of a host unknown, and IPv6 has several.
            BSD_LOOPBACK | OPENBSD_LOOPBACK => {
                return match (field(0)? | field(2)?).to_be_bytes() {
                    [0, 2 | 10 | 23 | 24 | 28 | 30] | [2 | 10 | 23 | 24 | 28 | 30, 0] => Ok(4),
                    _ => Err(Skip::NotTcp),
                };
            }
            link if is_raw(link) => return Ok(0),
            _ => return Err(Skip::Link),
        };
        loop {
            match protocol {
                0x0800 | 0x86dd => return Ok(start),
                // VLAN tags: 802.1Q, 802.1ad, and the latter's forerunner.
                0x8100 | 0x88a8 | 0x9100 => (protocol, start) = (field(start + 2)?, start + 4),
                _ => return Err(Skip::NotTcp),
            }
        }
    }
}

/// Systems differ in the number for raw IP, and each version of IP has one too.
fn is_raw(link: u16) -> bool {
    matches!(link, 12 | 14 | 101 | 228 | 229)
}

pub(super) fn is_known(link: u16) -> bool {
    is_raw(link)
        || matches!(
            link,
            BSD_LOOPBACK | ETHERNET | OPENBSD_LOOPBACK | SLL | SLL2
        )
}

/// Names a link type that cannot be read, and the remedy.
pub(super) fn refusal(link: u16) -> String {
    let name = match link {
        6 => " (Token Ring)",
        9 | 50 | 51 => " (PPP)",
        10 => " (FDDI)",
        104 => " (Cisco HDLC)",
        105 | 119 | 127 | 163 => " (802.11)",
        117 => " (pflog)",
        187 | 201 => " (Bluetooth)",
        189 | 220 | 249 => " (USB)",
        192 => " (PPI)",
        197 => " (ERF)",
        239 => " (NFLOG)",
        253 => " (netlink)",
        258 => " (PKTAP)",
        _ => "",
    };
    format!(
        "link type {link}{name} is not supported; capture on an Ethernet, loopback or tunnel \
         device, or on Linux with `tcpdump -i any`"
    )
}
