//! The rule for which of the peer's packets bear on inbound loss. The ingress program and the
//! capture source both follow it.
//!
//! A packet that follows the one before it, in sequence number and in IP ID, tells nothing new and
//! is skipped, so a clean download yields no records. The rest are submitted to the ring if they
//! leave a hole, fill one, skip IP IDs, or end a pause as long as a retransmission timer.

use bytemuck::{Pod, Zeroable};

use crate::selector::after;

/// A longer step in the IP ID, either way, is a jump, and not a count of lost or late packets.
const MAX_ID_STEP: i32 = 8192;
/// The bounds of [`Inflow::id_score`].
const MIN_ID_SCORE: i8 = -8;
const MAX_ID_SCORE: i8 = 32;
/// What an IP ID that no counter of packets could give takes off that score.
const ID_PENALTY: i8 = 4;
/// After this many jumps the IP IDs are never taken to be sequential again.
const MAX_ID_JUMPS: u16 = 4;
/// The IP IDs count as the connection's own once they have stayed sequential across this many waits.
const WAITS_THAT_SHOW_OWN_IDS: u8 = 3;
/// The initial window of RFC 6928, which is also what a sender may send after an idle period.
pub const RESTART_WINDOW: u32 = 10;

/// What the rule needs of one packet, or of one GRO batch.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub struct Packet {
    /// Its sequence number.
    pub seq: u32,
    /// The length of its payload.
    pub len: u32,
    /// Its acknowledgment number.
    pub ack: u32,
    /// When it arrived, in ticks of some milliseconds.
    pub tick: u32,
    /// The IP ID of its first packet.
    pub ip_id: u16,
    /// How many packets it stands for; at least 1.
    pub segments: u16,
    /// 1 for IPv4.
    pub has_id: u8,
    /// The TCP flags.
    pub flags: u8,
    /// The window field.
    pub window: u16,
}

/// Bits of [`Packet::flags`].
#[expect(missing_docs)]
pub mod tcp_flag {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const PSH: u8 = 0x08;
    pub const ACK: u8 = 0x10;
}

impl Packet {
    /// Whether it carries neither data nor a FIN.
    #[inline(always)]
    pub fn is_pure(&self) -> bool {
        self.len == 0 && self.flags & tcp_flag::FIN == 0
    }

    /// Whether it is the last segment of one of the peer's writes.
    #[inline(always)]
    pub fn ends_write(&self) -> bool {
        self.flags & (tcp_flag::PSH | tcp_flag::FIN) != 0
    }

    /// The numbers of the packet that would follow it.
    #[inline(always)]
    pub fn successor(&self) -> Next {
        let fin = u32::from(self.flags & tcp_flag::FIN);
        Next {
            seq: self.seq.wrapping_add(self.len).wrapping_add(fin),
            ip_id: self.ip_id.wrapping_add(self.segments),
        }
    }
}

/// The numbers that the peer's next packet should bear: one past the highest of each seen so far.
#[derive(Clone, Copy, Default, PartialEq, Zeroable)]
pub struct Next {
    /// The sequence number.
    pub seq: u32,
    /// The IP ID.
    pub ip_id: u16,
}

/// What else is remembered from one packet to the next.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Inflow {
    /// The highest acknowledgment number.
    pub last_ack: u32,
    /// The tick at which data last came.
    pub last_data: u32,
    /// How many segments may have been lost in pauses that yielded no record. A lost tail leaves
    /// no hole, so without sequential IP IDs its retransmission looks like new data.
    pub possible_tails: u32,
    /// The fewest ticks after which the peer can send a tail loss probe: two round trips.
    pub probe_ticks: u16,
    /// [`MIN_RTO_US`](crate::timers::MIN_RTO_US) in ticks.
    pub rto_ticks: u16,
    /// The IP ID of the last packet.
    pub last_id: u16,
    /// How often the IP IDs have jumped while they were not taken to be sequential.
    pub id_jumps: u16,
    /// Rises with each packet whose IP ID follows the last, and falls with each other one.
    pub id_score: i8,
    /// How often the IP IDs stayed sequential while the peer paused or waited for our data.
    pub sequential_waits: u8,
    /// 1 if [`Next::ip_id`] is known.
    pub has_next_id: u8,
    /// 1 if the highest data did not end a write.
    pub is_mid_write: u8,
}

/// How a packet differs from the one expected.
#[derive(Clone, Copy, Zeroable)]
pub struct Deviation {
    /// The ticks since data last came.
    pub pause: u32,
    /// How many IP IDs were skipped before it; negative if it was overtaken, and 0 if unknown.
    pub id_step: i16,
    /// Whether the peer's IP IDs are sequential, so that `id_step` counts packets.
    pub has_sequential_ids: bool,
    /// It leaves a hole, or brings data from below the highest sequence number seen.
    pub is_out_of_order: bool,
    /// The data before it did not end a write.
    pub is_mid_write: bool,
    /// The peer had nothing to acknowledge since its last packet, and so no cause for a pure ACK.
    pub is_one_way: bool,
    /// It can bear on a verdict, and must be submitted.
    pub is_wanted: bool,
}

/// What the source knows besides the packet.
#[derive(Clone, Copy, Zeroable)]
pub struct Receiver {
    /// The receiver is waiting for a hole to be filled.
    pub has_hole: bool,
    /// Some earlier packet of the connection was submitted.
    pub has_submitted: bool,
    /// The receiver has sent data that the packet does not acknowledge.
    pub has_data_in_flight: bool,
    /// The source can tell the age of the packet's timestamp echo.
    pub knows_echo_age: bool,
    /// The timestamp echo is too old for an ACK to have clocked the packet out.
    pub is_sent_by_timer: bool,
}

impl Inflow {
    /// Whether the peer's IP IDs go up by one with each packet, as Linux's do over IPv4. Other stacks
    /// share one counter among connections, or send zero or random IDs (RFC 7739, section 5).
    #[inline(always)]
    pub fn has_sequential_ids(&self) -> bool {
        self.id_score > 0
    }

    /// Whether the connection seems to have an IP ID counter to itself. A shared counter is
    /// sequential within a burst too, but jumps while this connection waits.
    #[inline(always)]
    pub fn has_own_ids(&self) -> bool {
        self.sequential_waits >= WAITS_THAT_SHOW_OWN_IDS
    }

    /// Whether the peer's data stopped in mid-write, and at `tick` has not gone on for the time of
    /// three timeouts, which take 1 + 2 + 4 times the least.
    #[inline(always)]
    pub fn is_cut_off(&self, tick: u32) -> bool {
        let pause = tick.wrapping_sub(self.last_data) as i32;
        (self.is_mid_write != 0) & (pause > 7 * i32::from(self.rto_ticks))
    }

    #[inline(always)]
    fn pause_before(&self, packet: &Packet) -> u32 {
        // Another CPU's packet may have read the clock later, and been taken first.
        (packet.tick.wrapping_sub(self.last_data) as i32).max(0) as u32
    }

    /// Whether data comes late enough to be a timer's retransmission of a lost tail. A lone segment
    /// waits for the full timeout (RFC 8985, section 7.2).
    #[inline(always)]
    fn may_follow_timer(&self, packet: &Packet) -> bool {
        let ticks = if self.is_mid_write == 0 {
            self.rto_ticks
        } else {
            self.probe_ticks
        };
        packet.len != 0 && self.pause_before(packet) >= ticks.into()
    }

    /// Takes a packet and gives true if it is just the one expected. Otherwise changes nothing.
    #[inline(always)]
    pub fn take_expected(&mut self, next: &mut Next, packet: &Packet) -> bool {
        if packet.seq != next.seq {
            return false;
        }
        if packet.ip_id == next.ip_id && packet.has_id & self.has_next_id != 0 {
            self.note_sequential_id(packet);
        } else if packet.ip_id == 0 && packet.is_pure() {
            // Linux answers from TIME-WAIT with the ID 0, and not with the connection's next.
            self.note_ack(packet);
            return true;
        } else if self.has_sequential_ids() || self.may_follow_timer(packet) {
            return false;
        } else if self.has_next_id != 0 {
            self.id_score = MIN_ID_SCORE;
            self.id_jumps = self.id_jumps.saturating_add(1);
        }
        *next = packet.successor();
        self.note(packet, true);
        true
    }

    #[inline(always)]
    fn note_sequential_id(&mut self, packet: &Packet) {
        if self.id_score < MAX_ID_SCORE && self.id_jumps < MAX_ID_JUMPS {
            self.id_score += 1;
        }
        // One tick can pass between any two packets, so a pause takes two.
        if !self.has_own_ids() && (packet.ack != self.last_ack || self.pause_before(packet) >= 2) {
            self.sequential_waits += 1;
        }
    }

    /// Takes any other packet, and tells how it differs.
    #[inline(always)]
    pub fn take_unexpected(
        &mut self,
        next: &mut Next,
        packet: &Packet,
        receiver: &Receiver,
    ) -> Deviation {
        let id_step = packet.ip_id.wrapping_sub(next.ip_id) as i16;
        let is_id_near =
            i32::from(id_step).abs() < MAX_ID_STEP && packet.has_id & self.has_next_id != 0;
        let leaves_hole = after(packet.seq, next.seq);
        // A keep-alive or a window probe lies one below, with a byte or none (RFC 9293, 3.8.4).
        let is_probe = packet.len <= 1 && packet.seq.wrapping_add(1) == next.seq;
        let is_old = after(next.seq, packet.seq) && packet.len != 0 && !is_probe;
        // With no score yet, a small step where a loss is likely also shows sequential IDs.
        let is_first_sign = self.id_score == 0
            && is_id_near
            && (1..64).contains(&id_step)
            && (leaves_hole || self.may_follow_timer(packet));
        let mut deviation = Deviation {
            pause: self.pause_before(packet),
            id_step: if is_id_near { id_step } else { 0 },
            has_sequential_ids: is_id_near && (self.has_sequential_ids() || is_first_sign),
            is_out_of_order: leaves_hole || is_old,
            is_mid_write: self.is_mid_write != 0,
            is_one_way: packet.ack == self.last_ack && !receiver.has_data_in_flight,
            is_wanted: false,
        };
        deviation.is_wanted = self.is_wanted(&deviation, packet, receiver);

        if self.has_next_id != 0 && self.id_score > MIN_ID_SCORE {
            let is_new_data = packet.len != 0 && !is_probe;
            // Some offloads give every segment of a batch the same ID.
            let repeats_id = packet.ip_id == self.last_id && is_new_data;
            self.id_score += if is_first_sign {
                1
            } else if !is_id_near || !deviation.is_out_of_order && repeats_id {
                -ID_PENALTY
            } else if deviation.is_out_of_order || id_step < 0 {
                // Loss or overtaking explains the step, which says nothing against the IDs.
                0
            } else if self.id_score > 2 || deviation.is_one_way && is_new_data {
                -1
            } else {
                0
            };
        }
        let successor = packet.successor();
        // While the IDs may yet prove sequential, an overtaken packet must not set them back.
        let is_overtaken =
            id_step < 0 && is_id_near && (deviation.has_sequential_ids || self.id_score == 0);
        if !is_overtaken {
            next.ip_id = successor.ip_id;
        }
        if after(successor.seq, next.seq) {
            next.seq = successor.seq;
        }
        self.note(packet, successor.seq == next.seq);
        deviation
    }

    /// Whether to submit a packet. A pause that is not worth a record adds to `possible_tails`.
    #[inline(always)]
    fn is_wanted(&mut self, deviation: &Deviation, packet: &Packet, receiver: &Receiver) -> bool {
        if deviation.is_out_of_order {
            return true;
        }
        if deviation.has_sequential_ids {
            // An IP ID missing before a pure ACK was another pure ACK's, unless data was due.
            let was_data_due = receiver.has_hole || deviation.is_one_way && receiver.has_submitted;
            return match deviation.id_step {
                1.. => packet.len != 0 || was_data_due,
                0 => false,
                ..0 => receiver.has_submitted,
            };
        }
        if !self.may_follow_timer(packet) {
            return false;
        }
        let is_timeout = deviation.pause >= self.rto_ticks.into();
        // A tail loss probe is the last segment of a write, alone (RFC 8985, section 7.3).
        let may_be_probe = packet.ends_write() && packet.segments == 1;
        let is_probe = may_be_probe && receiver.is_sent_by_timer;
        if deviation.is_mid_write && (is_timeout || is_probe) {
            return true;
        }
        let mut segments = 0;
        if is_timeout {
            segments = timeouts_in(deviation.pause, self.rto_ticks.into());
            if !packet.ends_write() {
                segments += RESTART_WINDOW;
            }
        } else if may_be_probe && !receiver.knows_echo_age {
            segments = 1;
        }
        self.possible_tails = self.possible_tails.saturating_add(segments);
        false
    }

    #[inline(always)]
    fn note_ack(&mut self, packet: &Packet) {
        if after(packet.ack, self.last_ack) {
            self.last_ack = packet.ack;
        }
    }

    /// Remembers a packet. `is_highest` if no packet has reached further into the stream.
    #[inline(always)]
    fn note(&mut self, packet: &Packet, is_highest: bool) {
        self.has_next_id = 1;
        self.last_id = packet.ip_id;
        self.note_ack(packet);
        if packet.len != 0 {
            self.last_data = packet.tick;
            if is_highest {
                self.is_mid_write = (!packet.ends_write()).into();
            }
        }
    }
}

/// How many retransmissions of one segment fit in a pause of at least `rto`: a tail loss probe, and
/// then a timer that doubles each time (RFC 6298, section 5.5). Counts up to five.
#[inline(always)]
fn timeouts_in(pause: u32, rto: u32) -> u32 {
    match pause / rto.max(1) {
        0..2 => 1,
        2..4 => 2,
        4..8 => 3,
        8..16 => 4,
        _ => 5,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A receiver of segments of 100 bytes, whose ticks are milliseconds.
    struct Stream(Inflow, Next, Receiver);

    impl Stream {
        fn new() -> Self {
            let inflow = Inflow {
                probe_ticks: 20,
                rto_ticks: 190,
                ..Inflow::zeroed()
            };
            Self(inflow, Next::default(), Receiver::zeroed())
        }

        /// If the segment is submitted, gives its step in the IP ID, where that counts packets.
        fn take(&mut self, tick: u32, number: u32, ip_id: u16) -> Option<Option<i16>> {
            let packet = Packet {
                seq: number * 100,
                len: 100,
                tick,
                ip_id,
                segments: 1,
                has_id: 1,
                flags: tcp_flag::PSH,
                ..Packet::zeroed()
            };
            if self.0.take_expected(&mut self.1, &packet) {
                return None;
            }
            let deviation = (self.0).take_unexpected(&mut self.1, &packet, &self.2);
            self.2.has_submitted |= deviation.is_wanted;
            let step = deviation.has_sequential_ids.then_some(deviation.id_step);
            deviation.is_wanted.then_some(step)
        }
    }

    /// Takes segments as their number and IP ID, with no pause.
    fn submitted<const N: usize>(packets: [(u32, u16); N]) -> [Option<Option<i16>>; N] {
        let mut stream = Stream::new();
        packets.map(|(number, ip_id)| stream.take(0, number, ip_id))
    }

    #[test]
    fn only_a_hole_and_what_fills_it_are_submitted() {
        let packets = [(0, u16::MAX), (1, 0), (3, 2), (4, 3), (2, 5), (5, 6)];
        let expected = [None, None, Some(Some(1)), None, Some(Some(1)), None];
        assert_eq!(submitted(packets), expected);
    }

    #[test]
    fn a_late_packet_does_not_turn_the_count_back() {
        let found = submitted([(0, 7), (1, 8), (3, 10), (2, 9), (4, 11)]);
        assert_eq!(found[3..], [Some(Some(-2)), None]);
    }

    #[test]
    fn nor_does_one_that_comes_before_any_two_ids_were_in_a_row() {
        let found = submitted([(1, 9), (0, 7), (2, 10), (4, 12)]);
        assert_eq!(found[2..], [None, Some(Some(1))]);
    }

    #[test]
    fn new_data_that_a_retransmission_has_overtaken_is_submitted_to_the_last() {
        let found = submitted([(0, 7), (1, 8), (0, 13), (2, 9), (3, 10), (4, 11), (5, 12)]);
        assert_eq!(found[2..], [4, -5, -4, -3, -2].map(|step| Some(Some(step))));
    }

    #[test]
    fn zero_random_and_shared_ids_count_no_packets() {
        for ids in [[0; 5], [9, 40_000, 123, 20_000, 20_002], [1, 5, 7, 12, 14]] {
            let numbers = [0, 1, 2, 3, 5];
            let found = submitted::<5>(core::array::from_fn(|n| (numbers[n], ids[n])));
            assert_eq!(found, [None, None, None, None, Some(None)], "{ids:?}");
        }
    }

    #[test]
    fn ids_are_the_connections_own_only_if_they_stay_sequential_across_waits() {
        for (pause, is_own) in [(0, false), (1, false), (30, true)] {
            let mut stream = Stream::new();
            for number in 0..20 {
                stream.take(number * pause, number, number as u16);
            }
            assert_eq!(stream.0.has_own_ids(), is_own, "{pause}");
        }
    }

    #[test]
    fn a_timeout_may_hide_a_lost_tail_unless_the_ids_are_sequential() {
        for (step, possible) in [(0, 1 + 2), (1, 0)] {
            let mut stream = Stream::new();
            for (number, tick) in [0, 100, 300, 800].into_iter().enumerate() {
                assert_eq!(stream.take(tick, number as u32, number as u16 * step), None);
            }
            assert_eq!(stream.0.possible_tails, possible);
        }
    }
}
