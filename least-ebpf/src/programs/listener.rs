//! Leads from an accepted socket to its listener.
//!
//! A passive open runs in softirq, where the current task means nothing. So the listener's owner is
//! presumed to own the new socket, until some process is seen to hold that socket.

use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use least_ebpf::record::{Owner, Tuple, flag};

use crate::kernel::{Ptr, Sock, Tcp, mapped, state};
use crate::maps::{LAYOUT, loaded};
use crate::socket::Socket;
use crate::verifier::zeroed;

/// The owners of the selected listeners, by namespace, address and port. The address of one that
/// listens on all is zero.
#[map]
static LISTENERS: LruHashMap<Tuple, Owner> = LruHashMap::with_max_entries(2048, 0);

/// Enters a listener with this owner, or with none removes it. Tells whether that worked.
#[inline(never)]
pub(crate) fn enter(listener: Tcp, owner: Option<&Owner>) -> bool {
    zeroed!(let key: Tuple);
    listener.read_tuple(key);
    key.remote = [0; 4];
    key.remote_port = 0;
    let [first, second, third, last] = key.local;
    if first | second | last == 0 && third == mapped(0)[2] {
        key.local = [0; 4];
    }
    match owner {
        Some(owner) => LISTENERS.insert(&*key, owner, 0).is_ok(),
        None => LISTENERS.remove(&*key).is_ok(),
    }
}

/// The owner of the selected listener that a connection with these addresses comes from.
#[inline(always)]
pub(crate) fn owner_at(addresses: &Tuple) -> Option<&'static Owner> {
    let mut key = Tuple {
        remote: [0; 4],
        remote_port: 0,
        ..*addresses
    };
    if LISTENERS.get_ptr(&key).is_none() {
        key.local = [0; 4];
    }
    // SAFETY: a map value stays valid while the program runs.
    unsafe { LISTENERS.get(&key) }
}

/// Selects a socket that has just been made, if its listener is selected.
///
/// The socket is still a plain copy of the listener (`sk_clone_lock`). An empty list points to
/// itself, so until `tcp_create_openreq_child` has run, its `tsq_node` points into the listener.
#[inline(always)]
pub(crate) fn inherit(tcp: Tcp) {
    let list: u64 = tcp.0.get(&LAYOUT.tsq_next);
    let address = list.wrapping_sub(u64::from(loaded(&LAYOUT.tsq_next) / 8));
    let listening = Sock(Ptr(address as *mut _));
    let listener = Socket::of(listening);
    if let Some(socket) = Socket::begin(tcp.sock(), listener.is_some())
        && let Some(listener) = listener
    {
        socket.owner = listener.owner;
        socket.shared = listener.shared;
        // A queue overflows only after connections such as this one have filled it.
        if listening.is_crowded() {
            listener.flags |= flag::QUEUE_CROWDED;
        }
    }
}

/// Selects a connection that was waiting to be accepted before its listener was selected.
#[inline(never)]
pub(crate) fn queued(tcp: Tcp) -> Option<&'static mut Socket> {
    let sock = tcp.sock();
    if !sock.file_sock().0.is_null()
        || !matches!(sock.state(), state::ESTABLISHED | state::CLOSE_WAIT)
    {
        return None;
    }
    zeroed!(let addresses: Tuple);
    tcp.read_tuple(addresses);
    let owner = owner_at(addresses)?;
    let socket = Socket::create(sock)?;
    socket.owner = *owner;
    // Another process may listen on the same port.
    socket.shared = 1;
    Some(socket)
}
