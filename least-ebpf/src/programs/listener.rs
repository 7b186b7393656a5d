//! Leads from an accepted socket to its listener.
//!
//! A passive open runs in softirq, where the current task means nothing. So the listener's owner is
//! presumed to own the new socket, until some process is seen to hold that socket.

use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use least_ebpf::record::Owner;

use crate::kernel::{Ptr, Sock, Tcp, state};
use crate::maps::{LAYOUT, loaded};
use crate::socket::Socket;

/// The owners of selected listeners by namespace and port, for sockets older than the watch.
#[map]
static LISTENERS: LruHashMap<u64, Owner> = LruHashMap::with_max_entries(2048, 0);

#[inline(always)]
fn port_key(tcp: Tcp) -> u64 {
    u64::from(tcp.netns()) << 16 | u64::from(tcp.ports()[0])
}

/// Takes note of a listener that a sweep has found.
#[inline(always)]
pub(crate) fn remember(listener: Tcp, owner: &Owner) {
    let _ = LISTENERS.insert(port_key(listener), owner, 0);
}

/// Selects a socket that has just been made, if its listener is selected.
///
/// The socket is still a plain copy of the listener (`sk_clone_lock`). An empty list points to
/// itself, so until `tcp_create_openreq_child` has run, its `tsq_node` points into the listener.
#[inline(always)]
pub(crate) fn inherit(tcp: Tcp) {
    let list: u64 = tcp.0.get(&LAYOUT.tsq_next);
    let address = list.wrapping_sub(u64::from(loaded(&LAYOUT.tsq_next) / 8));
    let listener = Socket::of(Sock(Ptr(address as *mut _)));
    if let Some(socket) = Socket::begin(tcp.sock(), listener.is_some())
        && let Some(listener) = listener
    {
        socket.owner = listener.owner;
        socket.shared = listener.shared;
    }
}

/// Selects a connection that was waiting to be accepted before its listener was selected.
#[inline(always)]
pub(crate) fn queued(tcp: Tcp) -> Option<&'static mut Socket> {
    let sock = tcp.sock();
    if !sock.file_sock().0.is_null()
        || !matches!(sock.state(), state::ESTABLISHED | state::CLOSE_WAIT)
    {
        return None;
    }
    // SAFETY: a map value stays valid while the program runs.
    let owner = unsafe { LISTENERS.get(port_key(tcp)) }?;
    let socket = Socket::create(sock)?;
    socket.owner = *owner;
    // Another process may listen on the same port.
    socket.shared = 1;
    Some(socket)
}
