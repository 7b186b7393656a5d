//! The array that the ingress program consults first, by a hash of the two ports.
//!
//! A slot tells whether any watched connection has such ports, so that other traffic needs no search
//! of the flows. It also has room for one [`Cursor`]. While a connection's cursor lies there, its
//! packets need no search either.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use least_ebpf::inflow::{Next, Packet};
use least_ebpf::record::Tuple;
use least_ebpf::selector::after;

use crate::atomic;
use crate::cursor::{Cursor, pack, unpack};
use crate::kernel::tick;

const SLOT_BITS: u32 = 14;

#[map]
static SLOTS: Array<Slot> = Array::with_max_entries(1 << SLOT_BITS, 0);

#[repr(C)]
pub(crate) struct Slot {
    /// How many watched connections hash here. Changed atomically.
    pub(crate) flows: u32,
    /// The tick until which a closed connection awaits late packets here; 0 if none does.
    pub(crate) linger_until: u32,
    pub(crate) cursor: Cursor,
    /// The numbers that follow the last unwatched packet, if that was a pure IPv4 ACK; else 0.
    after_unwatched: u64,
    /// The namespace of the connection that opened last.
    pub(crate) netns: u32,
}

impl Slot {
    /// The ports are in network order.
    #[inline(always)]
    pub(crate) fn at(local_port: u16, remote_port: u16) -> Option<&'static mut Slot> {
        let ports = u32::from(remote_port) | u32::from(local_port) << 16;
        // Multiplicative hashing, by a prime near 2^32 over the golden ratio.
        let slot = SLOTS.get_ptr_mut(ports.wrapping_mul(0x9e37_79b1) >> (32 - SLOT_BITS))?;
        // SAFETY: array values outlive the program, and each field says how it is shared.
        Some(unsafe { &mut *slot })
    }

    #[inline(always)]
    pub(crate) fn of(key: &Tuple) -> Option<&'static mut Slot> {
        Self::at(key.local_port, key.remote_port)
    }

    /// Whether a connection with such ports is watched, or has closed and awaits late packets.
    #[inline(always)]
    pub(crate) fn is_in_use(&mut self) -> bool {
        if self.flows != 0 {
            return true;
        }
        if self.linger_until != 0 && after(tick(), self.linger_until) {
            self.linger_until = 0;
        }
        self.linger_until != 0
    }

    /// The ACK that ends a handshake passes before its connection has a socket. Its IP ID is kept
    /// here, so that the loss of the first data shows as a gap.
    #[inline(always)]
    pub(crate) fn note_unwatched(&mut self, packet: &Packet) {
        let mut word = 0;
        if packet.has_id != 0 && packet.len == 0 {
            word = pack(Next {
                seq: packet.seq,
                ip_id: packet.ip_id.wrapping_add(1),
            });
        }
        atomic::publish(&mut self.after_unwatched, word);
    }

    /// The IP ID that follows the handshake's last ACK, if that ACK had the sequence number `rcv_nxt`.
    #[inline(always)]
    pub(crate) fn id_after_handshake(&self, rcv_nxt: u32) -> Option<u16> {
        let word = atomic::fresh(&self.after_unwatched);
        let next = unpack(word);
        (word != 0 && next.seq == rcv_nxt).then_some(next.ip_id)
    }
}
