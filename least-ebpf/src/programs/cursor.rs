//! What the ingress program expects of a connection's next packet, and the lock on that.
//!
//! Over veth or loopback, one connection's packets pass TC on several CPUs at once. Only one CPU at
//! a time may move the cursor. No CPU ever waits for it: a packet that finds the cursor locked is
//! submitted as it is, and user space sorts it in later. So every packet is accounted for once.
//!
//! The lock is built from the atomic add alone, which is all that Linux 5.10 has. It shares a word
//! with the expected sequence number and IP ID. All CPUs agree on the order of changes to one word,
//! so those two numbers need no memory barrier. The other fields only choose what is submitted.

use bytemuck::{Pod, Zeroable};
use least_ebpf::inflow::{Inflow, Next, Packet};
use least_ebpf::selector::after;

use crate::atomic;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub(crate) struct Cursor {
    /// From the top: [`Next::seq`], [`Next::ip_id`], and 16 bits that count the CPUs at the lock.
    word: u64,
    /// A [`Recovery`], which the retransmission hook writes with one store.
    recovery: u64,

    // The rest is written under the lock.
    /// The address of the device by which the packets come; 0 until one has.
    pub(crate) device: u64,
    /// The fast path is on while this equals [`Recovery::retransmits`], so any retransmission ends it.
    fast_at: u32,
    /// The low half of the connection's id; 0 if this cursor is free.
    pub(crate) tag: u32,
    pub(crate) inflow: Inflow,
    /// The packets taken, counted as the socket counts `segs_in`.
    pub(crate) packets: u32,
    /// Segments that the network card merged without saying so, and that the socket did not count.
    pub(crate) merged_segments: u32,
    /// The MSS that this end advertised.
    pub(crate) mss: u16,
    /// The window field that came with `inflow.last_ack`.
    pub(crate) last_window: u16,
    /// 1 without SACK, where a hole shows in a duplicate ACK.
    pub(crate) lacks_sack: u8,
    padding: [u8; 3],
}

/// The connection's retransmissions so far.
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Recovery {
    /// How many times data has been retransmitted.
    pub(crate) retransmits: u32,
    /// `snd_nxt` at the last retransmission (RFC 6675's RecoveryPoint).
    pub(crate) point: u32,
}

const LOCK_BITS: u64 = 0xffff;

#[inline(always)]
pub(crate) fn pack(next: Next) -> u64 {
    u64::from(next.seq) << 32 | u64::from(next.ip_id) << 16
}

#[inline(always)]
pub(crate) fn unpack(word: u64) -> Next {
    Next {
        seq: (word >> 32) as u32,
        ip_id: (word >> 16) as u16,
    }
}

impl Cursor {
    /// Takes the lock if it is free, and gives the expected numbers.
    #[inline(always)]
    pub(crate) fn try_lock(&mut self) -> Option<Next> {
        atomic::add(&mut self.word, 1);
        let word = atomic::fresh(&self.word);
        if word & LOCK_BITS == 1 {
            return Some(unpack(word));
        }
        atomic::add(&mut self.word, u64::MAX);
        None
    }

    /// Frees the lock, and in the same step changes the expected numbers from `old` to `new`.
    #[inline(always)]
    pub(crate) fn unlock(&mut self, old: Next, new: Next) {
        let change = pack(new).wrapping_sub(pack(old));
        atomic::add(&mut self.word, change.wrapping_sub(1));
    }

    /// The expected numbers as of the last unlock.
    #[inline(always)]
    pub(crate) fn next(&self) -> Next {
        unpack(atomic::fresh(&self.word))
    }

    /// Sets the expected numbers of a cursor that no other CPU can reach yet.
    #[inline(always)]
    pub(crate) fn start_at(&mut self, next: Next) {
        self.word = pack(next);
    }

    /// Moves the cursor to `to`, under both locks, unless either is taken or `to` is in use.
    #[inline(always)]
    pub(crate) fn move_to(&mut self, to: &mut Cursor) {
        const WORDS: usize = size_of::<Cursor>() / 8;
        let Some(next) = self.try_lock() else { return };
        if let Some(old) = to.try_lock() {
            let mut new = old;
            if atomic::fresh(&to.tag) == 0 {
                let source: &[u64; WORDS] = bytemuck::must_cast_ref(self);
                let target: &mut [u64; WORDS] = bytemuck::must_cast_mut(to);
                // The first word has the lock, and changes with the unlock.
                for word in 1..WORDS {
                    atomic::publish(&mut target[word], source[word]);
                }
                self.free();
                new = next;
            }
            to.unlock(old, new);
        }
        self.unlock(next, next);
    }

    /// Frees this memory for another connection's cursor.
    #[inline(always)]
    pub(crate) fn free(&mut self) {
        atomic::publish(&mut self.tag, 0);
    }

    /// As [`Cursor::try_lock`], if the cursor still has this `tag`.
    #[inline(always)]
    pub(crate) fn try_lock_for(&mut self, tag: u32) -> Option<Next> {
        let next = self.try_lock()?;
        if atomic::fresh(&self.tag) != tag {
            self.unlock(next, next);
            return None;
        }
        Some(next)
    }

    #[inline(always)]
    pub(crate) fn recovery(&self) -> Recovery {
        let word = atomic::fresh(&self.recovery);
        Recovery {
            retransmits: word as u32,
            point: (word >> 32) as u32,
        }
    }

    /// Takes note of a retransmission. The caller holds the socket's lock, and not the cursor's.
    #[inline(always)]
    pub(crate) fn note_retransmission(&mut self, snd_nxt: u32) {
        let retransmits = self.recovery().retransmits.wrapping_add(1);
        let word = u64::from(snd_nxt) << 32 | u64::from(retransmits);
        atomic::publish(&mut self.recovery, word);
    }

    #[inline(always)]
    pub(crate) fn is_fast(&self) -> bool {
        self.fast_at == self.recovery().retransmits
    }

    /// Turns the fast path on or off. `retransmits` is the count that the decision was made on.
    #[inline(always)]
    pub(crate) fn set_fast(&mut self, is_on: bool, retransmits: u32) {
        self.fast_at = if is_on { retransmits } else { !retransmits };
    }

    /// Whether the packet may be a duplicate ACK of a connection without SACK.
    #[inline(always)]
    pub(crate) fn is_repeated_ack(&self, packet: &Packet) -> bool {
        self.lacks_sack != 0 && packet.is_pure() && !after(packet.ack, self.inflow.last_ack)
    }

    /// Whether the fast path is worth trying on a packet that has no SACK block. Takes no lock.
    #[inline(always)]
    pub(crate) fn may_pass(&self, packet: &Packet) -> bool {
        packet.seq == self.next().seq
            && packet.window != 0
            && self.is_fast()
            && !self.is_repeated_ack(packet)
    }

    /// The fast path: takes the packet, and gives true, if it is just the one expected.
    #[inline(always)]
    pub(crate) fn pass(&mut self, mut packet: Packet) -> bool {
        let Some(old) = self.try_lock() else {
            return false;
        };
        let mut next = old;
        let counted = packet.segments;
        packet.segments = wire_segments(&packet, self.mss);
        let is_expected =
            atomic::fresh(&self.tag) != 0 && self.inflow.take_expected(&mut next, &packet);
        if is_expected {
            self.count(&packet, counted);
        }
        self.unlock(old, next);
        is_expected
    }

    /// Counts a packet that `inflow` has taken. The socket's `segs_in` will rise by `counted`.
    #[inline(always)]
    pub(crate) fn count(&mut self, packet: &Packet, counted: u16) {
        let merged = packet.segments.wrapping_sub(counted);
        self.packets = self.packets.wrapping_add(counted.into());
        self.merged_segments = self.merged_segments.wrapping_add(merged.into());
        if packet.ack == self.inflow.last_ack {
            self.last_window = packet.window;
        }
    }
}

/// How many segments a packet was on the wire. Some cards, such as Hyper-V's, merge segments and set
/// no GSO size. Then only a length above the `mss` that this end advertised shows it.
#[inline(always)]
pub(crate) fn wire_segments(packet: &Packet, mss: u16) -> u16 {
    let mss = u32::from(mss).max(1);
    if packet.segments == 1 && packet.len > mss {
        packet.len.div_ceil(mss) as u16
    } else {
        packet.segments
    }
}
