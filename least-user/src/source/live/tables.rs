//! Makes the maps of the kernel's tables: small ones at the start, and large ones once a host needs
//! them. Those take 16 MB at the default limit, however few entries they hold.

use std::panic::resume_unwind;
use std::thread;

use anyhow::Result;
use aya::maps::{ArrayOfMaps, Map, MapData};
use aya_obj::generated::BPF_F_NO_PREALLOC;
use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_HASH, BPF_MAP_TYPE_LRU_HASH};
use least_ebpf::config::table::{CLOSED_SIZE, FLOW_SIZE, LARGE, SMALL, SOCKET_SIZE};
use least_ebpf::record::Tuple;

use super::programs::refused;

/// The room for sockets, and for flows, at the start.
const FIRST_ROOM: u32 = 16_384;
/// Room for listeners, handshakes and MPTCP parents, beside the connections.
const OTHER_SOCKETS: u32 = 65_536;
/// Room for connections that have closed while a late packet could still come: at first, and then.
const LINGERING: [u32; 2] = [8192, 32_768];

pub(super) struct Tables {
    /// Of the sockets, the flows and the lingering flows.
    arrays: [ArrayOfMaps<MapData, MapData>; 3],
    max_connections: u32,
    /// The maps, held so that `/proc` and bpftool show them as this process's.
    maps: Vec<MapData>,
    size: Option<u32>,
}

impl Tables {
    pub(super) fn new([sockets, flows, lingering]: [Map; 3], max_connections: u32) -> Result<Self> {
        let arrays = [
            sockets.try_into()?,
            flows.try_into()?,
            lingering.try_into()?,
        ];
        Ok(Self {
            arrays,
            max_connections,
            maps: Vec::new(),
            size: None,
        })
    }

    /// Adds the small maps, or if those are there, the large ones.
    pub(super) fn add_maps(&mut self) -> Result<()> {
        let index = *self.size.insert(self.size.map_or(SMALL, |_| LARGE));
        let flows = self.max_connections.min(FIRST_ROOM);
        let rest = self.max_connections - flows;
        let (hash, tuple) = ((BPF_MAP_TYPE_HASH, BPF_F_NO_PREALLOC), size_of::<Tuple>());
        let definitions = [
            (
                "SOCKETS",
                hash,
                size_of::<u64>(),
                SOCKET_SIZE,
                [FIRST_ROOM, rest + OTHER_SOCKETS],
            ),
            ("FLOWS", hash, tuple, FLOW_SIZE, [flows, rest]),
            (
                "LINGERING",
                (BPF_MAP_TYPE_LRU_HASH, 0),
                tuple,
                CLOSED_SIZE,
                LINGERING,
            ),
        ];
        thread::scope(|scope| {
            let tables = self
                .arrays
                .iter_mut()
                .zip(definitions)
                .filter(|(_, (.., room))| room[index as usize] > 0);
            let threads = tables.map(|(array, (name, (kind, flags), key, value, room))| {
                let definition = aya_obj::Map::new_from_params(
                    kind as u32,
                    key as u32,
                    value as u32,
                    room[index as usize],
                    flags,
                );
                scope.spawn(move || {
                    let map = MapData::create(definition, name, None)
                        .map_err(|error| refused(&error.into()))?;
                    array.set(index, &map, 0)?;
                    anyhow::Ok(map)
                })
            });
            for thread in threads.collect::<Vec<_>>() {
                self.maps
                    .push(thread.join().unwrap_or_else(|panic| resume_unwind(panic))?);
            }
            Ok(())
        })
    }

    /// Adds the large maps while the small ones still have room for a burst.
    pub(super) fn make_room(&mut self, lingering: usize) -> Result<()> {
        let is_crowded = || sockets_on_host().is_none_or(|sockets| sockets > FIRST_ROOM / 4);
        if self.size == Some(SMALL) && (lingering > self.max_lingering() / 8 || is_crowded()) {
            log::debug!("growing the tables");
            self.add_maps()?;
        }
        Ok(())
    }

    pub(super) fn max_lingering(&self) -> usize {
        LINGERING[self.size.unwrap_or(SMALL) as usize] as usize
    }
}

/// How many TCP sockets the host has, in all its namespaces.
fn sockets_on_host() -> Option<u32> {
    let counts = std::fs::read_to_string("/proc/net/sockstat").ok()?;
    counts
        .split_once(" alloc ")?
        .1
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}
