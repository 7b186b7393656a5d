//! Link headers, as tcpdump.org's list of link types describes them, and what EtherTypes name.

use super::frame::{Layer, Skip, Walk, field};

pub(super) const ETHERNET: u16 = 1;
pub(super) const PPP: u16 = 9;
const PPPOE: u16 = 51;
const CISCO_HDLC: u16 = 104;
const WIFI: u16 = 105;

pub(super) const MPLS: u16 = 0x8847;
/// The LLC and SNAP headers that lead to an EtherType (RFC 1042).
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

/// Passes over a header of the type `link`.
#[inline(always)]
pub(super) fn link(walk: &mut Walk, link: u16) -> Result<Layer, Skip> {
    if link != ETHERNET {
        return other_link(walk, link);
    }
    let header = walk.peek::<14>()?;
    // Windows' pktmon labels 802.11 frames as Ethernet.
    if header[12..] != [8, 0] && header[0] & 0x7f == 0x08 && is_wifi(walk.rest) {
        return wifi(walk);
    }
    let addresses = walk.take::<12>()?;
    let first = u64::from_ne_bytes(field(addresses, 0));
    walk.note_point((first, u32::from_ne_bytes(field(addresses, 8))));
    walk.typed()
}

fn other_link(walk: &mut Walk, link: u16) -> Result<Layer, Skip> {
    let little = |bytes| u32::from_le_bytes(bytes) as usize;
    let (len, next) = match link {
        // BSD's loopback. The address family is in the capturing host's byte order, which is unknown.
        0 | 108 => match *walk.peek::<4>()? {
            [2 | 10 | 23 | 24 | 28 | 30, 0, 0, 0] | [0, 0, 0, 2 | 10 | 23 | 24 | 28 | 30] => {
                (4, Layer::Ip)
            }
            _ => return Err(Skip::NotTcp),
        },
        // Systems differ in the number for raw IP, and each version of IP has one too.
        12 | 14 | 101 | 228 | 229 => (0, Layer::Ip),
        // Linux's `-i any`, in its two versions.
        113 => {
            let header = walk.take::<14>()?;
            walk.note_point(header);
            return walk.typed();
        }
        276 => {
            let header = walk.peek::<20>()?;
            walk.note_point(header);
            (20, Layer::Typed(u16::from_be_bytes(field(header, 0))))
        }
        PPP | 50 => return ppp(walk),
        // PPP behind a byte for its direction.
        204 => (1, Layer::Link(PPP)),
        PPPOE => (6, Layer::Link(PPP)),
        CISCO_HDLC => return walk.skip(2).and_then(|()| walk.typed()),
        // FDDI, with a frame control byte and two addresses.
        10 => return walk.skip(13).and_then(|()| snap(walk)),
        WIFI => return wifi(walk),
        127 => return radiotap(walk),
        // Prism, AVS and PPI: facts about the radio.
        119 => (little(field(walk.peek::<8>()?, 4)), Layer::Link(WIFI)),
        163 => {
            let len = u32::from_be_bytes(field(walk.peek::<8>()?, 4));
            (len as usize, Layer::Link(WIFI))
        }
        192 => {
            let header = walk.peek::<8>()?;
            let [len, link] = [2, 4].map(|at| u16::from_le_bytes(field(header, at)));
            (len.into(), Layer::Link(link))
        }
        // Apple's PKTAP.
        258 => {
            let header = walk.peek::<12>()?;
            let link = u16::from_le_bytes(field(header, 8));
            (little(field(header, 0)), Layer::Link(link))
        }
        // pflog.
        117 => {
            let &[len] = walk.peek()?;
            (usize::from(len).next_multiple_of(4), Layer::Ip)
        }
        239 => return nflog(walk),
        _ => return Err(Skip::Link(link)),
    };
    walk.skip(len).map(|()| next)
}

/// Passes over the header that `ethertype` names.
#[inline(always)]
pub(super) fn typed(walk: &mut Walk, ethertype: u16) -> Result<Layer, Skip> {
    match ethertype {
        0x0800 | 0x86dd => Ok(Layer::Ip),
        // VLAN tags: 802.1Q, 802.1ad, and the latter's forerunner.
        0x8100 | 0x88a8 | 0x9100 => {
            let vlan = u16::from_be_bytes(*walk.take()?) & 0xfff;
            walk.note_scope(vlan);
            walk.typed()
        }
        MPLS | 0x8848 => mpls(walk),
        0x8864 => Ok(Layer::Link(PPPOE)),
        0x6558 => Ok(Layer::Link(ETHERNET)),
        0x880b => Ok(Layer::Link(PPP)),
        // In 802.3 this field is a length, and Linux's `-i any` puts a 4 in it. LLC follows both.
        ..0x600 => snap(walk),
        0x88e5 => Err(Skip::Opaque("MACsec")),
        0x88e7 => Err(Skip::Opaque("802.1ah")),
        0x894f => Err(Skip::Opaque("NSH")),
        0x22f3 => Err(Skip::Opaque("TRILL")),
        0x8903 | 0x8909 | 0x8926 => Err(Skip::Opaque("Cisco tags")),
        0x4305 => Err(Skip::Opaque("batman-adv")),
        _ => Err(Skip::NotTcp),
    }
}

fn snap(walk: &mut Walk) -> Result<Layer, Skip> {
    walk.rest = walk.rest.strip_prefix(&SNAP).ok_or(Skip::NotTcp)?;
    walk.typed()
}

/// No field names what follows the labels (RFC 3032), so its first four bits must tell (RFC 4928).
fn mpls(walk: &mut Walk) -> Result<Layer, Skip> {
    let entry = u32::from_be_bytes(*walk.take()?);
    if entry & 0x100 == 0 {
        return Ok(Layer::Typed(MPLS));
    }
    walk.note_scope(entry >> 12);
    match walk.peek::<1>()?[0] >> 4 {
        4 | 6 => Ok(Layer::Ip),
        // A pseudowire's control word (RFC 4448).
        0 if walk.rest.starts_with(&[0, 0]) => walk.skip(4).map(|()| Layer::Link(ETHERNET)),
        1 => Err(Skip::NotTcp),
        _ => Ok(Layer::Link(ETHERNET)),
    }
}

/// The address and control bytes may be left out, and the protocol cut to one byte (RFC 1661).
fn ppp(walk: &mut Walk) -> Result<Layer, Skip> {
    match walk.peek::<2>()? {
        [0xff, 3] => walk.skip(2)?,
        [0x0f | 0x8f, 0] => return Ok(Layer::Link(CISCO_HDLC)),
        _ => {}
    }
    let protocol = match walk.take::<1>()?[0] {
        short if short & 1 == 1 => short.into(),
        high => u16::from_be_bytes([high, walk.take::<1>()?[0]]),
    };
    match protocol {
        0x21 | 0x57 => Ok(Layer::Ip),
        0x281 => Ok(Layer::Typed(MPLS)),
        0x8000.. => Err(Skip::NotTcp),
        _ => Err(Skip::Opaque("compressed, encrypted or multilink PPP")),
    }
}

/// Whether a SNAP header lies where one of 802.11's four header lengths would put it.
fn is_wifi(frame: &[u8]) -> bool {
    let is_snap = |at| frame.get(at..at + SNAP.len()) == Some(&SNAP);
    [24, 26, 30, 32].into_iter().any(is_snap)
}

/// IEEE 802.11, section 9.3.2.
fn wifi(walk: &mut Walk) -> Result<Layer, Skip> {
    const RETRY: u8 = 0x08;
    const PROTECTED: u8 = 0x40;
    const HT_CONTROL: u8 = 0x80;
    let &[kind, flags] = walk.peek()?;
    // A data frame that has a body, with or without QoS.
    if kind & 0x4f != 0x08 {
        return Err(Skip::NotTcp);
    }
    let header = walk.take::<24>()?;
    walk.note_point(&header[4..16]);
    walk.is_retry = flags & RETRY != 0;
    // A frame between two access points has a fourth address.
    walk.skip(if flags & 3 == 3 { 6 } else { 0 })?;
    if kind & 0x80 != 0 {
        if walk.take::<2>()?[0] & 0x80 != 0 {
            return Err(Skip::Opaque("802.11 A-MSDU"));
        }
        walk.skip(if flags & HT_CONTROL != 0 { 4 } else { 0 })?;
    }
    // A driver may leave padding, a mesh header or the header of a cipher that it has undone.
    let is_snap = |&at: &usize| walk.rest.get(at..at + SNAP.len()) == Some(&SNAP);
    match [0, 2, 4, 6, 8].into_iter().find(is_snap) {
        Some(at) => walk.skip(at).and_then(|()| snap(walk)),
        None if flags & PROTECTED != 0 => Err(Skip::Opaque("encrypted 802.11")),
        None => walk.peek::<8>().and(Err(Skip::NotTcp)),
    }
}

/// See radiotap.org. A frame whose checksum failed is noise.
fn radiotap(walk: &mut Walk) -> Result<Layer, Skip> {
    const BAD_FCS: u8 = 0x40;
    let start = walk.peek::<8>()?;
    let len = u16::from_le_bytes(field(start, 2));
    let header = walk.rest.get(..len.into()).ok_or(Skip::Cut)?;
    // The top bit of each word of the presence bitmap says that another word follows.
    let bitmap = header.chunks_exact(4).skip(1);
    let fields = 8 + 4 * bitmap.take_while(|word| word[3] & 0x80 != 0).count();
    // The first two fields are the time and the flags.
    let flags = if start[4] & 1 != 0 {
        fields.next_multiple_of(8) + 8
    } else {
        fields
    };
    if start[4] & 2 != 0 && header.get(flags).is_some_and(|flags| flags & BAD_FCS != 0) {
        return Err(Skip::NotTcp);
    }
    walk.skip(header.len()).map(|()| Layer::Link(WIFI))
}

/// Attributes in the byte order of the host that logged them, one of which is the packet.
fn nflog(walk: &mut Walk) -> Result<Layer, Skip> {
    const HOOK: u8 = 1;
    const PAYLOAD: u8 = 9;
    if !matches!(walk.take::<4>()?[0], 2 | 7 | 10) {
        return Err(Skip::NotTcp);
    }
    loop {
        let (len, kind) = match *walk.take::<4>()? {
            [high, low, 0, kind] | [low, high, kind, _] => (u16::from_be_bytes([high, low]), kind),
        };
        match kind {
            PAYLOAD => return Ok(Layer::Ip),
            HOOK => walk.note_point(walk.peek::<3>()?),
            _ => {}
        }
        walk.skip(usize::from(len).saturating_sub(4).next_multiple_of(4))?;
    }
}

pub(super) fn is_known(link_type: u16) -> bool {
    !matches!(link(&mut Walk::default(), link_type), Err(Skip::Link(_)))
}

/// Names a link type that cannot be read.
pub(super) fn name(link: u16) -> String {
    let name = match link {
        6 => " (Token Ring)",
        107 => " (Frame Relay)",
        187 | 201 => " (Bluetooth)",
        189 | 220 | 249 => " (USB)",
        197 => " (ERF)",
        253 => " (netlink)",
        _ => "",
    };
    format!("link type {link}{name}")
}

/// The error message for a link type that cannot be read, with the remedy.
pub(super) fn refusal(link: u16) -> String {
    format!(
        "{} is not supported; capture on an Ethernet, loopback or tunnel device, or on Linux with \
         `tcpdump -i any`",
        name(link)
    )
}
