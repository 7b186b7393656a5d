//! What the ingress program keeps for a watched connection, found by the addresses on its packets.

use aya_ebpf::macros::btf_map;
use bytemuck::Zeroable;
use least_ebpf::config::table::FLOW_SIZE;
use least_ebpf::inflow::{Next, RESTART_WINDOW};
use least_ebpf::record::Tuple;
use least_ebpf::selector::Selector;
use least_ebpf::timers::MIN_RTO_US;

use crate::atomic;
use crate::cursor::Cursor;
use crate::kernel::{Ptr, Sock, Tcp, state, tick, whole_ticks};
use crate::maps::LAYOUT;
use crate::slot::Slot;
use crate::table::{Maps, Table};

#[btf_map]
static FLOWS: Maps<{ size_of::<Tuple>() / 8 }, { FLOW_SIZE / 8 }> = Maps::new();
const _: () = assert!(size_of::<Flow>() == FLOW_SIZE);

/// The watched connections, by the addresses that their packets bear on arrival.
#[inline(always)]
pub(crate) fn flows() -> Table<Tuple, Flow> {
    // SAFETY: the kernel holds each map to the sizes of the definition.
    unsafe { Table::new(&FLOWS) }
}

#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Flow {
    // Written under the socket's lock.
    pub(crate) id: u64,
    sock: u64,
    /// Until when a retransmission may still draw a duplicate notice.
    pub(crate) notice_deadline: u64,
    /// The socket's `segs_in` and `rcv_ooopack` when the watch began.
    pub(crate) base_packets: u32,
    pub(crate) base_out_of_order: u32,
    /// The cursor's count of packets at the last sweep.
    packets_at_sweep: u32,

    /// The packets that did not move the cursor. Changed atomically.
    pub(crate) other_packets: u32,

    /// In use only while the cursor is not in the connection's slot. See [`Flow::cursor`].
    own_cursor: Cursor,

    // Written under the cursor's lock.
    /// A digest of the last packet on the slow path, which stacked devices may show again.
    pub(crate) last_packet: u64,
    pub(crate) selector: Selector,
    /// The tick at which inbound data was last submitted; 0 if none has been.
    pub(crate) last_data_record: u32,
    /// The tick since which the peer's window is closed; 0 if it is open.
    pub(crate) closed_since: u32,
    /// For how many ticks the peer's window was closed before, while data waited.
    pub(crate) zero_window: u32,

    /// The path's MTU at the open or the last retransmission. Written under the socket's lock.
    pub(crate) path_mtu: u16,

    // Each of these is only ever set, by any CPU.
    /// The connection is older than the watch.
    pub(crate) is_partial: u8,
    /// Records of ACKs, or of data, did not fit in the ring.
    pub(crate) acks_dropped: u8,
    pub(crate) data_dropped: u8,
    /// Another socket has the same addresses, so a packet may belong to either.
    pub(crate) is_ambiguous: u8,
    /// The peer repeated its SYN-ACK, sent a reset, or probed our closed window.
    pub(crate) syn_again: u8,
    pub(crate) saw_reset: u8,
    pub(crate) probed: u8,
    padding: [u8; 3],
}

impl Flow {
    #[inline(always)]
    pub(crate) fn sock(&self) -> Sock {
        Sock(Ptr(self.sock as *mut _))
    }

    /// The value of [`Cursor::tag`] in this connection's cursor. It is never 0.
    #[inline(always)]
    pub(crate) fn tag(&self) -> u32 {
        self.id as u32
    }

    /// The connection's cursor, which lies in its slot or else in this flow.
    #[inline(always)]
    pub(crate) fn cursor(&mut self, slot: &mut Slot) -> &'static mut Cursor {
        let cursor: *mut Cursor = if slot.cursor.tag == self.tag() {
            &raw mut slot.cursor
        } else {
            &raw mut self.own_cursor
        };
        // SAFETY: both are map values, which stay mapped while the program runs.
        unsafe { &mut *cursor }
    }

    /// Whether `cursor` is the one that lies in this flow.
    #[inline(always)]
    pub(crate) fn holds(&self, cursor: &Cursor) -> bool {
        core::ptr::eq(&self.own_cursor, cursor)
    }

    /// Fills in a blank flow from its socket.
    #[inline(always)]
    pub(crate) fn begin(&mut self, id: u64, tcp: Tcp, slot: &Slot) {
        self.id = id;
        self.sock = tcp.sock().address();
        self.base_packets = tcp.u32(&LAYOUT.segs_in);
        self.base_out_of_order = tcp.u32(&LAYOUT.rcv_ooopack);
        self.path_mtu = tcp.u32(&LAYOUT.path_mtu).min(u16::MAX.into()) as u16;
        self.selector.is_behind = 1;
        let snd_wnd = tcp.u32(&LAYOUT.snd_wnd);
        if self.is_partial != 0 && snd_wnd == 0 {
            self.closed_since = tick().wrapping_sub(1) | 1;
        }

        let seq = tcp.u32(&LAYOUT.rcv_nxt);
        let ip_id = slot.id_after_handshake(seq);
        let cursor = &mut self.own_cursor;
        cursor.start_at(Next {
            seq,
            ip_id: ip_id.unwrap_or(0),
        });
        cursor.tag = id as u32;
        cursor.mss = tcp.0.get_typed(&LAYOUT.advmss);
        cursor.last_window = (snd_wnd >> tcp.0.bits(&LAYOUT.snd_wscale, 4)) as u16;
        cursor.lacks_sack = (!tcp.sock().has_sack()).into();
        cursor.set_fast(self.is_partial == 0, 0);
        let inflow = &mut cursor.inflow;
        inflow.has_next_id = ip_id.is_some().into();
        inflow.last_ack = tcp.u32(&LAYOUT.snd_una);
        inflow.last_data = tick();
        inflow.rto_ticks = whole_ticks(MIN_RTO_US) as u16;
        inflow.probe_ticks = whole_ticks((2 * tcp.srtt_us()).min(MIN_RTO_US)).max(1) as u16;
        // If the handshake's last ACK is lost along with the first data, a retransmission of that
        // data creates the socket. The only sign of the loss is a slow handshake.
        let is_slow = tcp.srtt_us() >= MIN_RTO_US || tcp.u32(&LAYOUT.total_retrans) != 0;
        if is_slow && ip_id.is_none() && tcp.state() == state::SYN_RECV {
            inflow.possible_tails = RESTART_WINDOW;
        }
    }

    /// Adds the flow to `FLOWS`, and tells whether there was room. `key` must not be there yet.
    #[inline(always)]
    pub(crate) fn insert(&mut self, key: &Tuple) -> bool {
        let Some(slot) = Slot::of(key) else {
            return false;
        };
        if slot.cursor.tag == 0 {
            self.own_cursor.move_to(&mut slot.cursor);
        }
        slot.netns = key.netns;
        atomic::add(&mut slot.flows, 1);
        let has_room = flows().insert(key, self);
        if !has_room {
            vacate(slot, self.tag());
        }
        has_room
    }

    /// Removes the flow from `FLOWS`. Its memory may be another connection's afterwards.
    #[inline(always)]
    pub(crate) fn remove(&mut self, key: &Tuple) {
        let tag = self.tag();
        flows().remove(key);
        if let Some(slot) = Slot::of(key) {
            vacate(slot, tag);
        }
    }

    /// Files the flow under the addresses `to` in place of `from`, and tells whether that worked.
    #[inline(always)]
    pub(crate) fn rekey(&mut self, from: &Tuple, to: &Tuple) -> bool {
        let Some(slot) = Slot::of(from).filter(|_| flows().get(to).is_none()) else {
            return false;
        };
        if slot.cursor.tag == self.tag() {
            slot.cursor.move_to(&mut self.own_cursor);
        }
        if self.own_cursor.tag == 0 || !self.insert(to) {
            return false;
        }
        flows().remove(from);
        atomic::add(&mut slot.flows, u32::MAX);
        true
    }

    /// Has connections that share a slot take turns at it: an idle one moves its cursor out, and a
    /// busy one moves in. Each sweep calls this, under the socket's lock.
    #[inline(always)]
    pub(crate) fn share_slot(&mut self, slot: &mut Slot) {
        let packets = self.cursor(slot).packets;
        let is_idle = core::mem::replace(&mut self.packets_at_sweep, packets) == packets;
        if slot.cursor.tag == self.tag() && is_idle && slot.flows > 1 {
            slot.cursor.move_to(&mut self.own_cursor);
        } else if slot.cursor.tag == 0 && !is_idle {
            self.own_cursor.move_to(&mut slot.cursor);
        }
    }
}

/// Takes a connection off the slot's count, and frees the slot's cursor if it has this tag.
#[inline(always)]
fn vacate(slot: &mut Slot, tag: u32) {
    atomic::add(&mut slot.flows, u32::MAX);
    if slot.cursor.tag == tag {
        slot.cursor.free();
    }
}
