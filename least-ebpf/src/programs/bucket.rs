//! Lets the usual packet pass without a search for its connection.
//!
//! Connections whose ports hash alike share a bucket. One of them may own it, and then keeps its
//! [`Inflow`] here. While that one is calm, a packet that is just the next expected needs no more.

use least_ebpf::inflow::{Inflow, Packet};
use least_ebpf::selector::after;

use crate::atomic;
use crate::kernel::{tick, ticks};
use crate::maps::{ATTENTION, copy};

const BUCKET_BITS: u32 = 14;
pub(crate) const BUCKETS: u32 = 1 << BUCKET_BITS;

/// An owner that has had no data for this many microseconds may be put out.
const IDLE: u32 = 2_000_000;

#[repr(C)]
pub(crate) struct Bucket {
    /// How many watched connections there are. Changed atomically.
    pub(crate) flows: u32,
    /// Until which tick one lingers; 0 if none does.
    pub(crate) linger_until: u32,
    /// Counts their retransmissions. Changed atomically.
    pub(crate) resends: u32,
    /// Equals `resends` while the owner is calm, so that any retransmission ends that.
    pub(crate) calm_at: u32,
    /// The owner's [`Flow::tag`](crate::flow::Flow::tag); 0 if there is none.
    pub(crate) owner: u32,
    /// The owner's namespace, or that of the last one.
    pub(crate) netns: u32,
    /// The address of the device by which its packets come; 0 until one has.
    pub(crate) device: u64,
    pub(crate) inflow: Inflow,
    claimed: u32,
    /// Without SACK, a hole shows in a repeated acknowledgment.
    pub(crate) lacks_sack: u8,
}

#[inline(always)]
pub(crate) fn bucket(local_port: u16, remote_port: u16) -> Option<&'static mut Bucket> {
    let ports = u32::from(remote_port) | u32::from(local_port) << 16;
    let bucket = ATTENTION.get_ptr_mut(ports.wrapping_mul(0x9e37_79b1) >> (32 - BUCKET_BITS))?;
    // SAFETY: array values outlive the program. The counts are atomic, and an `inflow` that two
    // CPUs have mixed up is found out by the socket's `rcv_nxt`.
    Some(unsafe { &mut *bucket })
}

impl Bucket {
    /// Whether a connection with such ports is watched, or lingers.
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

    #[inline(always)]
    pub(crate) fn is_calm(&self) -> bool {
        self.owner != 0 && self.calm_at == self.resends
    }

    /// Whether a packet may be the owner's next, and has nothing to tell as an ACK.
    #[inline(always)]
    pub(crate) fn expects(&self, packet: &Packet) -> bool {
        let repeats =
            self.lacks_sack != 0 && packet.ack == self.inflow.last_ack && packet.is_pure();
        self.is_calm() && packet.seq == self.inflow.next_seq && packet.window != 0 && !repeats
    }

    #[inline(always)]
    pub(crate) fn alert(&mut self) {
        self.calm_at = atomic::fresh(&self.resends).wrapping_sub(1);
    }

    #[inline(always)]
    pub(crate) fn is_vacant(&self) -> bool {
        let is_old = |then: u32| tick().wrapping_sub(then) > ticks(IDLE);
        self.owner == 0 || self.is_calm() && is_old(self.claimed) && is_old(self.inflow.last_data)
    }

    /// Gives it to a connection, which is not yet taken to be calm.
    #[inline(always)]
    pub(crate) fn give(&mut self, owner: u32, netns: u32, inflow: &Inflow) {
        self.alert();
        (self.owner, self.netns, self.device, self.claimed) = (owner, netns, 0, tick());
        copy(&mut self.inflow, inflow);
    }
}
