//! What the connections to one address have shown of the path to it.
//!
//! A receiver that has closed says nothing of a duplicate. So within a host, where CPUs reorder
//! packets, a hole in a connection's last flight looks the same whether the original was lost or
//! late. Earlier connections to the same address tell which of the two this path does.

use std::hash::BuildHasher;
use std::net::IpAddr;

use rustc_hash::FxBuildHasher;

use crate::estimator::Flights;

/// The table's size. Addresses that hash alike displace each other.
const ADDRESSES: usize = 256;
/// An address's counts are halved when they add up to more, so that old flights are forgotten.
const MAX_FLIGHTS: u64 = 256;

#[derive(Default)]
pub(super) struct Paths(Vec<Option<(IpAddr, Flights)>>);

impl Paths {
    /// Adds the flights of a connection that has ended, and gives the sum for its peer.
    pub(super) fn add(&mut self, peer: IpAddr, flights: Flights) -> Flights {
        self.0.resize(ADDRESSES, None);
        let entry = &mut self.0[FxBuildHasher.hash_one(peer) as usize % ADDRESSES];
        let mut sum = match *entry {
            Some((address, sum)) if address == peer => sum,
            _ => Flights::default(),
        };
        if sum.late + sum.without_notice > MAX_FLIGHTS {
            sum.late /= 2;
            sum.without_notice /= 2;
        }
        sum.late += flights.late;
        sum.without_notice += flights.without_notice;
        *entry = Some((peer, sum));
        sum
    }
}
