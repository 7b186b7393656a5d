//! Events that no TCP would produce, for property tests.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::event::{Ack, Kind, Resume, Retransmit, Seq, SeqRange, Timestamps, Trigger};

/// The same cases on every run.
pub(crate) fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(2003),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Numbers that collide, that sit at either wrap, and that mean nothing at all.
fn number() -> impl Strategy<Value = u32> {
    let near = |point: u32| (0..16_u32).prop_map(move |n| point.wrapping_add(n).wrapping_sub(8));
    prop_oneof![4 => near(0), 1 => near(1 << 31), 1 => any::<u32>()]
}

fn range() -> impl Strategy<Value = SeqRange> {
    (number(), number()).prop_map(|(start, end)| SeqRange::new(start, end))
}

/// A retransmission, or an ACK with up to `max_blocks` SACK blocks.
pub(crate) fn nonsense(max_blocks: usize) -> impl Strategy<Value = Kind> {
    let numbers = [number(), number(), number(), number()];
    let rtx = (
        range(),
        range(),
        numbers,
        option::of(number()),
        0..Trigger::ALL.len(),
    );
    let rtx = rtx.prop_map(
        |(range, flight, [size, outstanding, rtt, wait], tsval, trigger)| {
            Kind::Retransmit(Retransmit {
                range,
                segment_size: size,
                trigger: Trigger::ALL[trigger],
                tsval,
                snd_una: flight.start,
                snd_nxt: flight.end,
                outstanding,
                rtt_min_us: rtt,
                srtt_us: rtt,
                waited_us: wait,
                paced_us: wait,
            })
        },
    );
    let resume = option::weighted(0.2, (number(), any::<u16>()));
    let extras = (option::of(number()), option::of(0..4_u16));
    let ack = (
        range(),
        vec(range(), 0..=max_blocks),
        0..2_u16,
        resume,
        extras,
    );
    let ack = ack.prop_map(|(flight, blocks, window, resume, (echo, ip_id))| {
        Kind::Ack(Ack {
            ack: flight.start,
            snd_nxt: flight.end,
            window,
            pure: true,
            sacks: blocks.into_iter().collect(),
            timestamps: echo.map(|echo| Timestamps { value: 0, echo }),
            ip_id,
            resumes: resume.map(|(ack, duplicates)| Resume {
                ack: Seq(ack),
                window,
                duplicates,
                ip_id,
            }),
        })
    });
    prop_oneof![rtx, ack]
}
