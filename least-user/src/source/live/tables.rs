//! Makes the maps of the kernel's tables: small ones at the start, and large ones once a host needs
//! them. The large ones take 16 MB at the default limit, however few entries they hold.

use std::panic::resume_unwind;
use std::{io, thread};

use anyhow::{Result, anyhow};
use aya::maps::{ArrayOfMaps, Map, MapData};
use aya_obj::generated::BPF_F_NO_PREALLOC;
use aya_obj::generated::bpf_map_type::{BPF_MAP_TYPE_HASH, BPF_MAP_TYPE_LRU_HASH};
use least_ebpf::config::table::{CLOSED_SIZE, FLOW_SIZE, LARGE, SMALL, SOCKET_SIZE};
use least_ebpf::record::Tuple;

/// The size of the small maps of sockets and of flows.
const FIRST_ROOM: u32 = 16_384;
/// Room for listeners, handshakes and MPTCP parents, beside the connections.
const OTHER_SOCKETS: u32 = 65_536;
/// The sizes of the small and the large map of closed connections that await late packets.
const LINGERING: [u32; 2] = [8192, 32_768];

/// An array of two hash maps, as the programs' `table.rs` describes it.
struct Table {
    name: &'static str,
    array: ArrayOfMaps<MapData, MapData>,
    /// The small map's definition and the large one's, absent where no room is needed.
    definitions: [Option<aya_obj::Map>; 2],
}

pub(super) struct Tables {
    tables: [Table; 3],
    /// The maps, held so that `/proc` and bpftool show them as this process's.
    maps: Vec<MapData>,
    /// [`SMALL`] or [`LARGE`], whichever was added last.
    size: Option<u32>,
}

impl Tables {
    /// `take` gives a map of the eBPF object by its name.
    pub(super) fn new(mut take: impl FnMut(&str) -> Result<Map>, connections: u32) -> Result<Self> {
        const HASH: (u32, u32) = (BPF_MAP_TYPE_HASH as u32, BPF_F_NO_PREALLOC);
        const LRU: (u32, u32) = (BPF_MAP_TYPE_LRU_HASH as u32, 0);
        const TUPLE: usize = size_of::<Tuple>();
        let mut table = |name, (kind, flags), key: usize, value: usize, rooms: [u32; 2]| {
            let define =
                |room| aya_obj::Map::new_from_params(kind, key as u32, value as u32, room, flags);
            anyhow::Ok(Table {
                name,
                array: take(name)?.try_into()?,
                definitions: rooms.map(|room| (room > 0).then(|| define(room))),
            })
        };
        let rest = connections.saturating_sub(FIRST_ROOM);
        let sockets = [FIRST_ROOM, rest + OTHER_SOCKETS];
        Ok(Self {
            tables: [
                table("SOCKETS", HASH, size_of::<u64>(), SOCKET_SIZE, sockets)?,
                table("FLOWS", HASH, TUPLE, FLOW_SIZE, [connections - rest, rest])?,
                table("LINGERING", LRU, TUPLE, CLOSED_SIZE, LINGERING)?,
            ],
            maps: Vec::new(),
            size: None,
        })
    }

    /// Adds the small maps, or if those are there, the large ones. Each addition waits for an RCU
    /// grace period, and so has a thread of its own.
    pub(super) fn add_maps(&mut self) -> Result<()> {
        let index = *self.size.insert(self.size.map_or(SMALL, |_| LARGE));
        thread::scope(|scope| {
            let threads = self.tables.iter_mut().filter_map(|table| {
                let definition = table.definitions[index as usize].take()?;
                Some(scope.spawn(move || {
                    let map = MapData::create(definition, table.name, None)
                        .map_err(|error| refused(&error.into()))?;
                    table.array.set(index, &map, 0)?;
                    anyhow::Ok(map)
                }))
            });
            for thread in threads.collect::<Vec<_>>() {
                let map = thread.join().unwrap_or_else(|panic| resume_unwind(panic))?;
                self.maps.push(map);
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
    let (_, rest) = counts.split_once(" alloc ")?;
    rest.split_whitespace().next()?.parse().ok()
}

/// Explains a failure to make the maps.
pub(super) fn refused(error: &anyhow::Error) -> anyhow::Error {
    let mut causes = error.chain();
    let cause = causes.find_map(|cause| cause.downcast_ref::<io::Error>());
    log::debug!("{error:?}");
    match cause.and_then(io::Error::raw_os_error) {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => anyhow!(
            "the kernel does not let this process use eBPF; run it with sudo on the host, \
             or in a privileged container without a user namespace; before 5.11, also `ulimit -l unlimited`"
        ),
        Some(libc::ENOMEM | libc::E2BIG) => {
            anyhow!("no memory for the eBPF maps; lower --ring-size or --max-connections")
        }
        _ => anyhow!("cannot load the eBPF object ({error}); use a kernel from 5.10 on"),
    }
}
