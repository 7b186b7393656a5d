//! Tells into what segments the network card cuts a packet.
//!
//! Under TSO or GRO a captured packet is a batch of segments. Their size is the handshake's MSS less
//! the options. Without a handshake, or on a path with a smaller MTU, the size is inferred from the
//! batches, whose lengths are multiples of it.

use super::segment::{FIN, PSH, Segment};

const ETHERNET_MTU: u32 = 1500;
/// Tunnels take up to a few hundred bytes off, and leave at least IPv6's minimum.
const MIN_TUNNEL_MTU: u32 = 1280;
/// Ethernet, jumbo frames, and those of two large clouds.
const USUAL_MTUS: [u32; 5] = [ETHERNET_MTU, 9000, 9001, 8896, 1460];
/// The least segment size that Linux accepts.
const MIN_SIZE: u32 = 48;
/// A common divisor below this may be chance.
const MIN_INFERRED: u32 = 500;
/// So many batches in a row that fit another size overrule the current size.
const MISFITS: u8 = 4;

#[derive(Default)]
pub(super) struct Sizing {
    /// The MSS that the receiver announced, and the lower of both ends'.
    allowed: Option<u32>,
    agreed: Option<u32>,
    /// The MSS that the lengths of the packets suggest.
    inferred: Option<u32>,
    /// The number of batches in a row that did not fit, and their greatest common divisor.
    misfits: u8,
    misfit_divisor: u32,
    longest: u32,
    /// A packet was cut by a size that neither the handshake nor a usual MTU bears out.
    pub(super) is_guessed: bool,
}

impl Sizing {
    pub(super) fn agree(&mut self, own: Option<u16>, peer: Option<u16>) {
        self.allowed = peer.map(u32::from);
        self.agreed = own.into_iter().chain(peer).min().map(u32::from);
    }

    /// Lowers the MSS to what ICMP says will fit.
    pub(super) fn lower(&mut self, mss: u32) {
        let current = self.inferred.or(self.agreed);
        self.inferred = Some(current.map_or(mss, |current| current.min(mss)));
        // The next packets show the new size.
        self.longest = 0;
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
        let len = segment.len;
        let options = segment.options_len;
        let fits_ethernet = len + segment.headers_len <= ETHERNET_MTU;
        let mss = match self.inferred.or(self.agreed) {
            Some(mss) => mss,
            None if fits_ethernet => return len,
            None => return self.guess(segment),
        };
        let size = mss.saturating_sub(options).max(MIN_SIZE);
        if len <= size {
            return len;
        } else if len.is_multiple_of(size) {
            self.misfits = 0;
            return size;
        } else if fits_ethernet && self.allowed.is_none_or(|allowed| len + options <= allowed) {
            // An end may send more than it offers to receive.
            return len;
        }
        // Only the end of a write is short, so other batches reveal a smaller path MTU.
        if !segment.has(PSH | FIN) {
            let is_first = self.misfits == 0;
            let divisor = gcd(len, if is_first { 0 } else { self.misfit_divisor });
            if divisor >= MIN_INFERRED {
                self.misfits = self.misfits.saturating_add(1);
                self.misfit_divisor = divisor;
            } else {
                self.misfits = 1;
                self.misfit_divisor = len;
            }
            // A guess, unlike a handshake, may also have been too low.
            let may_grow = self.agreed.is_none() && divisor + segment.headers_len <= ETHERNET_MTU;
            if self.misfits >= MISFITS && (divisor < size || may_grow) {
                self.inferred = Some(divisor + options);
                self.misfits = 0;
                self.is_guessed = true;
                return divisor;
            }
        }
        size
    }

    /// Without a handshake, looks for a likely size that divides the packet evenly.
    fn guess(&mut self, segment: &Segment) -> u32 {
        let room = |mtu: u32| mtu.saturating_sub(segment.headers_len).max(MIN_SIZE);
        let len = segment.len;
        let most = room(ETHERNET_MTU);
        let seen = Some(self.longest).filter(|&size| size >= MIN_INFERRED);
        let mut sizes = USUAL_MTUS.map(room).into_iter().chain(seen);
        let counts = len.div_ceil(most)..=len / room(MIN_TUNNEL_MTU);
        let mut tunnelled = counts.filter(|_| !segment.has(PSH));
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
