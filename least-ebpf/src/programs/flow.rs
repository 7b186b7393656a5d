//! What the TC program keeps for a connection, and when it pays attention to one.
//!
//! A connection is ignored until an ACK shows a hole or data is resent, and again once all that
//! has been answered. With SACK a hole shows in the options. Without, it shows in a repeated
//! acknowledgment, so the last one is kept where a glance can find it.

use bytemuck::Zeroable;
use least_ebpf::record::Tuple;
use least_ebpf::selector::{Selector, after};

use crate::atomic;
use crate::maps::ATTENTION;

const BUCKET_BITS: u32 = 15;
pub(crate) const BUCKETS: u32 = 1 << BUCKET_BITS;

/// Stands for all the flows whose ports hash alike.
#[repr(C)]
pub(crate) struct Bucket {
    /// How many of them are attended to.
    pub(crate) attended: u32,
    /// Until when one lingers, in [`ticks`]; 0 if none does.
    pub(crate) linger_until: u32,
    /// How many of them lack SACK.
    pub(crate) plain: u32,
    /// The latest acknowledgment of one of those, and the device that it came by.
    pub(crate) last_ack: u32,
    pub(crate) last_device: u32,
    padding: u32,
}

impl Bucket {
    /// Whether an ACK can be no duplicate. One of another flow nearly always fails this test,
    /// which costs it a closer look and nothing else.
    #[inline(always)]
    pub(crate) fn moves_on(&mut self, ack: u32, is_pure: bool, device: u32) -> bool {
        const MAX_STEP: u32 = 1 << 22;
        // A stacked device shows the same packet again, so only the flow's own may move it on.
        let step = ack.wrapping_sub(self.last_ack);
        if device != self.last_device || step > MAX_STEP {
            return false;
        }
        self.last_ack = ack;
        step != 0 || !is_pure
    }
}

/// A time in units of about a millisecond, never 0.
#[inline(always)]
pub(crate) fn ticks(nanoseconds: u64) -> u32 {
    (nanoseconds >> 20) as u32 | 1
}

#[inline(always)]
pub(crate) fn bucket(local_port: u16, remote_port: u16) -> Option<&'static mut Bucket> {
    let ports = u32::from(remote_port) | u32::from(local_port) << 16;
    let bucket = ATTENTION.get_ptr_mut(ports.wrapping_mul(0x9e37_79b1) >> (32 - BUCKET_BITS))?;
    // SAFETY: array values outlive the program. The counts are atomic, and a lost update of
    // another field only ends a wait early or costs a closer look.
    Some(unsafe { &mut *bucket })
}

/// The socket's hooks and the TC program may run at once, so each field has one writer.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Flow {
    // Written under the socket's lock.
    pub(crate) id: u64,
    /// The address of the socket; 0 once it has closed.
    pub(crate) sock: u64,
    /// Until when a retransmission may still draw a duplicate ACK.
    pub(crate) patient_until: u64,
    /// Counts retransmissions.
    pub(crate) resends: u32,
    /// `snd_nxt` at the last one, or at the close. Every ACK is reported until one passes it.
    pub(crate) recovery_point: u32,
    /// `snd_una` at the retransmission that began this attention.
    pub(crate) first_una: u32,
    pub(crate) has_sack: u32,

    // Written by the TC program.
    /// Identifies the last packet, which stacked devices may show again.
    pub(crate) last_packet: u64,
    pub(crate) last_device: u32,
    pub(crate) selector: Selector,
    /// Whether `selector` has seen the ACK before this one.
    pub(crate) following: u8,

    // Written by both, and only ever set.
    pub(crate) dropped: u8,
    pub(crate) unseen: u8,
    pub(crate) padding: u8,

    /// Whether it is counted in its bucket. Changed atomically.
    attended: u32,
}

impl Flow {
    #[inline(always)]
    pub(crate) fn is_attended(&self) -> bool {
        self.attended != 0
    }

    /// Whether a retransmission awaits its ACK.
    #[inline(always)]
    pub(crate) fn is_recovering(&self) -> bool {
        // SAFETY: a reference is valid and aligned. Another CPU may have changed the value.
        unsafe { core::ptr::read_volatile(&self.resends) != self.selector.answered }
    }

    /// Starts or ends the attention, for the flow that is kept under `key`.
    #[inline(always)]
    pub(crate) fn attend(&mut self, key: &Tuple, on: bool) {
        if atomic::swap(&mut self.attended, on.into()) != u32::from(on)
            && let Some(bucket) = bucket(key.local_port, key.remote_port)
        {
            atomic::fetch_add(&mut bucket.attended, if on { 1 } else { u32::MAX });
        }
    }

    /// Whether this is still connection `id`, and that is still open.
    #[inline(always)]
    pub(crate) fn is_open(&self, id: u64) -> bool {
        // SAFETY: references are valid and aligned. Another CPU may have changed the values.
        unsafe {
            core::ptr::read_volatile(&self.id) == id && core::ptr::read_volatile(&self.sock) != 0
        }
    }

    /// Counts a flow without SACK into the bucket of `key`, or out of it.
    #[inline(always)]
    pub(crate) fn enrol(&self, key: &Tuple, on: bool) {
        if self.has_sack == 0
            && let Some(bucket) = bucket(key.local_port, key.remote_port)
        {
            atomic::fetch_add(&mut bucket.plain, if on { 1 } else { u32::MAX });
        }
    }

    /// TC comes before the socket, so a socket that is further on has had ACKs by another way.
    #[inline(always)]
    pub(crate) fn check_against(&mut self, snd_una: u32) {
        let seen = if self.following != 0 {
            self.selector.last.ack
        } else {
            self.first_una
        };
        if self.is_recovering() && after(snd_una, seen) {
            self.unseen = 1;
        }
    }
}
