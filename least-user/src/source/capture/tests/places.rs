//! Captures from elsewhere than the sender, and packets that show twice.

use super::wire::*;
use super::*;
use crate::report::Conclusion;

/// A handshake whose two steps take `far` and `near` ms, and then `rest`.
fn seen_from(near: u32, far: u32, rest: &[Packet]) -> Vec<Packet> {
    let mut packets = opened(true, rest);
    (packets[1].ms, packets[2].ms) = (far, far + near);
    packets
}

/// The frames but for those that the path has lost, whose numbers are then missing.
fn without(packets: &[Packet], lost: &[usize]) -> Vec<u8> {
    let kept = frames(packets, ETHERNET)
        .into_iter()
        .zip(0..)
        .filter(|(_, index)| !lost.contains(index));
    pcap(
        &Vec::from_iter(kept.map(|(frame, _)| frame)),
        1,
        false,
        false,
    )
}

fn segment(ms: u32, number: u32) -> Packet {
    data(ms, number * 1000, 1000)
}

#[test]
fn at_the_receiver_a_lost_copy_counts_and_a_duplicate_does_not() {
    let rest = [
        segment(30, 0),
        segment(30, 1),
        segment(30, 2),
        sack(30, 1000, 2000, 3000),
        segment(50, 1),
        segment(70, 1),
        ack(70, 3000),
        segment(71, 2),
        sack(71, 3000, 2000, 3000),
        fin(data(900, 3000, 0)),
    ];
    let row = only_row(&without(&seen_from(20, 0, &rest), &[4, 7]));
    assert_eq!(
        (counts(&row), warnings(&row)),
        ([6, 3, 2], vec![Warning::NotAtSender])
    );
}

#[test]
fn what_only_the_capture_missed_is_no_loss() {
    let rest = [
        segment(30, 0),
        segment(30, 1),
        segment(30, 2),
        ack(30, 3000),
        fin(data(900, 3000, 0)),
    ];
    let row = only_row(&without(&seen_from(20, 0, &rest), &[4]));
    assert_eq!(counts(&row), [3, 0, 0]);
    assert!(warnings(&row).contains(&Warning::CaptureGaps));
}

#[test]
fn holes_that_nobody_asks_for_or_fills_are_the_captures() {
    let rest: Vec<_> = (0..100)
        .map(|number| segment(30 + number * 5, number))
        .collect();
    let packets = seen_from(20, 0, &rest);
    let missed: Vec<_> = (3..packets.len()).filter(|index| index % 10 > 3).collect();
    let (rows, summary) = report(&without(&packets, &missed), 9);
    assert_eq!(counts(&rows[0]), [100, 0, 0]);
    assert!(warnings(&rows[0]).contains(&Warning::CaptureGaps));
    assert_eq!(summary.conclusion(), Conclusion::Uncertain);
}

#[test]
fn at_the_receiver_a_clean_download_is_cleared_and_a_plain_loss_proven() {
    let conclusion = |rest: &[Packet], lost| {
        let file = without(&seen_from(20, 0, rest), lost);
        report(&file, 9).1.conclusion()
    };
    let clean = [
        segment(30, 0),
        segment(30, 1),
        segment(30, 2),
        ack(30, 3000),
    ];
    assert_eq!(conclusion(&clean, &[]), Conclusion::NoLoss);
    let lossy = [
        segment(30, 0),
        segment(30, 1),
        segment(30, 2),
        sack(30, 1000, 2000, 3000),
        segment(50, 1),
        ack(50, 3000),
    ];
    assert_eq!(conclusion(&lossy, &[4]), Conclusion::Loss);
}

#[test]
fn in_the_middle_losses_on_both_sides_add_up() {
    let rest = [
        segment(30, 0),
        segment(30, 1),
        segment(30, 2),
        segment(30, 3),
        sack(40, 1000, 3000, 4000),
        segment(50, 1),
        segment(50, 2),
        ack(60, 4000),
        fin(data(900, 4000, 0)),
    ];
    assert_eq!(
        counts(&only_row(&without(&seen_from(10, 10, &rest), &[4]))),
        [6, 2, 2]
    );
}

#[test]
fn a_stored_packet_is_resent_only_if_a_timer_or_an_ack_asks() {
    let opening = opened(false, &[segment(30, 0), segment(30, 1)]);
    let sent = |again: u32, between: &[Packet]| {
        let mut frames = frames(&[&opening[..], between].concat(), &[]);
        frames.push(frames[3].clone().at(again));
        counts(&only_row(&pcap(&frames, 101, false, false)))[0]
    };
    assert_eq!(
        [sent(33, &[]), sent(400, &[]), sent(50, &[ack(50, 0)])],
        [2, 3, 3]
    );
}

#[test]
fn vlans_part_connections_and_a_routers_copy_does_not() {
    let tagged = |packets: &[Packet], vlan| {
        frames(packets, &[&[0; 12][..], &[0x81, 0, 0, vlan, 8, 0]].concat())
    };
    let rows = |other: &[Packet]| {
        let both = tagged(&transfer(), 1)
            .into_iter()
            .zip(tagged(other, 2))
            .flat_map(<[_; 2]>::from);
        Vec::from_iter(
            report(&pcap(&Vec::from_iter(both), 1, false, false), 9)
                .0
                .iter()
                .map(counts),
        )
    };
    assert_eq!(rows(&transfer()), [[7, 2, 1]]);
    let moved = transfer().into_iter().map(|packet| Packet {
        at: packet.at.wrapping_add(1 << 24),
        ..packet
    });
    assert_eq!(
        rows(&Vec::from_iter(moved))
            .iter()
            .map(|row| row[0])
            .collect::<Vec<_>>(),
        [7, 7]
    );
}

#[test]
fn before_and_after_nat_is_one_connection() {
    let translated = Vec::from_iter(
        transfer()
            .into_iter()
            .map(|packet| Packet { port: 9, ..packet }),
    );
    let both = frames(&transfer(), &[])
        .into_iter()
        .zip(frames(&translated, &[]))
        .flat_map(<[_; 2]>::from);
    assert_eq!(
        counts(&only_row(&pcapng(&Vec::from_iter(both), false))),
        [7, 2, 1]
    );
}

#[test]
fn a_late_syn_or_a_second_syn_ack_splits_nothing() {
    let mut late = transfer();
    late.swap(0, 1);
    (late[0].ms, late[1].ms) = (0, 0);
    assert_eq!(counts(&row(&late)), [7, 2, 1]);
    let mut twice = frames(&transfer(), &[]);
    // Its sequence number is another.
    twice.insert(2, twice[1].clone().changed(24, 0x55));
    assert_eq!(
        counts(&only_row(&pcap(&twice, 101, false, false))),
        [7, 2, 1]
    );
}

#[test]
fn unanswered_copies_and_declined_fast_open_data_prove_no_loss() {
    let unanswered = opened(true, &[segment(30, 0), segment(300, 0), segment(900, 0)]);
    assert_eq!(
        report(&capture(&unanswered), 9).1.conclusion(),
        Conclusion::Uncertain
    );
    let mut declined = opened(true, &[data(20, 0, 400), ack(40, 400)]);
    declined[0].len = 400;
    assert_eq!(counts(&row(&declined)), [1, 0, 0]);
}

#[test]
fn data_past_the_window_is_in_the_range_alone() {
    // The window is 65,280 bytes.
    let rest = [
        data(30, 0, 65_000),
        segment(30, 65),
        ack(50, 65_000),
        segment(400, 65),
        ack(420, 66_000),
    ];
    let row = row(&opened(true, &rest));
    assert_eq!(
        (row.figures.lost, row.figures.lost_max, warnings(&row)),
        (0, 1, vec![Warning::PastWindow])
    );
}

#[test]
fn a_size_that_no_usual_mtu_gives_is_warned_of() {
    let warned = |len| warnings(&row(&[data(0, 0, len), ack(20, len)]));
    assert_eq!(
        [warned(12_000), warned(14_600)],
        [vec![Warning::SizeGuessed], vec![]]
    );
}
