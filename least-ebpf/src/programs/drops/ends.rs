//! Looks for a dropped packet's sender and receiver among what is watched.
//!
//! Connections, attempts and listeners are all filed under their own namespace. A packet that is
//! dropped in another one, such as a pod's on its node, has only its addresses to say which that is.
//! So user space lists the addresses of each watched namespace in `HOMES`.

use bytemuck::Zeroable;
use least_ebpf::config::Home;
use least_ebpf::inflow::tcp_flag;
use least_ebpf::record::Tuple;

use super::freed::{Freed, mirrored};
use crate::flow::flows;
use crate::kernel::{Net, Ptr, Sock};
use crate::maps::{HOMES, LAYOUT};
use crate::slot::Slot;
use crate::socket::{Socket, stage};
use crate::{attempt, listener, select};

/// The `id` of an attempt or a listener, whose records have their addresses instead.
const UNCONNECTED: u64 = 1;

/// A watched end of the packet.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub(super) struct End {
    /// The connection; 0 if this end is not watched.
    pub(super) id: u64,
    pub(super) sock: u64,
    /// The packet was dropped on its way out of this end's namespace, or on its way in.
    pub(super) is_here: bool,
}

/// A quick test that most other traffic fails.
#[inline(always)]
pub(super) fn may_be_watched(freed: &Freed) -> bool {
    let has_flows = |key| Slot::of(key).is_some_and(|slot| slot.flows != 0);
    freed.owning_sock | freed.receiving_sock != 0
        || freed.is_handshake()
        || freed.is_translated != 0
        || has_flows(&freed.sender)
        || has_flows(&freed.receiver)
}

impl End {
    #[inline(never)]
    pub(super) fn find_sender(&mut self, freed: &mut Freed) -> bool {
        let has_just_left = freed.has_arrived == 0;
        let mut key = freed.sender;
        if freed.is_handshake() {
            let is_client = freed.tcp_flags & tcp_flag::ACK == 0;
            key.netns = freed.netns;
            if !has_just_left {
                key.netns = home(&key, freed.netns);
            }
            return self.find_unconnected(&key, is_client, freed);
        }
        // The socket leads to its connection even where its own namespace has changed the addresses.
        if has_just_left
            && let Some(socket) = open_socket(freed.owning_sock)
            && socket.key.netns == freed.netns
        {
            self.id = socket.id;
            self.is_here = true;
            return true;
        }
        let is_found = self.find_flow(&mut key, freed, &LAYOUT.snd_nxt);
        self.is_here = has_just_left && key.netns == freed.netns;
        is_found
    }

    #[inline(never)]
    pub(super) fn find_receiver(&mut self, freed: &mut Freed) -> bool {
        let mut key = freed.receiver;
        if freed.is_handshake() {
            let is_client = freed.tcp_flags & tcp_flag::ACK != 0;
            key.netns = home(&key, freed.netns);
            return self.find_unconnected(&key, is_client, freed);
        }
        let sock = match freed.receiving_sock {
            0 => freed.owning_sock,
            sock => sock,
        };
        // Across veth, a packet still points to the socket that sent it.
        if let Some(socket) = open_socket(sock)
            && socket.ports == [key.local_port, key.remote_port]
            && freed.has_arrived != 0
        {
            self.id = socket.id;
            self.sock = sock;
            self.is_here = true;
            return true;
        }
        let mut is_found = self.find_flow(&mut key, freed, &LAYOUT.rcv_nxt);
        if !is_found && freed.is_translated != 0 {
            // A receiver in the translating namespace is filed under the addresses on the wire.
            key = mirrored(&freed.sender);
            is_found = self.find_flow(&mut key, freed, &LAYOUT.rcv_nxt);
        }
        self.is_here = freed.has_arrived != 0 && (key.netns == freed.netns || freed.netns == 0);
        is_found
    }

    /// Looks for the connection with these addresses, and gives `key` its namespace. `next` is the
    /// field of its socket that the packet's sequence number must lie near.
    #[inline(never)]
    fn find_flow(&mut self, key: &mut Tuple, freed: &Freed, next: &'static u32) -> bool {
        /// No window is in use that is larger. Unrelated namespaces can have the same addresses.
        const NEAR: u32 = 64 << 20;
        let Some(slot) = Slot::of(key).filter(|slot| slot.flows != 0) else {
            return false;
        };
        // The slot's guess serves for a namespace that is new, and for an address that NAT lends.
        key.netns = match home(key, freed.netns) {
            0 => slot.netns,
            netns => netns,
        };
        let Some(flow) = flows().get(key) else {
            return false;
        };
        let distance = freed.seq.wrapping_sub(flow.sock().u32(next));
        if key.netns != freed.netns && distance.wrapping_add(NEAR) > 2 * NEAR {
            return false;
        }
        self.id = flow.id;
        self.sock = flow.sock().address();
        true
    }

    /// Looks for the attempt, if `is_client`, or else the listener that a SYN or a SYN-ACK is of.
    #[inline(never)]
    fn find_unconnected(&mut self, key: &Tuple, is_client: bool, freed: &Freed) -> bool {
        // No sequence number can confirm these addresses, so another namespace must be one that
        // packets pass through.
        let is_on_the_way = || Net(Ptr(freed.net as *mut _)).forwards();
        if key.netns == 0 || key.netns != freed.netns && !is_on_the_way() {
            return false;
        }
        let is_watched = if is_client {
            attempt::is_recent(key)
        } else {
            listener::owner_at(key).is_some()
        };
        if is_watched && select::tuple(key) {
            self.id = UNCONNECTED;
        }
        is_watched
    }
}

#[inline(always)]
fn open_socket(address: u64) -> Option<&'static mut Socket> {
    if address == 0 {
        return None;
    }
    Socket::of(Sock(Ptr(address as *mut _))).filter(|socket| socket.stage == stage::OPEN)
}

/// The watched namespace that has the key's local address, by preference `here`; or 0.
#[inline(never)]
fn home(key: &Tuple, here: u32) -> u32 {
    let mut home = Home {
        address: key.local,
        netns: here,
    };
    if HOMES.get_ptr(&home).is_none() {
        home.netns = Home::ANYWHERE;
    }
    // SAFETY: the value is copied at once.
    unsafe { HOMES.get(&home) }.copied().unwrap_or(0)
}
