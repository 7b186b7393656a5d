//! Remembers to which peers the selected processes have lately tried to connect.
//!
//! A dropped SYN or SYN-ACK cannot be tied to its socket: `connect` changes the socket's state before
//! it has chosen the local port. So the packet counts if its peer and its namespace are an attempt's.

use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use least_ebpf::record::Tuple;

use crate::kernel::{Tcp, tick, whole_ticks};
use crate::verifier::zeroed;

/// Linux gives up on a SYN after about this many microseconds.
const LONGEST_ATTEMPT: u32 = 130_000_000;

/// The tick of the last attempt, by its addresses without the local end.
#[map]
static ATTEMPTS: LruHashMap<Tuple, u32> = LruHashMap::with_max_entries(2048, 0);

#[inline(never)]
pub(crate) fn note(tcp: Tcp) -> bool {
    zeroed!(let key: Tuple);
    tcp.read_tuple(key);
    key.local = [0; 4];
    key.local_port = 0;
    let Some(last) = ATTEMPTS.get_ptr_mut(&*key) else {
        return ATTEMPTS.insert(&*key, &tick(), 0).is_ok();
    };
    // SAFETY: a map value stays valid while the program runs.
    unsafe { *last = tick() };
    true
}

#[inline(always)]
pub(crate) fn is_recent(addresses: &Tuple) -> bool {
    let key = Tuple {
        local: [0; 4],
        local_port: 0,
        ..*addresses
    };
    // SAFETY: the value is copied at once.
    let last = unsafe { ATTEMPTS.get(&key) }.copied();
    last.is_some_and(|last| tick().wrapping_sub(last) < whole_ticks(LONGEST_ATTEMPT))
}
