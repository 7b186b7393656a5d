//! What is kept with each selected socket, and its opening and close.

use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::bpf_get_prandom_u32;
use aya_ebpf::macros::btf_map;
use bytemuck::Zeroable;
use least_ebpf::config::{counter, table::SOCKET_SIZE};
use least_ebpf::record::{Owner, Snapshot, Traced, Tuple, flag};

use crate::closed::Closed;
use crate::explain::{Why, explain};
use crate::flow::{Flow, flows};
use crate::kernel::{Sock, Task, Tcp, now, state};
use crate::maps::{LAYOUT, count};
use crate::select;
use crate::slot::Slot;
use crate::table::{Maps, Table};
use crate::verifier::{clear, flag_if, zeroed};

#[btf_map]
static SOCKETS: Maps<1, { SOCKET_SIZE / 8 }> = Maps::new();
const _: () = assert!(size_of::<Socket>() == SOCKET_SIZE);

/// The selected sockets, by their address. Socket storage would not serve: 5.10 has none for these
/// programs, and recent verifiers keep them from reaching it through a file or an MPTCP subflow.
#[inline(always)]
fn sockets() -> Table<u64, Socket> {
    // SAFETY: the kernel holds each map to the sizes of the definition.
    unsafe { Table::new(&SOCKETS) }
}

/// Values of [`Socket::stage`].
pub(crate) mod stage {
    /// Not connected, or not yet found by a sweep.
    pub(crate) const WAITING: u8 = 0;
    /// Being watched.
    pub(crate) const OPEN: u8 = 1;
    /// The table of flows was full; a later sweep tries again.
    pub(crate) const MISSED: u8 = 2;
}

/// Values of [`Socket::holder`].
pub(crate) mod holder {
    /// `owner` is unknown, or is the listener's.
    pub(crate) const PRESUMED: u8 = 0;
    /// `owner` was seen to hold this very socket.
    pub(crate) const SEEN: u8 = 1;
    /// The socket came from a shared listener, and only a process outside the selection holds it.
    pub(crate) const FOREIGN: u8 = 2;
}

/// Kept from `connect`, `listen` or the handshake until the socket closes.
#[repr(C)]
#[derive(Zeroable)]
pub(crate) struct Socket {
    pub(crate) owner: Owner,
    /// Its key among the flows.
    pub(crate) key: Tuple,
    /// The connection's id in records; 0 until the first record.
    pub(crate) id: u64,
    /// When `connect` was called; 0 if that was not seen.
    pub(crate) connected_at: u64,
    /// The socket's counters when the watch began. A listener's `sk_drops` is in `base_retrans`.
    pub(crate) base_excess_bytes: u64,
    pub(crate) base_segs_out: u32,
    pub(crate) base_segs_in: u32,
    pub(crate) base_retrans: u32,
    pub(crate) base_dsacks: u32,
    /// `total_retrans` when a retransmission was last traced.
    pub(crate) last_retrans: u32,
    pub(crate) traced: Traced,
    /// Bytes below `syn_data_end` that have so far only been sent on the SYN.
    pub(crate) syn_data_left: u32,
    pub(crate) syn_data_end: u32,
    /// Flags for every snapshot from now on.
    pub(crate) flags: u32,
    /// The socket's own ports, which NAT may make differ from those of `key`.
    pub(crate) ports: [u16; 2],
    pub(crate) handshake_us: u32,
    pub(crate) retries: u16,
    pub(crate) early_retransmits: u16,
    pub(crate) stage: u8,
    pub(crate) holder: u8,
    /// Whether a process outside the selection holds its listener too.
    pub(crate) shared: u8,
    /// Whether `key` has been checked against an outgoing packet.
    pub(crate) is_nat_checked: u8,
}

/// How a connection came to be watched.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Connected,
    Accepted,
    Found,
}

impl Origin {
    #[inline(always)]
    fn of(tcp: Tcp) -> Self {
        match tcp.state() {
            state::SYN_SENT => Self::Connected,
            state::SYN_RECV => Self::Accepted,
            _ => Self::Found,
        }
    }
}

impl Socket {
    /// The entry of a selected socket. Only its owner may be written without the socket's lock.
    #[inline(always)]
    pub(crate) fn of(sock: Sock) -> Option<&'static mut Socket> {
        sockets().get(&sock.address())
    }

    /// As [`Socket::of`], but removes an entry that an earlier socket at this address has left.
    #[inline(always)]
    pub(crate) fn current(tcp: Tcp) -> Option<&'static mut Socket> {
        let socket = Self::of(tcp.sock())?;
        if socket.stage == stage::OPEN && socket.ports != tcp.ports() {
            socket.remove_stale_flow();
            Self::forget(tcp.sock());
            return None;
        }
        Some(socket)
    }

    /// Selects the socket, if it is not selected yet.
    #[inline(always)]
    pub(crate) fn create(sock: Sock) -> Option<&'static mut Socket> {
        Self::of(sock).or_else(|| Self::insert(sock))
    }

    #[inline(always)]
    fn insert(sock: Sock) -> Option<&'static mut Socket> {
        // SAFETY: the type is `Zeroable`. A static takes no room on the stack of 512 bytes.
        static BLANK: Socket = unsafe { core::mem::zeroed() };
        if !sockets().insert(&sock.address(), &BLANK) {
            count(counter::MISSED);
        }
        Self::of(sock)
    }

    /// Gives a socket that is just being made a blank entry if it `is_selected`, and else none.
    ///
    /// The last socket at this address may have left its entry: from Linux 6.19 on, the kernel can
    /// skip both `least_state` and its backup at a close.
    #[inline(always)]
    pub(crate) fn begin(sock: Sock, is_selected: bool) -> Option<&'static mut Socket> {
        let Some(old) = Self::of(sock) else {
            return is_selected.then(|| Self::insert(sock)).flatten();
        };
        old.remove_stale_flow();
        if !is_selected {
            Self::forget(sock);
            return None;
        }
        // SAFETY: the entry is valid, and `clear` leaves it so.
        Some(clear(unsafe {
            &mut *core::ptr::from_mut(old).cast::<MaybeUninit<Socket>>()
        }))
    }

    /// Ends the flow of a socket whose close was missed.
    #[inline(never)]
    pub(crate) fn remove_stale_flow(&mut self) -> bool {
        let Some(flow) = (self.stage == stage::OPEN).then(|| self.flow()).flatten() else {
            return false;
        };
        flow.remove(&self.key);
        explain(Why::Stale, self.ports);
        true
    }

    #[inline(always)]
    pub(crate) fn forget(sock: Sock) {
        sockets().remove(&sock.address());
    }

    /// The entry of a socket whose holder the selection includes, made if it has none yet.
    #[inline(always)]
    pub(crate) fn selected(tcp: Tcp) -> Option<&'static mut Socket> {
        let sock = tcp.sock();
        if let Some(socket) = Self::current(tcp) {
            return Some(socket);
        }
        // No process holds an MPTCP subflow, but it shares its parent's `struct socket`.
        let parent = Self::of(sock.file_sock());
        if parent.is_none() && (select::by_process() || !select::netns(tcp.netns())) {
            return None;
        }
        let socket = Self::insert(sock)?;
        if let Some(parent) = parent {
            socket.owner = parent.owner;
            socket.holder = parent.holder;
            socket.shared = parent.shared;
        }
        Some(socket)
    }

    /// Takes note that `task` holds the socket.
    #[inline(always)]
    pub(crate) fn note_holder(&mut self, task: Task, selected: bool) {
        if self.holder == holder::SEEN {
            return;
        }
        if selected {
            task.read_owner(&mut self.owner);
            self.holder = holder::SEEN;
        } else if self.shared != 0 {
            self.holder = holder::FOREIGN;
        }
    }

    /// Its flow, unless another socket with the same addresses has taken that.
    #[inline(always)]
    pub(crate) fn flow(&self) -> Option<&'static mut Flow> {
        flows().get(&self.key).filter(|flow| flow.id == self.id)
    }

    /// See [`Flow::share_slot`]. Tells whether it has a flow.
    #[inline(never)]
    pub(crate) fn share_slot(&self) -> bool {
        let Some(flow) = self.flow() else {
            return false;
        };
        if let Some(slot) = Slot::of(&self.key) {
            flow.share_slot(slot);
        }
        true
    }

    /// Gives the connection its id. A shared counter would need an atomic fetch, so the id is made of
    /// the clock and a random number, which together will not repeat among open sockets.
    #[inline(always)]
    pub(crate) fn assign_id(&mut self, time: u64) {
        if self.id == 0 {
            // SAFETY: the helper takes no argument.
            self.id = time << 32 | u64::from(unsafe { bpf_get_prandom_u32() }) | 1;
        }
    }

    /// Starts to watch the connection, and tells whether it did. If the selection leaves it out,
    /// this entry is gone afterwards.
    #[inline(never)]
    pub(crate) fn open(&mut self, tcp: Tcp) -> bool {
        tcp.read_tuple(&mut self.key);
        self.ports = tcp.ports();
        if !select::tuple(&self.key) {
            explain(Why::Filtered, self.ports);
            Self::forget(tcp.sock());
            return false;
        }
        let time = now();
        self.assign_id(time);
        zeroed!(let flow: Flow);
        let Some(slot) = Slot::of(&self.key) else {
            return false;
        };
        flow.is_partial = (Origin::of(tcp) == Origin::Found).into();
        flow.begin(self.id, tcp, slot);
        // Two VRFs can hold the same addresses, and then nothing tells their packets apart.
        if let Some(other) = flows().get(&self.key) {
            other.remove(&self.key);
            flow.is_ambiguous = 1;
        }
        if !flow.insert(&self.key) {
            if core::mem::replace(&mut self.stage, stage::MISSED) != stage::MISSED {
                count(counter::MISSED);
                explain(Why::NoRoom, self.ports);
            }
            return false;
        }
        self.take_baseline(tcp, Origin::of(tcp), time);
        self.stage = stage::OPEN;
        true
    }

    #[inline(always)]
    fn take_baseline(&mut self, tcp: Tcp, origin: Origin, time: u64) {
        let found = origin == Origin::Found;
        let so_far = |field, from_zero: bool| if from_zero { 0 } else { tcp.u32(field) };
        self.base_excess_bytes = tcp.excess_bytes();
        // Fast Open: a client's data so far rode on the SYN, and a server's did not.
        self.base_segs_out = so_far(&LAYOUT.data_segs_out, origin == Origin::Accepted);
        self.base_segs_in = so_far(&LAYOUT.data_segs_in, !found);
        self.base_retrans = so_far(&LAYOUT.total_retrans, !found);
        self.base_dsacks = tcp.u32(&LAYOUT.dsack_dups);
        self.last_retrans = tcp.u32(&LAYOUT.total_retrans);
        self.traced.control = self.last_retrans.wrapping_sub(self.base_retrans);
        self.retries = self.traced.control as u16;
        self.handshake_us = self.age_us(time);
        self.syn_data_end = tcp.u32(&LAYOUT.snd_nxt);
        if origin == Origin::Connected {
            self.syn_data_left = self.syn_data_end.wrapping_sub(tcp.u32(&LAYOUT.snd_una));
        }
        self.flags = match origin {
            Origin::Connected => 0,
            Origin::Accepted => flag::ACCEPTED,
            Origin::Found => flag::PARTIAL,
        };
        self.flags |= flag_if(tcp.0.bits(&LAYOUT.tstamp_ok, 1), flag::TIMESTAMPS);
    }

    /// The time since `connect`; 0 if that was not seen.
    #[inline(always)]
    pub(crate) fn age_us(&self, time: u64) -> u32 {
        match self.connected_at {
            0 => 0,
            then => (time.saturating_sub(then) / 1000).clamp(1, u32::MAX.into()) as u32,
        }
    }

    /// Ends the flow, and marks `last`, the snapshot just taken, as the last.
    #[inline(never)]
    pub(crate) fn close(&mut self, tcp: Tcp, last: &mut Snapshot) -> bool {
        let has_file = tcp.0.get::<u64>(&LAYOUT.sock_socket) != 0;
        // `close` takes the file away too, but first shuts both directions.
        last.flags |= flag::CLOSED | flag_if(!has_file & !tcp.is_shut_down(), flag::UNHELD);
        let Some(flow) = self.flow() else {
            return false;
        };
        last.linger_us = Closed::keep(flow, &self.key, tcp, last.time);
        flow.remove(&self.key);
        true
    }
}
