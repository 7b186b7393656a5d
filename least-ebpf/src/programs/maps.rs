//! The state that the programs share with each other and with user space.

use aya_ebpf::bindings::{
    BPF_F_NO_PREALLOC, BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, LruHashMap, RingBuf};
use least_ebpf::config::{Config, MAX_LINGERING, counter};
use least_ebpf::layout::Layout;
use least_ebpf::record::{Snapshot, Tuple};

use crate::atomic;
use crate::flow::{BUCKETS, Bucket, Flow};
use crate::socket::Socket;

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

/// The selected sockets, by their address. Socket storage would not serve, since recent verifiers
/// keep a program from reaching it through a file or an MPTCP subflow.
#[map]
pub(crate) static SOCKETS: HashMap<u64, Socket> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The watched connections, by the addresses that their ACKs bear on arrival.
#[map]
pub(crate) static FLOWS: HashMap<Tuple, Flow> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// Connections that closed while a duplicate could still be reported.
#[map]
pub(crate) static LINGERING: LruHashMap<Tuple, Flow> =
    LruHashMap::with_max_entries(MAX_LINGERING, 0);

/// Tells the TC program at a glance that a packet's flow needs no look.
#[map]
pub(crate) static ATTENTION: Array<Bucket> = Array::with_max_entries(BUCKETS, 0);

/// Last snapshots that did not fit in the ring, by connection.
#[map]
pub(crate) static SPILLED: HashMap<u64, Snapshot> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The selected processes, by their pid in the first pid namespace.
#[map]
pub(crate) static TARGETS: HashMap<u32, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The pids that the user gave, until the task iterator has moved them to `TARGETS`.
#[map]
pub(crate) static SEEDS: HashMap<u32, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The network namespaces that user space has dealt with.
#[map]
pub(crate) static HOOKED: HashMap<u32, u32> = HashMap::with_max_entries(16384, BPF_F_NO_PREALLOC);

#[map]
static COUNTERS: Array<u64> = Array::with_max_entries(counter::COUNT, 0);

/// Adds one to a [`counter`] and gives its new value.
#[inline(always)]
pub(crate) fn count(index: u32) -> u64 {
    COUNTERS.get_ptr_mut(index).map_or(0, |value| {
        // SAFETY: array values are 8-byte aligned and outlive the program.
        atomic::fetch_add(unsafe { &mut *value }, 1) + 1
    })
}

/// What a record means to the reader.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// An ACK. Later ones repeat most of what it says, so it leaves the last quarter of the ring
    /// to the records that nothing makes up for.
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
