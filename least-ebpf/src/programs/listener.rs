//! Leads from an accepted socket to its listener.
//!
//! A passive open runs in softirq, where the current task means nothing. So the new socket is
//! presumed to be its listener's owner's, until a process is seen to hold it.

use aya_ebpf::bindings::bpf_map_type::BPF_MAP_TYPE_SK_STORAGE;
use aya_ebpf::bindings::{BPF_F_CLONE, BPF_F_NO_PREALLOC, BPF_SK_STORAGE_GET_F_CREATE};
use aya_ebpf::helpers::generated::bpf_sk_storage_get;
use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use least_ebpf::record::Owner;

use crate::kernel::{Ptr, Sock, state};
use crate::maps::LAYOUT;
use crate::socket::Socket;

/// The definition of a socket storage map, in libbpf's notation. aya's own cannot ask for
/// `BPF_F_CLONE`, by which the kernel copies a listener's value to each of its sockets.
#[repr(C)]
struct Storage {
    r#type: *const [i32; BPF_MAP_TYPE_SK_STORAGE as usize],
    map_flags: *const [i32; (BPF_F_NO_PREALLOC | BPF_F_CLONE) as usize],
    key: *const i32,
    value: *const u64,
}

// SAFETY: the pointers only carry types, and are never followed.
unsafe impl Sync for Storage {}

/// The address of the listener.
#[unsafe(link_section = ".maps")]
#[unsafe(no_mangle)]
static LINEAGE: Storage = Storage {
    r#type: core::ptr::null(),
    map_flags: core::ptr::null(),
    key: core::ptr::null(),
    value: core::ptr::null(),
};

/// The owners of selected listeners by namespace and port, for sockets older than `LINEAGE`.
#[map]
static LISTENERS: LruHashMap<u64, Owner> = LruHashMap::with_max_entries(4096, 0);

#[inline(always)]
fn lineage(sock: Sock, flags: u32) -> Option<&'static mut u64> {
    let map = (&raw const LINEAGE).cast_mut().cast();
    // SAFETY: the verifier checks that `sock` is a socket, and the value outlives the program.
    unsafe {
        bpf_sk_storage_get(map, sock.0.0, core::ptr::null_mut(), flags.into())
            .cast::<u64>()
            .as_mut()
    }
}

#[inline(always)]
fn port_key(sock: Sock) -> u64 {
    u64::from(sock.net().inode()) << 16 | u64::from(sock.0.get::<u16>(&LAYOUT.local_port))
}

/// Has the sockets that `listener` makes from now on point back to it.
#[inline(always)]
pub(crate) fn mark(listener: Sock) {
    if let Some(address) = lineage(listener, BPF_SK_STORAGE_GET_F_CREATE) {
        *address = listener.address();
    }
}

/// The same, for a listener that a sweep has found.
#[inline(always)]
pub(crate) fn adopt(listener: Sock, owner: &Owner) {
    mark(listener);
    let _ = LISTENERS.insert(port_key(listener), owner, 0);
}

/// Selects a socket that has just been made, if its listener is selected.
#[inline(always)]
pub(crate) fn inherit(sock: Sock) {
    if let Some(&mut address) = lineage(sock, 0)
        && let Some(listener) = Socket::of(Sock(Ptr(address as *mut _)))
        && let Some(socket) = Socket::create(sock)
    {
        (socket.owner, socket.shared) = (listener.owner, listener.shared);
    }
}

/// Selects a connection that was waiting to be accepted before its listener was selected.
#[inline(always)]
pub(crate) fn queued(sock: Sock) -> Option<&'static mut Socket> {
    if !sock.held_as().0.is_null()
        || !matches!(sock.state(), state::ESTABLISHED | state::CLOSE_WAIT)
    {
        return None;
    }
    // SAFETY: a map value stays valid while the program runs.
    let owner = unsafe { LISTENERS.get(port_key(sock)) }?;
    let socket = Socket::create(sock)?;
    // Another process may listen on the same port.
    (socket.owner, socket.shared) = (*owner, 1);
    Some(socket)
}
