//! The one rule for which ACKs matter, shared by the TC program and the capture source.
//!
//! ACKs are selected from the first sign of a hole or the first retransmission, until one flight
//! after the recovery. No other ACK can change a verdict, so a clean connection yields no records.

use bytemuck::Zeroable;

use crate::record::AckFields;

/// Whether sequence number `a` comes after `b`.
#[inline(always)]
pub fn after(a: u32, b: u32) -> bool {
    (b.wrapping_sub(a) as i32) < 0
}

/// An ACK that has just arrived.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// Its header.
    pub fields: AckFields,
    /// It carries no data and no FIN.
    pub is_pure: bool,
    /// It has a SACK option.
    pub has_blocks: bool,
}

/// The sender's state at that moment.
#[derive(Clone, Copy)]
pub struct Sender {
    /// One past the highest byte sent.
    pub snd_nxt: u32,
    /// How many times it has retransmitted.
    pub retransmits: u32,
    /// `snd_nxt` at the last retransmission (RFC 6675's RecoveryPoint).
    pub recovery_point: u32,
    /// The last retransmission is recent enough to draw a duplicate notice (see `late_packet_wait`).
    pub awaits_notice: bool,
    /// SACK was agreed.
    pub has_sack: bool,
}

/// What is remembered from one ACK to the next.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub struct Selector {
    /// The highest ACK so far, with the IP identification of the latest.
    pub last: AckFields,
    /// [`Sender::retransmits`] when an ACK last passed the recovery point.
    pub answered: u32,
    /// `snd_nxt` at that time: the end of the flight after the recovery.
    next_flight_end: u32,
    /// Pure ACKs that repeated `last.ack` and were left out.
    pub repeats: u16,
    /// Whether the last ACK was left out.
    pub has_skipped: u8,
    /// Whether the receiver is known to have a hole.
    in_disorder: u8,
    /// Whether `next_flight_end` has yet to be acknowledged.
    in_next_flight: u8,
    /// The TC program sets this to 1 while it lets ACKs bypass the selector, and calls
    /// [`Selector::resume`] before it next uses it.
    pub is_behind: u8,
    padding: [u8; 2],
}

impl Selector {
    /// Takes the highest of the ACKs that bypassed this selector, with its window field.
    #[inline(always)]
    pub fn resume(&mut self, ack: u32, window: u16) {
        self.last.ack = ack;
        self.last.window = window;
        self.repeats = 0;
        self.has_skipped = 1;
    }

    /// Whether the next ACK is wanted even if it shows no hole.
    #[inline(always)]
    pub fn is_following(&self, retransmits: u32) -> bool {
        retransmits != self.answered || self.in_disorder | self.in_next_flight != 0
    }

    /// Moves on by one ACK, and tells whether to submit it.
    #[inline(always)]
    pub fn select(&mut self, arrival: &Arrival, sender: &Sender) -> bool {
        let AckFields { ack, window, ip_id } = arrival.fields;
        let advances = after(ack, self.last.ack);
        let repeats = !advances && arrival.is_pure;
        // RFC 5681, section 2. With nothing in flight, it answers a keep-alive or a window probe.
        let is_duplicate = repeats && window == self.last.window && ack != sender.snd_nxt;
        let shows_hole = arrival.has_blocks || is_duplicate && !sender.has_sack;
        // The peer's own data tells nothing while it acknowledges nothing new.
        let is_wanted = shows_hole
            || (advances || repeats) && self.is_following(sender.retransmits)
            || repeats && sender.awaits_notice;

        if is_wanted {
            // Without SACK, a hole is there until the cumulative ACK moves.
            let stays = self.in_disorder != 0 && !advances && !sender.has_sack;
            self.in_disorder = (shows_hole || stays).into();
        }
        self.follow_recovery(ack, arrival.has_blocks, sender);
        self.repeats = if is_wanted || advances {
            0
        } else {
            // Adds 0 or 1 without a branch, which spares the verifier a path.
            self.repeats.saturating_add(repeats.into())
        };
        self.has_skipped = (!is_wanted).into();
        self.last.ip_id = ip_id;
        if !after(self.last.ack, ack) {
            self.last = arrival.fields;
        }
        is_wanted
    }

    /// A recovery ends when data sent after its last retransmission is acknowledged. One more
    /// flight is followed, since an original can arrive well after its retransmission.
    #[inline(always)]
    fn follow_recovery(&mut self, ack: u32, has_blocks: bool, sender: &Sender) {
        // A sender that has nothing more to send never gets past the recovery point.
        let is_idle = ack == sender.recovery_point && !sender.awaits_notice && !has_blocks;
        if is_idle {
            self.in_disorder = 0;
        }
        if sender.retransmits != self.answered && (after(ack, sender.recovery_point) || is_idle) {
            self.answered = sender.retransmits;
            self.next_flight_end = sender.snd_nxt;
            self.in_next_flight = 1;
        }
        if !after(self.next_flight_end, ack) {
            self.in_next_flight = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives each ACK, as its number and whether it has SACK blocks, and tells which were wanted.
    fn wanted<const N: usize>(sender: Sender, acks: [(u32, bool); N]) -> [bool; N] {
        let mut selector = Selector::zeroed();
        acks.map(|(ack, has_blocks)| {
            let mut fields = AckFields::zeroed();
            fields.ack = ack;
            let is_pure = true;
            selector.select(
                &Arrival {
                    fields,
                    is_pure,
                    has_blocks,
                },
                &sender,
            )
        })
    }

    const CLEAN: Sender = Sender {
        snd_nxt: 40,
        retransmits: 0,
        recovery_point: 0,
        awaits_notice: false,
        has_sack: true,
    };

    #[test]
    fn a_hole_is_followed_until_it_closes() {
        let acks = [(1, false), (1, false), (1, true), (5, false), (6, false)];
        assert_eq!(wanted(CLEAN, acks), [false, false, true, true, false]);

        let plain = Sender {
            has_sack: false,
            ..CLEAN
        };
        let acks = [1, 1, 5, 6, 40, 40].map(|ack| (ack, false));
        assert_eq!(
            wanted(plain, acks),
            [false, true, true, false, false, false]
        );
    }

    #[test]
    fn a_recovery_is_followed_for_one_more_flight_and_then_only_repeats() {
        let retransmitting = Sender {
            retransmits: 1,
            recovery_point: 20,
            awaits_notice: true,
            ..CLEAN
        };
        let acks = [20, 21, 40, 41, 41].map(|ack| (ack, false));
        assert_eq!(
            wanted(retransmitting, acks),
            [true, true, true, false, true]
        );
    }
}
