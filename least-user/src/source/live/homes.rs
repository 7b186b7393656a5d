//! Tells the programs which watched namespace has which address, so that they can tie a packet that
//! is dropped in another namespace to its connection.

use std::net::Ipv6Addr;

use aya::maps::{HashMap, MapData};
use least_ebpf::config::Home;
use nix::ifaddrs::getifaddrs;
use rustc_hash::FxHashMap;

type Key = [u8; size_of::<Home>()];

/// The addresses of the calling thread's namespace, with IPv4 ones mapped; none if they cannot be read.
pub(super) fn own_addresses() -> Vec<Ipv6Addr> {
    let addresses = getifaddrs().into_iter().flatten();
    let addresses = addresses.filter_map(|interface| {
        let address = interface.address?;
        let v4 = address.as_sockaddr_in().map(|v4| v4.ip().to_ipv6_mapped());
        v4.or(address.as_sockaddr_in6().map(|v6| v6.ip()))
    });
    addresses.collect()
}

/// The `HOMES` map, and a copy of what it holds.
pub(super) struct Homes {
    map: HashMap<MapData, Key, u32>,
    written: FxHashMap<Key, u32>,
}

impl Homes {
    pub(super) fn new(map: HashMap<MapData, Key, u32>) -> Self {
        let written = FxHashMap::default();
        Self { map, written }
    }

    /// Makes the map hold these addresses, each with its namespace, and no others.
    pub(super) fn update(&mut self, addresses: impl Iterator<Item = (u32, Ipv6Addr)>) {
        let mut wanted = FxHashMap::default();
        for (inode, ip) in addresses {
            let address = bytemuck::cast(ip.octets());
            let key = |netns| bytemuck::cast(Home { address, netns });
            wanted.insert(key(inode), inode);
            if !ip.to_canonical().is_loopback() {
                wanted.insert(key(Home::ANYWHERE), inode);
            }
        }
        for (gone, _) in self.written.extract_if(|key, _| !wanted.contains_key(key)) {
            let _ = self.map.remove(&gone);
        }
        for (key, inode) in wanted {
            // If the map is full, the programs guess a connection's namespace by its ports.
            if self.written.get(&key) != Some(&inode) && self.map.insert(key, inode, 0).is_ok() {
                self.written.insert(key, inode);
            }
        }
    }
}
