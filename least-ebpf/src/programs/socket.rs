//! What is kept with each selected socket, and its opening, snapshots and close.

use aya_ebpf::bindings::BPF_NOEXIST;
use bytemuck::Zeroable;
use least_ebpf::config::counter;
use least_ebpf::record::{Owner, Snapshot, Traced, Tuple, flag};
use least_ebpf::selector::{after, patience};

use crate::flow::{Flow, bucket, ticks};
use crate::kernel::{Sock, Task, now, state};
use crate::maps::{FLOWS, LAYOUT, LINGERING, SOCKETS, count};
use crate::select;

/// Values of [`Socket::stage`].
pub(crate) mod stage {
    /// Not connected, or not yet looked at.
    pub(crate) const WAITING: u8 = 0;
    /// Being watched.
    pub(crate) const OPEN: u8 = 1;
    /// There was no room for it; a later sweep tries again.
    pub(crate) const MISSED: u8 = 2;
}

/// Values of [`Socket::holder`].
pub(crate) mod holder {
    /// `owner` is unknown, or is the listener's.
    pub(crate) const PRESUMED: u8 = 0;
    /// `owner` was seen to hold this very socket.
    pub(crate) const SEEN: u8 = 1;
    /// It came from a shared listener, and only a process outside the selection holds it.
    pub(crate) const FOREIGN: u8 = 2;
}

/// Kept from `connect`, `listen` or the handshake until the socket closes.
#[repr(C)]
#[derive(Zeroable)]
pub(crate) struct Socket {
    pub(crate) owner: Owner,
    /// Its key in `FLOWS`.
    pub(crate) key: Tuple,
    pub(crate) id: u64,
    /// The socket's counters when the watch began.
    base_slack: u64,
    base_segs_out: u32,
    base_segs_in: u32,
    base_retrans: u32,
    base_dsacks: u32,
    /// `total_retrans` when a retransmission was last traced.
    pub(crate) last_retrans: u32,
    pub(crate) traced: Traced,
    /// Bytes below `syn_data_end` that have so far only been sent on the SYN.
    pub(crate) syn_data_left: u32,
    pub(crate) syn_data_end: u32,
    /// Flags for every snapshot from now on.
    pub(crate) flags: u32,
    pub(crate) stage: u8,
    pub(crate) holder: u8,
    /// Whether a process outside the selection holds its listener too.
    pub(crate) shared: u8,
    /// Whether `key` has been checked against an outgoing packet.
    pub(crate) located: u8,
}

/// How a connection came to be watched.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Connected,
    Accepted,
    Found,
}

impl Socket {
    #[inline(always)]
    pub(crate) fn of(sock: Sock) -> Option<&'static mut Socket> {
        // SAFETY: a map value stays valid while the program runs, and the socket's lock is held
        // wherever more than the owner is written.
        SOCKETS
            .get_ptr_mut(sock.address())
            .map(|socket| unsafe { &mut *socket })
    }

    /// Selects the socket, if it is not selected yet.
    #[inline(always)]
    pub(crate) fn create(sock: Sock) -> Option<&'static mut Socket> {
        // SAFETY: the type is `Zeroable`. A static takes no room on the stack of 512 bytes.
        static BLANK: Socket = unsafe { core::mem::zeroed() };
        let socket = Self::of(sock).or_else(|| {
            let _ = SOCKETS.insert(sock.address(), &BLANK, BPF_NOEXIST.into());
            Self::of(sock)
        });
        if socket.is_none() {
            count(counter::MISSED);
        }
        socket
    }

    #[inline(always)]
    pub(crate) fn forget(sock: Sock) {
        if Self::of(sock).is_some() {
            let _ = SOCKETS.remove(sock.address());
        }
    }

    /// The entry of a socket whose holder the selection includes, made if it has none yet.
    #[inline(always)]
    pub(crate) fn selected(sock: Sock) -> Option<&'static mut Socket> {
        if let Some(socket) = Self::of(sock) {
            return Some(socket);
        }
        // No process holds an MPTCP subflow, but it shares its parent's `struct socket`.
        let parent = Self::of(sock.held_as());
        if parent.is_none() && (select::by_process() || !select::netns(sock.net().inode())) {
            return None;
        }
        let socket = Self::create(sock)?;
        if let Some(parent) = parent {
            (socket.owner, socket.holder, socket.shared) =
                (parent.owner, parent.holder, parent.shared);
        }
        Some(socket)
    }

    /// Takes note that `task` holds the socket.
    #[inline(always)]
    pub(crate) fn held_by(&mut self, task: Task, selected: bool) {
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

    /// Its entry in `FLOWS`, unless another socket with the same addresses has taken that.
    #[inline(always)]
    pub(crate) fn flow(&self) -> Option<&'static mut Flow> {
        // SAFETY: a map value stays valid while the program runs; see `Flow` for who writes what.
        let flow = unsafe { &mut *FLOWS.get_ptr_mut(&self.key)? };
        (flow.id == self.id).then_some(flow)
    }

    /// Starts to watch the connection, and tells whether it did. If the selection leaves it out,
    /// this entry is gone afterwards.
    #[inline(never)]
    pub(crate) fn open(&mut self, sock: Sock, origin: Origin) -> bool {
        sock.read_tuple(&mut self.key);
        if !select::tuple(&self.key) {
            Self::forget(sock);
            return false;
        }
        self.id = count(counter::OPENED);
        let mut flow = Flow::zeroed();
        flow.id = self.id;
        flow.sock = sock.address();
        flow.has_sack = sock.has_sack().into();
        // Two VRFs can hold the same addresses, and then nothing tells their ACKs apart.
        if let Some(rival) = FLOWS.get_ptr_mut(&self.key) {
            // SAFETY: a map value stays valid while the program runs.
            let rival = unsafe { &mut *rival };
            rival.attend(&self.key, false);
            rival.enrol(&self.key, false);
            flow.unseen = 1;
        }
        if FLOWS.insert(&self.key, &flow, 0).is_err() {
            if self.stage != stage::MISSED {
                count(counter::MISSED);
            }
            self.stage = stage::MISSED;
            return false;
        }
        flow.enrol(&self.key, true);
        self.take_baseline(sock, origin);
        self.stage = stage::OPEN;
        true
    }

    #[inline(always)]
    fn take_baseline(&mut self, sock: Sock, origin: Origin) {
        let found = origin == Origin::Found;
        let so_far = |field, counted: bool| if counted { 0 } else { sock.u32(field) };
        self.base_slack = sock.slack().wrapping_add(has_sent_fin(sock).into());
        // Fast Open: a client's data so far rode on the SYN, and a server's did not.
        self.base_segs_out = so_far(&LAYOUT.data_segs_out, origin == Origin::Accepted);
        self.base_segs_in = so_far(&LAYOUT.data_segs_in, !found);
        self.base_retrans = so_far(&LAYOUT.total_retrans, !found);
        self.base_dsacks = sock.u32(&LAYOUT.dsack_dups);
        self.last_retrans = sock.u32(&LAYOUT.total_retrans);
        self.traced = Traced::zeroed();
        self.traced.control = self.last_retrans.wrapping_sub(self.base_retrans);
        self.syn_data_end = sock.u32(&LAYOUT.snd_nxt);
        self.syn_data_left = match origin {
            Origin::Connected => self.syn_data_end.wrapping_sub(sock.u32(&LAYOUT.snd_una)),
            _ => 0,
        };
        self.flags = match origin {
            Origin::Connected => 0,
            Origin::Accepted => flag::ACCEPTED,
            Origin::Found => flag::PARTIAL,
        };
        self.located = 0;
    }

    #[inline(never)]
    pub(crate) fn snapshot(&mut self, sock: Sock, into: &mut Snapshot) {
        let since = |field, base: u32| sock.u32(field).wrapping_sub(base);
        into.time = now();
        into.id = self.id;
        sock.read_tuple(&mut into.tuple);
        into.owner = self.owner;
        let slack = sock.slack().wrapping_add(has_sent_fin(sock).into());
        into.refused_bytes = (slack.wrapping_sub(self.base_slack) as i64).max(0) as u64;
        into.data_segs_out = since(&LAYOUT.data_segs_out, self.base_segs_out);
        into.data_segs_in = since(&LAYOUT.data_segs_in, self.base_segs_in);
        into.total_retrans = since(&LAYOUT.total_retrans, self.base_retrans);
        into.dsack_dups = since(&LAYOUT.dsack_dups, self.base_dsacks);
        into.retrans_mark = into.total_retrans.wrapping_add(self.base_retrans);
        into.traced = self.traced;
        into.mss = sock.u32(&LAYOUT.mss);
        into.rtt_min_us = sock.u32(&LAYOUT.rtt_min);
        into.snd_una = sock.u32(&LAYOUT.snd_una);
        into.unacknowledged = since(&LAYOUT.write_seq, into.snd_una);
        let in_flight = since(&LAYOUT.snd_nxt, into.snd_una);
        into.in_flight = in_flight.saturating_sub(has_sent_fin(sock).into());
        into.packets_out = sock.u32(&LAYOUT.packets_out);
        into.mean_size = sock.mean_size();
        into.flags = self.flags;
        match self.flow() {
            Some(flow) => {
                flow.check_against(into.snd_una);
                into.flags |= u32::from(flow.dropped) * flag::DROPPED;
                into.flags |= u32::from(flow.unseen) * flag::UNSEEN;
                into.flags |= flow.has_sack * flag::SACK;
            }
            None => into.flags |= flag::UNSEEN,
        }
        into.flags |= match self.holder {
            holder::FOREIGN => flag::FOREIGN,
            holder::PRESUMED => u32::from(self.shared) * flag::DOUBTFUL,
            _ => 0,
        };
        into.flags |= u32::from(sock.net().has_netfilter()) * flag::NETFILTER;
    }

    /// Ends the flow, and marks `last`, the snapshot just taken, as the last.
    #[inline(never)]
    pub(crate) fn close(&mut self, sock: Sock, last: &mut Snapshot) {
        last.flags |= flag::CLOSED;
        let Some(flow) = self.flow() else { return };
        // First, so that the TC program cannot take the flow up again.
        flow.sock = 0;
        flow.attend(&self.key, false);
        flow.enrol(&self.key, false);
        // A socket closes on the ACK of its last byte, and the reports of duplicates come later.
        if flow.is_recovering() || flow.patient_until > last.time {
            let wait = patience(sock.srtt_us());
            flow.recovery_point = sock.u32(&LAYOUT.snd_nxt);
            flow.patient_until = last.time + wait;
            if LINGERING.insert(&self.key, &*flow, 0).is_ok()
                && let Some(bucket) = bucket(self.key.local_port, self.key.remote_port)
            {
                let until = ticks(flow.patient_until);
                if bucket.linger_until == 0 || after(until, bucket.linger_until) {
                    bucket.linger_until = until;
                }
                last.linger_us = (wait / 1000) as u32;
            }
        }
        let _ = FLOWS.remove(&self.key);
    }
}

/// Whether `snd_nxt` includes a FIN. At a change of state, the socket still has the old one.
#[inline(always)]
fn has_sent_fin(sock: Sock) -> bool {
    !matches!(
        sock.state(),
        state::ESTABLISHED | state::SYN_SENT | state::SYN_RECV | state::CLOSE_WAIT
    ) && sock.u32(&LAYOUT.snd_nxt) == sock.u32(&LAYOUT.write_seq)
}
