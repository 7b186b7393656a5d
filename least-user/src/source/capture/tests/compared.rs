//! Two captures of one transfer, as `compare` reads them.

use least_core::compare::{Comparison, Found};

use super::wire::{self, ETHERNET, Packet, ack, data, fin, opened, sack, transfer};
use crate::source::file;

/// Sent, and the range of the loss.
fn compared(files: [&[u8]; 2]) -> [u64; 3] {
    let mut comparison = Comparison::new(9);
    let mut all = Vec::new();
    for (index, bytes) in files.into_iter().enumerate() {
        file::sight("file", bytes, 9, |it| all.extend(comparison.add(index, it))).unwrap();
    }
    let [Found::Pair(_, rows)] = &all[..] else {
        panic!("not one pair");
    };
    let figures = &rows[0].figures;
    [figures.segments_sent, figures.lost_min, figures.lost_max]
}

/// [`transfer`] at the receiver, with GRO. The duplicate comes at once, and is alike in every bit.
fn arrivals() -> Vec<Packet> {
    let mut packets = opened(
        true,
        &[
            data(30, 0, 1000),
            ack(30, 1000),
            data(30, 2000, 2000),
            sack(30, 1000, 2000, 4000),
            data(31, 1000, 1000),
            data(31, 4000, 1000),
            data(31, 4000, 1000),
            ack(31, 5000),
            fin(data(71, 5000, 0)),
            fin(ack(71, 5001)),
        ],
    );
    packets[0].ms = 20;
    packets
}

#[test]
fn a_batch_at_one_point_is_set_against_segments_at_the_other() {
    let [near, far] = [transfer(), arrivals()].map(|packets| wire::capture(&packets));
    assert_eq!(compared([&near, &far]), [7, 1, 1]);
    assert_eq!(compared([&far, &near]), [7, 1, 1]);
}

#[test]
fn a_capture_that_shows_every_packet_twice_counts_each_once() {
    let frames = wire::frames(&transfer(), ETHERNET);
    let twice: Vec<_> = frames
        .iter()
        .flat_map(|it| [it.clone(), it.clone()])
        .collect();
    let near = wire::pcap(&twice, 1, false, false);
    assert_eq!(compared([&near, &wire::capture(&arrivals())]), [7, 1, 1]);
}
