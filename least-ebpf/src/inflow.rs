//! The one rule for which of the peer's packets bear on inbound loss, shared by the ingress
//! program and the capture source.
//!
//! A packet that follows the one before it, in sequence number and in IPv4 identification, tells
//! nothing new. All those are left out, which is why a clean download costs nothing.

use bytemuck::{Pod, Zeroable};

use crate::selector::after;

/// A longer step in the identification, either way, is no count of lost or late packets.
const MAX_ID_STEP: i32 = 8192;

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
    /// The identification of its first packet.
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

    #[inline(always)]
    fn end(&self) -> u32 {
        (self.seq.wrapping_add(self.len)).wrapping_add((self.flags & tcp_flag::FIN).into())
    }
}

/// What is remembered from one packet to the next.
#[repr(C, align(8))]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Inflow {
    /// One past the highest sequence number seen.
    pub next_seq: u32,
    /// The last acknowledgment number.
    pub last_ack: u32,
    /// When data last came.
    pub last_data: u32,
    /// A pause of so many ticks amid a message may be a timer's.
    pub pause: u16,
    /// The identification that would follow the highest one seen.
    pub next_id: u16,
    /// Rises with each packet that is numbered in a row, and falls with each that is not.
    pub trust: i8,
    /// 1 once a packet has been seen.
    pub has_begun: u8,
    /// 1 if the last data did not end a write: it lacked PSH.
    pub is_amid: u8,
    /// Unused.
    pub padding: [u8; 5],
}

/// How a packet departs from what was expected.
#[derive(Clone, Copy, Zeroable)]
pub struct Departure {
    /// It leaves a hole, or brings data from below the highest seen.
    pub is_out_of_order: bool,
    /// It came after a pause amid a message.
    pub follows_pause: bool,
    /// Whether [`Inflow::next_id`] could be gone by.
    pub is_numbered: bool,
    /// If so, how many packets went missing before it; negative if it was overtaken.
    pub id_step: i16,
}

impl Inflow {
    /// Whether the peer numbers this connection's packets in a row, as Linux does over IPv4. Other
    /// stacks share one counter among connections, or send zero or random numbers (RFC 7739,
    /// section 5).
    #[inline(always)]
    pub fn is_numbered(&self) -> bool {
        self.trust > 0
    }

    #[inline(always)]
    fn follows_pause(&self, packet: &Packet) -> bool {
        self.is_amid != 0
            && packet.len != 0
            && packet.tick.wrapping_sub(self.last_data) > self.pause.into()
    }

    /// Takes a packet and gives true if it is just the one expected. Otherwise changes nothing.
    #[inline(always)]
    pub fn take_expected(&mut self, packet: &Packet) -> bool {
        let fits = packet.ip_id == self.next_id && packet.has_id & self.has_begun != 0;
        if packet.seq != self.next_seq
            || !fits && (self.is_numbered() || self.follows_pause(packet))
        {
            return false;
        }
        if fits {
            self.trust += i8::from(self.trust < 32);
        } else if self.has_begun != 0 {
            self.trust = -8;
        }
        self.next_id = packet.ip_id.wrapping_add(packet.segments);
        self.next_seq = packet.end();
        self.note(packet);
        true
    }

    /// Takes any other packet.
    #[inline(always)]
    pub fn take_unexpected(&mut self, packet: &Packet) -> Departure {
        let id_step = packet.ip_id.wrapping_sub(self.next_id) as i16;
        let is_near = i32::from(id_step).abs() < MAX_ID_STEP && packet.has_id & self.has_begun != 0;
        let leaves_hole = after(packet.seq, self.next_seq);
        // A keep-alive or a window probe lies one below, with a byte or none (RFC 9293, 3.8.4).
        let is_probe = packet.len <= 1 && packet.seq.wrapping_add(1) == self.next_seq;
        let is_old = after(self.next_seq, packet.seq) && packet.len != 0 && !is_probe;
        // Before any two packets have come in a row, a hole with a small step is as telling.
        let is_first_sign = self.trust == 0 && leaves_hole && (1..64).contains(&id_step);
        let departure = Departure {
            is_out_of_order: leaves_hole || is_old,
            follows_pause: self.follows_pause(packet),
            is_numbered: is_near && (self.is_numbered() || is_first_sign),
            id_step,
        };
        if self.has_begun != 0 && self.trust > -8 {
            self.trust += match () {
                _ if is_first_sign && is_near => 1,
                _ if !is_near => -4,
                _ if departure.is_out_of_order => 0,
                // Newer data never has an older number, but offloads that repeat one make it so.
                _ if id_step < 0 && packet.len != 0 && !is_probe => -8,
                _ => -i8::from(self.trust > 2 || packet.ack == self.last_ack && packet.len != 0),
            };
        }
        if !departure.is_numbered || id_step >= 0 {
            self.next_id = packet.ip_id.wrapping_add(packet.segments);
        }
        if after(packet.end(), self.next_seq) {
            self.next_seq = packet.end();
        }
        self.note(packet);
        departure
    }

    #[inline(always)]
    fn note(&mut self, packet: &Packet) {
        (self.last_ack, self.has_begun) = (packet.ack, 1);
        if packet.len != 0 {
            self.last_data = packet.tick;
            self.is_amid = (packet.flags & (tcp_flag::PSH | tcp_flag::FIN) == 0).into();
        }
    }

    /// Whether `packet` looks like the very one that was last taken.
    #[inline(always)]
    pub fn was_last(&self, packet: &Packet) -> bool {
        let next_id = packet.ip_id.wrapping_add(packet.segments);
        (packet.end(), packet.ack, next_id) == (self.next_seq, self.last_ack, self.next_id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives segments as their number and identification. Tells for each that was unexpected its
    /// number, and the step in the identification if that could be gone by.
    fn unexpected<const N: usize>(packets: [(u32, u16); N]) -> [Option<(u32, Option<i16>)>; N] {
        let mut inflow = Inflow::zeroed();
        packets.map(|(number, ip_id)| {
            let (seq, len, segments, has_id) = (number * 100, 100, 1, 1);
            let packet = Packet {
                seq,
                len,
                ip_id,
                segments,
                has_id,
                ..Packet::zeroed()
            };
            let departure =
                (!inflow.take_expected(&packet)).then(|| inflow.take_unexpected(&packet))?;
            Some((number, departure.is_numbered.then_some(departure.id_step)))
        })
    }

    #[test]
    fn only_a_hole_and_what_fills_it_are_unexpected() {
        let packets = [(0, u16::MAX), (1, 0), (3, 2), (4, 3), (2, 5), (5, 6)];
        let expected = [
            None,
            None,
            Some((3, Some(1))),
            None,
            Some((2, Some(1))),
            None,
        ];
        assert_eq!(unexpected(packets), expected);
    }

    #[test]
    fn a_late_packet_does_not_turn_the_count_back() {
        let found = unexpected([(0, 7), (1, 8), (3, 10), (2, 9), (4, 11)]);
        assert_eq!(found[3..], [Some((2, Some(-2))), None]);
    }

    #[test]
    fn zero_random_and_shared_numbers_are_not_gone_by() {
        for ids in [[0; 5], [9, 40_000, 123, 20_000, 20_002], [1, 5, 7, 12, 14]] {
            let found = unexpected([
                (0, ids[0]),
                (1, ids[1]),
                (2, ids[2]),
                (3, ids[3]),
                (5, ids[4]),
            ]);
            assert_eq!(found, [None, None, None, None, Some((5, None))], "{ids:?}");
        }
    }
}
