//! Tells into what segments the network card cuts a packet.

use super::segment::{FIN, PSH, Segment};

const ETHERNET_MTU: u32 = 1500;
/// Ethernet, jumbo frames, and those of two large clouds.
const USUAL_MTUS: [u32; 5] = [ETHERNET_MTU, 9000, 9001, 8896, 1460];
/// The least that Linux accepts.
const MIN_SIZE: u32 = 48;
/// A common divisor below this may be chance.
const MIN_INFERRED: u32 = 500;
/// This many batches in a row that fit another size overrule the one held.
const MISFITS: u8 = 4;

#[derive(Default)]
pub(super) struct Sizing {
    /// The MSS that the receiver announced, and the lower of both ends'.
    allowed: Option<u32>,
    agreed: Option<u32>,
    /// The MSS that the lengths of the packets suggest.
    inferred: Option<u32>,
    /// The greatest common divisor of the last batches that did not fit, and their number.
    misfits: (u32, u8),
    longest: u32,
    /// A packet was cut by a size that neither the handshake nor a usual MTU bears out.
    pub(super) is_guessed: bool,
}

impl Sizing {
    pub(super) fn agree(&mut self, own: Option<u16>, peer: Option<u16>) {
        self.allowed = peer.map(u32::from);
        self.agreed = own.into_iter().chain(peer).min().map(u32::from);
    }

    /// The payload of the longest segment on the wire so far.
    pub(super) fn full(&self) -> u32 {
        self.longest.max(1)
    }

    /// The payload of each segment that this packet becomes, but for a shorter last one.
    pub(super) fn size(&mut self, segment: &Segment) -> u32 {
        let size = self.cut(segment).clamp(1, segment.len.max(1));
        self.longest = self.longest.max(size);
        size
    }

    fn cut(&mut self, segment: &Segment) -> u32 {
        let (len, options) = (segment.len, segment.options_len);
        let fits_ethernet = len + segment.headers_len <= ETHERNET_MTU;
        let Some(mss) = self.inferred.or(self.agreed) else {
            return if fits_ethernet {
                len
            } else {
                self.guess(segment)
            };
        };
        let size = mss.saturating_sub(options).max(MIN_SIZE);
        if len <= size {
            return len;
        } else if len.is_multiple_of(size) {
            self.misfits = (0, 0);
            return size;
        } else if fits_ethernet && self.allowed.is_none_or(|allowed| len + options <= allowed) {
            // An end may send more than it offers to receive.
            return len;
        }
        // Only the end of a write is short, so other batches reveal a smaller path MTU.
        if !segment.has(PSH | FIN) {
            let (divisor, count) = (gcd(self.misfits.0, len), self.misfits.1.saturating_add(1));
            self.misfits = match divisor {
                MIN_INFERRED.. => (divisor, count),
                _ => (len, 1),
            };
            // A guess, unlike a handshake, may also have been too low.
            let may_grow = self.agreed.is_none() && divisor + segment.headers_len <= ETHERNET_MTU;
            if self.misfits.1 >= MISFITS && (divisor < size || may_grow) {
                (self.inferred, self.misfits) = (Some(divisor + options), (0, 0));
                self.is_guessed = true;
                return divisor;
            }
        }
        size
    }

    /// Without a handshake, looks for a likely size that divides the packet evenly.
    fn guess(&mut self, segment: &Segment) -> u32 {
        let room = |mtu: u32| mtu.saturating_sub(segment.headers_len).max(MIN_SIZE);
        let (len, most) = (segment.len, room(ETHERNET_MTU));
        let seen = Some(self.longest).filter(|&size| size >= MIN_INFERRED);
        let mut sizes = USUAL_MTUS.map(room).into_iter().chain(seen);
        // Tunnels take up to a few hundred bytes off.
        let mut tunnelled = (len.div_ceil(most)..=len / room(1280)).filter(|_| !segment.has(PSH));
        let size = sizes.find(|&size| len.is_multiple_of(size)).or_else(|| {
            let count = tunnelled.find(|&count| len.is_multiple_of(count))?;
            Some(len / count)
        });
        let is_plain = size.is_some_and(|size| size == most || Some(size) == seen);
        self.is_guessed |= !is_plain && size != Some(len);
        self.inferred = size.map(|size| size + segment.options_len);
        size.unwrap_or(most)
    }
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}
