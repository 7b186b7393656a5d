//! Follows the flight that a sender resends in smaller segments once it has found the path's MTU.
//!
//! ICMP tells it the MTU (RFC 1191, RFC 8201), or else repeated timeouts make it try a smaller one
//! (RFC 4821). Either way the whole flight was too large. Its bytes take more segments when they are
//! resent, and the extra ones, the *remainders*, stand for no loss.

use crate::event::{Retransmit, Seq};
use crate::report::{Cause, Ruling};

#[derive(Clone, Default)]
pub(super) struct Mtu {
    /// The segment size before an ICMP message, until the retransmission that answers it.
    former_size: Option<u32>,
    flight: Option<TooLarge>,
    /// The remainders of earlier flights.
    earlier_remainders: u64,
    /// The lost originals in all flights that were too large.
    losses: u64,
}

/// A flight of segments that did not fit the path.
#[derive(Clone, Copy)]
struct TooLarge {
    cause: Cause,
    start: Seq,
    end: Seq,
    original_size: u32,
    /// One past the highest byte resent, and the bytes and segments of the first retransmissions.
    resent_to: Seq,
    bytes: u64,
    segments: u64,
}

impl TooLarge {
    fn holds(&self, seq: Seq) -> bool {
        !seq.before(self.start) && seq.before(self.end)
    }

    fn remainders(&self) -> u64 {
        let originals = self.bytes.div_ceil(self.original_size.max(1).into());
        self.segments.saturating_sub(originals)
    }
}

impl Mtu {
    pub(super) fn on_icmp(&mut self, former_size: u32) {
        self.former_size = Some(former_size);
    }

    /// `shrunk_from` is the former segment size, if timeouts have just made the sender lower it.
    pub(super) fn on_retransmit(&mut self, rtx: &Retransmit, shrunk_from: Option<u32>) {
        if let Some(size) = self.former_size.take() {
            self.begin(Cause::PathMtu, size, rtx);
        } else if let Some(size) = shrunk_from {
            self.begin(Cause::MtuBlackHole, size, rtx);
        }
        // Sequence numbers wrap, so a flight that is acknowledged takes no more retransmissions.
        if let Some(flight) = &mut self.flight
            && flight.holds(rtx.snd_una)
            && flight.holds(rtx.range.start)
            && !rtx.range.start.before(flight.resent_to)
        {
            flight.resent_to = rtx.range.end;
            flight.bytes += u64::from(rtx.range.len());
            flight.segments += u64::from(rtx.segments());
        }
    }

    fn begin(&mut self, cause: Cause, original_size: u32, rtx: &Retransmit) {
        self.earlier_remainders = self.remainders();
        self.flight = Some(TooLarge {
            cause,
            start: rtx.snd_una,
            end: rtx.snd_nxt,
            original_size,
            resent_to: rtx.snd_una,
            bytes: 0,
            segments: 0,
        });
    }

    /// Takes a lost original, and tells whether it was lost for its size.
    pub(super) fn claims(&mut self, ruling: &Ruling) -> bool {
        let is_too_large = self.flight.is_some_and(|it| it.holds(ruling.range.start));
        if is_too_large {
            self.losses += 1;
        }
        is_too_large
    }

    pub(super) fn remainders(&self) -> u64 {
        self.earlier_remainders + self.flight.map_or(0, |flight| flight.remainders())
    }

    /// The cause, and how many lost segments it accounts for.
    pub(super) fn cause(&self) -> Option<(Cause, u64)> {
        Some((self.flight?.cause, self.losses))
    }
}
