//! What all the connections to one address have shown of the receiver there, and of the path to it.
//!
//! One connection often shows too little. Its lack of a D-SACK means loss only if the receiver sends
//! D-SACKs, which it does only once a duplicate has come. And within a host, where CPUs reorder
//! packets, a lone hole looks the same whether its original was lost or late.

use super::flights::Flights;

/// The counts are halved when they add up to more, so that old flights are forgotten.
const MAX_FLIGHTS: u64 = 256;

#[derive(Clone, Copy, Default)]
pub(crate) struct Peer {
    pub(super) has_dsack: bool,
    pub(super) flights: Flights,
}

impl Peer {
    /// Takes one connection's flights as they are `now`, of which those `before` are counted already.
    pub(super) fn count(&mut self, before: Flights, now: Flights) {
        let sum = &mut self.flights;
        if now != before && sum.late + sum.without_notice > MAX_FLIGHTS {
            sum.late /= 2;
            sum.without_notice /= 2;
        }
        sum.late += now.late - before.late;
        // A flight moves from here to `late` when a sign comes for one of its later segments.
        sum.without_notice =
            (sum.without_notice + now.without_notice).saturating_sub(before.without_notice);
    }
}
