//! Damaged input through the readers, the tracker and every output.
//!
//! `LEAST_FUZZ_ROUNDS` sets the number of rounds, each of which has its own seed.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::wire::*;
use super::*;
use crate::fuzz::check_file;

fn rounds(make: impl Fn(&mut ChaCha8Rng) -> Vec<u8>) {
    let rounds = std::env::var("LEAST_FUZZ_ROUNDS").map_or(2000, |text| text.parse().unwrap());
    let spent = || Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap());
    let mut rows = 0;
    for seed in 0..rounds {
        let (file, start) = (make(&mut ChaCha8Rng::seed_from_u64(seed)), spent());
        rows += std::panic::catch_unwind(|| check_file(&file, seed))
            .unwrap_or_else(|_| panic!("seed {seed}"));
        assert!(spent() - start < Duration::from_secs(2), "seed {seed}");
    }
    assert!(
        rows > rounds / 4,
        "the damage keeps the tracker from seeing anything"
    );
}

fn damage(bytes: &mut [u8], rng: &mut ChaCha8Rng) {
    let rest = bytes.split_at_mut(rng.random_range(0..bytes.len())).1;
    let len = rest.len().min(1 << rng.random_range(0..4));
    match rng.random_range(0..4) {
        0 => rest[0] ^= 1 << rng.random_range(0..8),
        1 => rest[..len].fill(0),
        2 => rest[..len].fill(255),
        _ => rng.fill(&mut rest[..len]),
    }
}

/// A sound transfer with packets at random put in.
fn muddle(rng: &mut ChaCha8Rng) -> Vec<Packet> {
    let mut packets = transfer().split_off(rng.random_range(0..4));
    for _ in 0..rng.random_range(0..30) {
        let [at, from, to] =
            [(); 3].map(|()| rng.random_range(0..14) * 500 + rng.random_range(0..2));
        let ms = rng.random_range(0..900);
        let mut packet = match rng.random_range(0..5) {
            0 => ack(ms, at),
            1 => sack(ms, at, from, to),
            2 => data(ms, at, 1),
            _ => data(ms, at, from),
        };
        packet.is_closed = rng.random_ratio(1, 9);
        if rng.random_ratio(1, 20) {
            packet.flags = rng.random();
        }
        packets.insert(rng.random_range(0..=packets.len()), packet);
    }
    packets
}

#[test]
fn damaged_captures() {
    rounds(|rng| {
        let packets = muddle(rng);
        let ipv6: Vec<_> = packets.iter().map(|packet| packet.ipv6(1)).collect();
        let mut file = match rng.random_range(0..8) {
            0 => gzip(&capture(&packets)),
            1..4 => pcapng(&ipv6, rng.random()),
            _ => capture(&packets),
        };
        (0..rng.random_range(0..12)).for_each(|_| damage(&mut file, rng));
        file
    });
}

#[test]
fn damaged_options() {
    rounds(|rng| {
        let mut packets = muddle(rng);
        for packet in &mut packets {
            packet.options.extend([
                1,
                1,
                8,
                10,
                0,
                0,
                0,
                rng.random(),
                0,
                0,
                0,
                rng.random(),
                1,
                3,
                3,
                7,
            ]);
            damage(&mut packet.options, rng);
        }
        capture(&packets)
    });
}

#[test]
fn damaged_recordings_with_sound_checksums() {
    rounds(|rng| {
        let mut file = recording(&events(&capture(&muddle(rng)), 9).unwrap());
        let mut rest = &mut file[12..];
        while let Some((len, after)) = rest.split_first_chunk_mut() {
            let (body, after) = after.split_at_mut(u16::from_le_bytes(*len).into());
            if rng.random_ratio(1, 3) {
                damage(body, rng);
            }
            after[..4].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
            rest = &mut after[4..];
        }
        file
    });
}
