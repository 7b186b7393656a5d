//! Keeps, for each remote address, what all the connections to it have shown.

use std::hash::BuildHasher;
use std::net::IpAddr;

use rustc_hash::FxBuildHasher;

use crate::estimator::Peer;

/// The table's size. Addresses that hash alike displace each other.
const ADDRESSES: usize = 256;

#[derive(Default)]
pub(super) struct Peers(Vec<Option<(IpAddr, Peer)>>);

impl Peers {
    pub(super) fn at(&mut self, address: IpAddr) -> &mut Peer {
        self.0.resize(ADDRESSES, None);
        let entry = &mut self.0[FxBuildHasher.hash_one(address) as usize % ADDRESSES];
        entry.take_if(|(other, _)| *other != address);
        &mut entry.get_or_insert((address, Peer::default())).1
    }
}
