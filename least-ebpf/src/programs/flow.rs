//! What the ingress programs keep for a connection.

use bytemuck::Zeroable;
use least_ebpf::inflow::Inflow;
use least_ebpf::record::Tuple;
use least_ebpf::selector::{Selector, after};

use crate::atomic;
use crate::bucket::{Bucket, bucket};
use crate::maps::copy;

/// The socket's hooks and an ingress program may run at once, so each field has one writer.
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

    // Written by the ingress program.
    /// The bucket's `resends` at the last look.
    pub(crate) bucket_resends: u32,
    /// Identifies the last packet, which stacked devices may show again.
    pub(crate) last_packet: u64,
    pub(crate) last_device: u64,
    /// Out of date while `is_lent`.
    pub(crate) inflow: Inflow,
    pub(crate) selector: Selector,
    /// The tick at which a packet was last out of order; 0 if none has been.
    pub(crate) last_disorder: u32,
    /// The tick since which the peer's window is closed; 0 if it is open.
    pub(crate) closed_since: u32,
    /// For how many ticks it was closed before, while data waited.
    pub(crate) zero_window: u32,
    /// Whether `selector` has seen the ACK before this one.
    pub(crate) following: u8,
    /// Whether `inflow` was last put in the bucket.
    pub(crate) is_lent: u8,
    /// Whether data may have arrived beyond `inflow` before the watch.
    pub(crate) is_partial: u8,

    // Written by both, and only ever set.
    pub(crate) has_sack: u8,
    pub(crate) dropped: u8,
    pub(crate) unseen: u8,
    pub(crate) data_dropped: u8,
    pub(crate) data_unseen: u8,
    pub(crate) syn_again: u8,
    pub(crate) saw_reset: u8,
    pub(crate) probed: u8,
    padding: [u8; 5],
}

impl Flow {
    /// Stands for it in its bucket.
    #[inline(always)]
    pub(crate) fn tag(&self) -> u32 {
        self.id as u32
    }

    /// Whether a retransmission awaits its ACK.
    #[inline(always)]
    pub(crate) fn is_recovering(&self) -> bool {
        atomic::fresh(&self.resends) != self.selector.answered
    }

    /// Counts it into the bucket of `key`, and has it own that if it can.
    #[inline(always)]
    pub(crate) fn enrol(&mut self, key: &Tuple) {
        let Some(bucket) = bucket(key.local_port, key.remote_port) else {
            return;
        };
        atomic::add(&mut bucket.flows, 1);
        let is_calm = self.following == 0 && !self.is_recovering() && self.closed_since == 0;
        if is_calm && self.is_partial == 0 && bucket.is_vacant() {
            self.occupy(bucket, key.netns);
            bucket.calm_at = bucket.resends;
        }
    }

    #[inline(always)]
    pub(crate) fn occupy(&mut self, bucket: &mut Bucket, netns: u32) {
        bucket.give(self.tag(), netns, &self.inflow);
        (bucket.lacks_sack, self.is_lent) = ((self.has_sack == 0).into(), 1);
    }

    /// Counts it out of the bucket of `key`, and takes back what it has lent.
    #[inline(always)]
    pub(crate) fn withdraw(&mut self, key: &Tuple) {
        let Some(bucket) = bucket(key.local_port, key.remote_port) else {
            return;
        };
        atomic::add(&mut bucket.flows, u32::MAX);
        if bucket.owner == self.tag() {
            copy(&mut self.inflow, &bucket.inflow);
            (self.is_lent, bucket.owner) = (0, 0);
        }
    }

    /// Ingress comes before the socket, so a socket that is further on has had ACKs by another way.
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
