//! The globals and maps by which the programs talk to user space. The tables of connections are
//! declared beside their entries.

use aya_ebpf::bindings::{
    BPF_F_NO_PREALLOC, BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use least_ebpf::config::{Config, Home, counter};
use least_ebpf::layout::Layout;
use least_ebpf::record::Snapshot;

use crate::atomic;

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

/// The network namespaces that user space has attached to, or failed to enter.
#[map]
pub(crate) static HOOKED: HashMap<u32, u32> = HashMap::with_max_entries(4096, BPF_F_NO_PREALLOC);

/// The watched namespace that has each address.
#[map]
pub(crate) static HOMES: HashMap<Home, u32> = HashMap::with_max_entries(8192, BPF_F_NO_PREALLOC);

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

/// How a record competes for the ring, and whether it wakes the reader.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// A record that any stranger can cause at will. It may use only the first quarter of the ring.
    Lowest,
    /// A record that a peer can cause at will. It may not use the last quarter of the ring.
    Low,
    Normal,
    /// The reader must act on it at once.
    Urgent,
}

/// Puts a record on the ring, and tells whether it fitted.
///
/// The reader polls on a timer. Waking it costs more than a record does, so it is woken only for an
/// urgent record, or when an eighth of the ring is used.
#[inline(always)]
pub(crate) fn submit<T>(record: &T, priority: Priority) -> bool {
    let used = RING.query(BPF_RB_AVAIL_DATA.into());
    let size = loaded(&CONFIG.ring_size);
    let wake = if priority == Priority::Urgent || used > size / 8 {
        BPF_RB_FORCE_WAKEUP
    } else {
        BPF_RB_NO_WAKEUP
    };
    let has_room = match priority {
        Priority::Lowest => used < size / 4,
        Priority::Low => used < size - size / 4,
        Priority::Normal | Priority::Urgent => true,
    };
    let fitted = has_room && RING.output::<T>(record, wake.into()).is_ok();
    if !fitted {
        count(counter::DROPPED);
    }
    fitted
}
