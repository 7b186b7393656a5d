//! The state that the programs share with each other and with user space.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{
    BPF_F_NO_PREALLOC, BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP,
};
use aya_ebpf::btf_maps::{self, ArrayOfMaps};
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use bytemuck::Zeroable;
use least_ebpf::config::{Config, counter, table};
use least_ebpf::layout::Layout;
use least_ebpf::record::{Snapshot, Tuple};

use crate::atomic;
use crate::closed::Closed;
use crate::flow::Flow;
use crate::socket::Socket;
use crate::table::Table;

// SAFETY: both types are `Zeroable`.
#[unsafe(no_mangle)]
pub(crate) static CONFIG: Config = unsafe { core::mem::zeroed() };
// SAFETY: as above.
#[unsafe(no_mangle)]
pub(crate) static LAYOUT: Layout = unsafe { core::mem::zeroed() };

/// Reads a value that the loader fills in, and that the compiler must not take for zero.
#[inline(always)]
pub(crate) fn loaded<T: Copy>(value: &'static T) -> T {
    // SAFETY: a reference is valid and aligned.
    unsafe { core::ptr::read_volatile(value) }
}

// User space sets the size of each map that is given 1 here.

#[map]
static RING: RingBuf = RingBuf::with_byte_size(1, 0);

/// The ids of the selected cgroups.
#[map]
pub(crate) static CGROUPS: HashMap<u64, u8> = HashMap::with_max_entries(4096, BPF_F_NO_PREALLOC);

/// A table's maps. Their keys and values are given as words, since only the sizes matter.
type Maps<const KEY: usize, const VALUE: usize> =
    ArrayOfMaps<btf_maps::HashMap<[u64; KEY], [u64; VALUE], 1, { BPF_F_NO_PREALLOC as usize }>, 2>;
const TUPLE: usize = size_of::<Tuple>() / 8;
const FLOW: usize = table::FLOW_SIZE / 8;
const CLOSED: usize = table::CLOSED_SIZE / 8;
const _: () = {
    assert!(size_of::<Socket>() == table::SOCKET_SIZE);
    assert!(size_of::<Flow>() == table::FLOW_SIZE);
    assert!(size_of::<Closed>() == table::CLOSED_SIZE);
};

#[btf_map]
static SOCKETS: Maps<1, { table::SOCKET_SIZE / 8 }> = ArrayOfMaps::new();
#[btf_map]
static FLOWS: Maps<TUPLE, FLOW> = ArrayOfMaps::new();
#[btf_map]
static LINGERING: ArrayOfMaps<btf_maps::LruHashMap<[u64; TUPLE], [u64; CLOSED], 1>, 2> =
    ArrayOfMaps::new();

/// The selected sockets, by their address. Socket storage would not serve: 5.10 has none for these
/// programs, and recent verifiers keep them from reaching it through a file or an MPTCP subflow.
#[inline(always)]
pub(crate) fn sockets() -> Table<u64, Socket> {
    // SAFETY: the kernel holds each map to the sizes of the definition.
    unsafe { Table::new(&SOCKETS) }
}

/// The watched connections, by the addresses that their packets bear on arrival.
#[inline(always)]
pub(crate) fn flows() -> Table<Tuple, Flow> {
    // SAFETY: as above.
    unsafe { Table::new(&FLOWS) }
}

/// Connections that closed while a duplicate or a late packet could still come.
#[inline(always)]
pub(crate) fn lingering() -> Table<Tuple, Closed> {
    // SAFETY: as above.
    unsafe { Table::new(&LINGERING) }
}

/// Last snapshots that did not fit in the ring, by connection.
#[map]
pub(crate) static SPILLED: HashMap<u64, Snapshot> =
    HashMap::with_max_entries(16_384, BPF_F_NO_PREALLOC);

/// The selected processes, by their pid in the first pid namespace.
#[map]
pub(crate) static TARGETS: HashMap<u32, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The pids that the user gave, until the task iterator has moved them to `TARGETS`.
#[map]
pub(crate) static SEEDS: HashMap<u32, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The network namespaces that user space has dealt with.
#[map]
pub(crate) static HOOKED: HashMap<u32, u32> = HashMap::with_max_entries(4096, BPF_F_NO_PREALLOC);

#[map]
static COUNTERS: Array<u64> = Array::with_max_entries(counter::COUNT, 0);

/// Adds one to a [`counter`].
#[inline(always)]
pub(crate) fn count(index: u32) {
    if let Some(value) = COUNTERS.get_ptr_mut(index) {
        // SAFETY: array values are 8-byte aligned and outlive the program.
        atomic::add(unsafe { &mut *value }, 1);
    }
}

/// What a record means to the reader.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// What a peer can cause at will, or later records mostly repeat. It leaves the last quarter of
    /// the ring to the others.
    Low,
    Normal,
    /// The reader must act on it at once.
    Urgent,
}

/// Puts a record on the ring, and tells whether it fitted.
///
/// The reader comes by on a timer. Waking it costs more than a record does, so that is kept for
/// urgent records and a ring that is filling.
#[inline(always)]
pub(crate) fn report<T>(record: &T, priority: Priority) -> bool {
    let (used, size) = (
        RING.query(BPF_RB_AVAIL_DATA.into()),
        loaded(&CONFIG.ring_size),
    );
    let wake = if priority == Priority::Urgent || used > size / 8 {
        BPF_RB_FORCE_WAKEUP
    } else {
        BPF_RB_NO_WAKEUP
    };
    let has_room = priority != Priority::Low || used < size - size / 4;
    let fitted = has_room && RING.output::<T>(record, wake.into()).is_ok();
    if !fitted {
        count(counter::DROPPED);
    }
    fitted
}

/// Clears by words. The compiler would call a `memset` that goes byte by byte.
#[inline(always)]
pub(crate) fn clear<T: Zeroable>(place: &mut MaybeUninit<T>) -> &mut T {
    const { assert!(align_of::<T>() == 8) };
    for word in 0..size_of::<T>() / 8 {
        // SAFETY: the word lies within `place`, and is aligned.
        unsafe { place.as_mut_ptr().cast::<u64>().add(word).write_volatile(0) };
    }
    // SAFETY: a size is a multiple of the alignment, so all is zero, which is a valid `T`.
    unsafe { place.assume_init_mut() }
}

/// Makes the verifier forget what it knows of a value, by copying that onto itself. The ways that
/// led here then look alike, and what follows is verified once and not once for each.
#[inline(always)]
pub(crate) fn blur<T>(value: &mut T) {
    let place = core::ptr::from_mut(value).cast();
    // SAFETY: the bytes stay as they are.
    unsafe { bpf_probe_read_kernel(place, size_of::<T>() as u32, place) };
}
