//! What is inferred of the sender.

use super::wire::*;
use super::*;
use crate::event::{Kind, Retransmit, Trigger};

fn copies(packets: &[Packet]) -> Vec<Retransmit> {
    let events = events(&capture(packets), 9).unwrap().into_iter();
    let copy = |event: Event| match event.kind {
        Kind::Retransmit(copy) => Some(copy),
        _ => None,
    };
    events.filter_map(copy).collect()
}

#[test]
fn triggers_follow_from_timing_and_acks() {
    use Trigger::*;
    assert!(copies(&transfer()).iter().all(|copy| copy.trigger == Fast));
    let packets = opened(
        true,
        &[
            data(30, 0, 3000),
            data(72, 2000, 1000),
            data(300, 0, 1000),
            data(750, 0, 1000),
            ack(751, 1000),
            data(751, 1000, 1000),
        ],
    );
    let copies = copies(&packets);
    let found: Vec<_> = copies
        .iter()
        .map(|copy| (copy.trigger, copy.waited_us, copy.outstanding))
        .collect();
    assert_eq!(
        found,
        [
            (TailProbe, 42_000, 3),
            (Timeout, 228_000, 3),
            (Timeout, 450_000, 3),
            (AfterTimeout, 0, 2)
        ]
    );
    // The ACK for the resent segment times nothing.
    assert_eq!((copies[3].rtt_min_us, copies[3].srtt_us), (20_000, 20_000));
}

#[test]
fn large_packets_count_as_their_segments() {
    assert_eq!(counts(&row(&opened(true, &[data(30, 0, 100_500)])))[0], 101);
    for size in [1460, 1400, 8960] {
        let row = row(&[
            data(0, 0, 5 * size),
            data(0, 5 * size, 2 * size + 9),
            ack(20, size),
        ]);
        assert_eq!((counts(&row)[0], row.open.partial), (8, true), "{size}");
    }
}

#[test]
fn a_guessed_size_gives_way_to_the_packets() {
    // The first suggests 1400, but what fits on Ethernet may have been one segment.
    assert_eq!(counts(&row(&[data(0, 0, 4200), data(0, 4200, 1460)]))[0], 4);
    let mut at = 0;
    let packets = [4200, 2920, 4380, 2920, 4380, 14_600].map(|len| {
        at += len;
        data(0, at - len, len)
    });
    let sent = |packets: &[Packet]| counts(&row(packets))[0];
    assert_eq!(sent(&packets) - sent(&packets[..5]), 10);
}

#[test]
fn a_retransmission_may_carry_new_data() {
    let packets = opened(
        false,
        &[data(30, 0, 400), data(300, 0, 2000), ack(320, 2000)],
    );
    assert_eq!(counts(&row(&packets)), [3, 1, 1]);
    assert_eq!(copies(&packets)[0].range.len(), 400);
}

#[test]
fn probes_syns_and_fins_are_kept_apart() {
    let closed = |ms| Packet {
        is_closed: true,
        ..ack(ms, 1000)
    };
    let mut packets = opened(
        true,
        &[
            data(30, 0, 1000),
            ack(50, 1000),
            data(900, 999, 1),
            sack(920, 1000, 999, 1000),
            closed(930),
            data(1200, 1000, 1),
            closed(1220),
            data(1600, 1000, 1),
            ack(1620, 1000),
            data(1620, 1000, 1000),
            ack(1640, 2000),
            fin(data(1650, 2000, 0)),
            fin(data(1950, 2000, 0)),
        ],
    );
    packets.insert(
        1,
        Packet {
            ms: 10,
            ..packets[0].clone()
        },
    );
    let row = row(&packets);
    assert_eq!(
        (counts(&row), row.figures.control_retransmits),
        ([2, 0, 0], 4)
    );
}

#[test]
fn each_sender_and_each_use_of_a_tuple_has_a_row() {
    let again = transfer().into_iter().map(|packet| Packet {
        ms: packet.ms + 100,
        ..packet
    });
    let rows = report(&capture(&[transfer(), again.collect()].concat()), 9).0;
    assert_eq!(rows.iter().map(counts).collect::<Vec<_>>(), [[7, 2, 1]; 2]);

    let both = opened(
        true,
        &[
            data(30, 0, 10),
            Packet {
                len: 10,
                ..ack(50, 10)
            },
        ],
    );
    let rows = report(&capture(&both), 9).0;
    let found: Vec<_> = rows
        .iter()
        .map(|row| (row.open.is_server, warnings(row)))
        .collect();
    assert_eq!(
        found,
        [
            (Some(false), vec![]),
            (Some(true), vec![Warning::NotAtSender])
        ]
    );
}

#[test]
fn a_poor_vantage_is_told() {
    let mut sent = transfer();
    sent.retain(|packet| !packet.is_reply);
    assert!(warnings(&row(&sent)).contains(&Warning::OneDirection));
    assert_eq!(counts(&row(&sent)), [7, 2, 2]);

    let holed = |rest: &[Packet]| {
        row(&opened(
            true,
            &[&[data(30, 0, 1000), data(30, 2000, 1000)], rest].concat(),
        ))
    };
    let gap = holed(&[ack(50, 3000)]);
    assert_eq!(
        (counts(&gap), warnings(&gap)),
        ([3, 0, 0], vec![Warning::CaptureGaps])
    );
    // One hole does not outweigh the handshake: the capture missed an original that was lost.
    let missed = holed(&[data(50, 1000, 1000), ack(70, 3000)]);
    assert_eq!((counts(&missed), warnings(&missed)), ([4, 1, 1], vec![]));
}

#[test]
fn limited_transmit_and_the_timeouts_it_would_avoid() {
    let found = |rest: &[Packet]| {
        let row = row(&opened(
            false,
            &[&[data(30, 0, 3000), ack(50, 0)], rest].concat(),
        ));
        (row.limited_transmit, row.figures.avoidable_timeouts)
    };
    let stall = [
        ack(51, 0),
        data(300, 0, 1000),
        ack(320, 3000),
        data(320, 3000, 1000),
    ];
    assert_eq!(found(&stall), (Some(false), Some(1)));
    assert_eq!(found(&stall[..3]), (None, Some(0)));
    assert_eq!(found(&[data(50, 3000, 1000)]), (Some(true), Some(0)));
}

#[test]
fn calm_acks_are_left_out() {
    let events = events(&capture(&transfer()), 9).unwrap();
    let first = events.iter().find_map(|event| match event.kind {
        Kind::Ack(ack) => Some(ack),
        _ => None,
    });
    let first = first.unwrap();
    assert_eq!(
        (first.held().len(), first.resumes.unwrap().ack),
        (1, first.ack)
    );
}

#[test]
fn blocks_are_invalid_only_beyond_the_window() {
    // The capture misses all but the first segment of a flight, and that one is lost.
    let is_invalid = |shift: u32| {
        let packets = [
            data(30, 0, 1000),
            sack(50, 0, 2000 + shift, 3000 + shift),
            sack(51, 0, 2000 + shift, 4000 + shift),
            data(52, 0, 1000),
        ];
        warnings(&row(&opened(true, &packets))).contains(&Warning::SackInvalid)
    };
    assert!(!is_invalid(0));
    assert!(is_invalid(1 << 27));
}
