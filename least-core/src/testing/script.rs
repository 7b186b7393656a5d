//! Packet scripts for tests, in segment numbers and milliseconds.
//!
//! Segment `n` is the bytes from `n * MSS` up to `(n + 1) * MSS`, and `ack(n)` asks for segment
//! `n`. A method that names a header field, such as `sack`, amends the packet before it.

use std::fmt::Debug;
use std::ops::Range;

use crate::event::{
    Ack, InFlight, Kind, Nanos, Resume, Retransmit, Seq, SeqRange, Timestamps, Trigger,
};

pub const MSS: u32 = 1000;
pub const WINDOW: u16 = 500;

/// The events of a script, in order.
pub type Steps = Vec<(Nanos, Kind)>;

/// One direction of a connection, as its sender sees it.
#[derive(Clone, Default)]
pub struct Script {
    /// With an initial sequence number of 0.
    steps: Steps,
    now: Nanos,
    snd_una: u32,
    snd_nxt: u32,
    rtt_us: u32,
    queue_us: u32,
    window: u16,
    left_out: Option<Resume>,
}

/// The bytes of some segments, before the initial sequence number is added.
pub fn bytes(segments: Range<u32>) -> SeqRange {
    SeqRange {
        start: seq(segments.start),
        end: seq(segments.end),
    }
}

fn seq(segment: u32) -> Seq {
    Seq(segment.wrapping_mul(MSS))
}

impl Script {
    /// Starts with `segments` sent once, and all before them acknowledged.
    pub fn sent(segments: Range<u32>) -> Self {
        Self {
            snd_una: segments.start,
            snd_nxt: segments.end,
            window: WINDOW,
            ..Self::default()
        }
    }

    /// Sets the clock for what follows.
    pub fn at(mut self, ms: u64) -> Self {
        self.now = ms * 1_000_000;
        self
    }

    /// Sets the shortest and the smoothed round trip that later retransmissions report.
    pub fn rtt(mut self, ms: u32) -> Self {
        self.rtt_us = ms * 1000;
        self
    }

    /// As [`Script::rtt`], in microseconds.
    pub fn rtt_micros(mut self, micros: u32) -> Self {
        self.rtt_us = micros;
        self
    }

    /// Sets by how much the smoothed round trip exceeds the shortest.
    pub fn queue(mut self, ms: u32) -> Self {
        self.queue_us = ms * 1000;
        self
    }

    /// Sends new data. That is no event: it shows in the `snd_nxt` of the next.
    pub fn send(mut self, segments: Range<u32>) -> Self {
        assert_eq!(segments.start, self.snd_nxt, "new data follows the old");
        self.snd_nxt = segments.end;
        self
    }

    /// Resends one segment.
    pub fn resend(self, segment: u32, trigger: Trigger) -> Self {
        self.resend_batch(segment..segment + 1, trigger)
    }

    /// Resends several segments as one GSO batch.
    pub fn resend_batch(mut self, segments: Range<u32>, trigger: Trigger) -> Self {
        let rtx = Retransmit {
            range: bytes(segments),
            segment_size: MSS,
            trigger,
            snd_una: seq(self.snd_una),
            snd_nxt: seq(self.snd_nxt),
            outstanding: self.snd_nxt.saturating_sub(self.snd_una),
            rtt_min_us: self.rtt_us,
            srtt_us: self.rtt_us + self.queue_us,
            ..Retransmit::default()
        };
        self.steps.push((self.now, Kind::Retransmit(rtx)));
        self
    }

    pub fn tsval(self, tsval: u32) -> Self {
        self.amend_resend(|rtx| rtx.tsval = Some(tsval))
    }

    /// A pure ACK that asks for segment `next`.
    pub fn ack(mut self, next: u32) -> Self {
        self.snd_una = self.snd_una.max(next);
        let ack = Ack {
            ack: seq(next),
            window: self.window,
            pure: true,
            snd_nxt: seq(self.snd_nxt),
            resumes: self.left_out.take(),
            ..Ack::default()
        };
        self.steps.push((self.now, Kind::Ack(ack)));
        self
    }

    /// ACKs that the source leaves out: up to `next`, and then `duplicates` of that one.
    pub fn unseen_acks(mut self, next: u32, duplicates: u16) -> Self {
        self.snd_una = self.snd_una.max(next);
        self.left_out = Some(Resume {
            ack: seq(next),
            window: self.window,
            duplicates,
            ip_id: None,
        });
        self
    }

    /// Adds a SACK block after the others.
    pub fn sack(self, segments: Range<u32>) -> Self {
        self.amend_ack(|ack| {
            let blocks = ack.sacks.blocks().iter().copied();
            ack.sacks = blocks.chain([bytes(segments)]).collect();
        })
    }

    /// Puts a D-SACK first. One above the cumulative ACK must follow the `sack` that covers it.
    pub fn dsack(self, segments: Range<u32>) -> Self {
        self.amend_ack(|ack| {
            let duplicate = bytes(segments);
            let blocks = ack.sacks.blocks().iter().copied();
            ack.sacks = [duplicate].into_iter().chain(blocks).collect();
            assert_eq!(ack.dsack(), Some(duplicate), "not a D-SACK by RFC 2883");
        })
    }

    /// Adds the timestamp option. The peer's own clock is the script's, in milliseconds.
    pub fn echo(self, echo: u32) -> Self {
        let value = (self.now / 1_000_000) as u32;
        self.amend_ack(|ack| ack.timestamps = Some(Timestamps { value, echo }))
    }

    /// Numbers the ACK, as the IPv4 identification does.
    pub fn id(self, id: u16) -> Self {
        self.amend_ack(|ack| ack.ip_id = Some(id))
    }

    /// Numbers all ACKs so far, with none missing.
    pub fn numbered(mut self) -> Self {
        let mut id = 0;
        for (_, kind) in &mut self.steps {
            if let Kind::Ack(ack) = kind {
                id += 1;
                ack.ip_id = Some(id);
            }
        }
        self
    }

    /// Sets the window of this ACK and of those that follow.
    pub fn window(mut self, window: u16) -> Self {
        self.window = window;
        self.amend_ack(|ack| ack.window = window)
    }

    pub fn carrying_data(self) -> Self {
        self.amend_ack(|ack| ack.pure = false)
    }

    /// The socket gives up.
    pub fn abandon(mut self) -> Self {
        let in_flight = InFlight::new(
            bytes(self.snd_una..self.snd_nxt),
            self.snd_nxt - self.snd_una,
        );
        self.steps.push((self.now, Kind::Abandoned(in_flight)));
        self
    }

    /// Adds `shift` to the SACK blocks of all ACKs so far, as a firewall does that rewrites sequence
    /// numbers and forgets the blocks.
    pub fn shifted(mut self, shift: u32) -> Self {
        for (_, kind) in &mut self.steps {
            if let Kind::Ack(ack) = kind {
                let moved = |block: &SeqRange| SeqRange {
                    start: block.start + shift,
                    end: block.end + shift,
                };
                ack.sacks = ack.sacks.blocks().iter().map(moved).collect();
            }
        }
        self
    }

    /// Changes the last ACK freely, with sequence numbers as [`bytes`] gives them.
    pub fn amend_ack(mut self, amend: impl FnOnce(&mut Ack)) -> Self {
        match self.steps.last_mut() {
            Some((_, Kind::Ack(ack))) => amend(ack),
            other => panic!("the last step is no ACK: {other:?}"),
        }
        self
    }

    /// Changes the last retransmission freely, with sequence numbers as [`bytes`] gives them.
    pub fn amend_resend(mut self, amend: impl FnOnce(&mut Retransmit)) -> Self {
        match self.steps.last_mut() {
            Some((_, Kind::Retransmit(rtx))) => amend(rtx),
            other => panic!("the last step is no retransmission: {other:?}"),
        }
        self
    }

    /// The events, with segment 0 starting at `isn`.
    pub fn steps(&self, isn: u32) -> Steps {
        let shift = |range: SeqRange| SeqRange {
            start: range.start + isn,
            end: range.end + isn,
        };
        let mut steps = self.steps.clone();
        for (_, kind) in &mut steps {
            if let Kind::Retransmit(rtx) = kind {
                rtx.range = shift(rtx.range);
                rtx.snd_una = rtx.snd_una + isn;
                rtx.snd_nxt = rtx.snd_nxt + isn;
            } else if let Kind::Ack(ack) = kind {
                ack.ack = ack.ack + isn;
                ack.snd_nxt = ack.snd_nxt + isn;
                ack.sacks = ack.sacks.blocks().iter().copied().map(shift).collect();
                if let Some(resume) = &mut ack.resumes {
                    resume.ack = resume.ack + isn;
                }
            } else if let Kind::Abandoned(in_flight) = kind {
                in_flight.range = shift(in_flight.range);
            }
        }
        steps
    }

    /// What `play` makes of the events, which must be the same wherever the numbers wrap: at the
    /// edge or in the middle of any of the first 32 segments, as unsigned or as signed numbers.
    #[track_caller]
    pub fn run<T: PartialEq + Debug>(&self, play: impl Fn(Steps) -> T) -> T {
        let outcome = play(self.steps(0));
        for half_segments in 1..=64 {
            for wrap in [0_u32, 1 << 31] {
                let isn = wrap.wrapping_sub(half_segments * MSS / 2);
                assert_eq!(play(self.steps(isn)), outcome, "starting at {isn}");
            }
        }
        outcome
    }
}

#[test]
fn a_script_fills_in_the_state_of_the_sender() {
    let script = Script::sent(1..4).rtt(10);
    let script = script.at(5).resend(1, Trigger::Fast).tsval(5).send(4..6);
    let script = script.at(15).ack(2).sack(3..5).dsack(3..4).echo(5);
    let rtx = Retransmit {
        range: SeqRange::new(u32::MAX - 499, 500),
        segment_size: MSS,
        trigger: Trigger::Fast,
        tsval: Some(5),
        snd_una: Seq(u32::MAX - 499),
        snd_nxt: Seq(2500),
        outstanding: 3,
        rtt_min_us: 10_000,
        srtt_us: 10_000,
        ..Retransmit::default()
    };
    let blocks = [SeqRange::new(1500, 2500), SeqRange::new(1500, 3500)];
    let ack = Ack {
        ack: Seq(500),
        window: WINDOW,
        pure: true,
        sacks: blocks.into_iter().collect(),
        timestamps: Some(Timestamps { value: 15, echo: 5 }),
        snd_nxt: Seq(4500),
        ..Ack::default()
    };
    let expected = [
        (5_000_000, Kind::Retransmit(rtx)),
        (15_000_000, Kind::Ack(ack)),
    ];
    assert_eq!(script.steps(u32::MAX - 1499), expected);
}
