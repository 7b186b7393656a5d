//! Packet scripts, in segment numbers and milliseconds, on a path of 10 ms.

use proptest::collection::vec;
use proptest::prelude::*;

use super::{Estimator, Tally};
use crate::event::{Arrival, InboundMethod, Seq, SeqRange, Status};
use crate::testing::nonsense::seeded;

#[derive(Clone, Copy, PartialEq)]
enum Peer {
    Numbers,
    Stamps,
    Plain,
}
use Peer::{Numbers, Plain, Stamps};

/// When a packet arrives, its segment, its place among those sent, and when it was sent.
type Packet = (u64, u32, u16, u32);

fn tally(peer: Peer, packets: &[Packet], amend: impl Fn(&mut Arrival)) -> Tally {
    let play = |isn: u32| {
        let (mut estimator, mut next, mut next_id, mut last) = (Estimator::new(64), 0, 0, 0);
        for &(ms, segment, id, sent) in packets {
            let seq = |segment: u32| Seq(isn) + segment * 1000;
            let mut arrival = Arrival {
                range: SeqRange {
                    start: seq(segment),
                    end: seq(segment + 1),
                },
                segments: 1,
                expected: seq(next),
                ip_id: (peer == Numbers).then_some(id.wrapping_add(isn as u16)),
                id_step: id as i16 - next_id as i16,
                tsval: (peer != Plain).then_some(sent.wrapping_add(isn)),
                pause_us: (ms - last) as u32 * 1000,
                is_amid: true,
                is_one_way: true,
                rtt_min_us: 10_000,
                segment_size: 1000,
                window: 20_000,
                packets: Some(1000),
                has_own_ids: true,
                ..Arrival::default()
            };
            amend(&mut arrival);
            estimator.on_arrival(ms * 1_000_000, &arrival);
            if !arrival.is_unordered {
                next = next.max(segment + 1);
                next_id = next_id.max(id + 1);
            }
            last = ms;
        }
        estimator.on_time((last + 500) * 1_000_000);
        estimator.tally()
    };
    assert_eq!(play(u32::MAX - 1500), play(0), "across the wrap");
    play(0)
}

fn lost(peer: Peer, packets: &[Packet]) -> [u64; 3] {
    let tally = tally(peer, packets, |_| ());
    [tally.lost_min, tally.lost, tally.lost_max]
}

#[test]
fn a_hole_that_a_retransmission_fills_is_a_loss() {
    for peer in [Numbers, Stamps, Plain] {
        assert_eq!(
            lost(
                peer,
                &[(0, 0, 0, 0), (1, 3, 3, 1), (12, 1, 4, 12), (12, 2, 5, 12)]
            ),
            [2; 3]
        );
    }
}

#[test]
fn a_hole_that_its_original_fills_is_none() {
    for peer in [Numbers, Stamps, Plain] {
        let tally = tally(peer, &[(0, 0, 0, 0), (1, 2, 2, 1), (4, 1, 1, 0)], |_| ());
        assert_eq!(
            (tally.lost_max, tally.reordered, tally.duplicates),
            (0, 1, 0)
        );
    }
}

#[test]
fn an_original_that_comes_after_its_retransmission_was_not_lost() {
    for peer in [Numbers, Stamps, Plain] {
        let tally = tally(
            peer,
            &[(0, 0, 0, 0), (1, 2, 2, 1), (12, 1, 3, 12), (15, 1, 1, 0)],
            |_| (),
        );
        assert_eq!((tally.lost, tally.reordered, tally.duplicates), (0, 1, 1));
    }
}

#[test]
fn a_lost_retransmission_shows_in_the_numbers_or_is_passed_by_a_later_one() {
    let packets = [
        (0, 0, 0, 0),
        (1, 2, 2, 1),
        (2, 4, 4, 2),
        (13, 3, 6, 13),
        (24, 1, 7, 24),
    ];
    assert_eq!(lost(Numbers, &packets), [3, 3, 3]);
    assert_eq!(lost(Stamps, &packets), [2, 3, 3]);
}

#[test]
fn a_lost_tail_shows_in_the_numbers_or_stays_in_the_range() {
    let packets = [(0, 0, 0, 0), (210, 1, 2, 210)];
    assert_eq!(lost(Numbers, &packets), [0, 1, 1]);
    assert_eq!(lost(Stamps, &packets), [0, 0, 21]);
}

#[test]
fn a_gap_that_may_have_been_a_pure_ack_is_only_possible() {
    let tally = tally(
        Numbers,
        &[(0, 0, 0, 0), (1, 2, 3, 1), (12, 1, 4, 12)],
        |it| it.is_one_way = false,
    );
    assert_eq!([tally.lost_min, tally.lost, tally.lost_max], [1, 1, 2]);
}

#[test]
fn the_paths_duplicate_of_a_retransmission_hides_no_loss() {
    for peer in [Numbers, Stamps] {
        assert_eq!(
            lost(
                peer,
                &[(0, 0, 0, 0), (1, 2, 2, 1), (12, 1, 3, 12), (12, 1, 3, 12)]
            )[1],
            1
        );
    }
}

#[test]
fn a_fresh_hole_is_no_proof_yet() {
    let mut estimator = Estimator::new(64);
    let range = SeqRange::new(1000, 2000);
    estimator.on_arrival(
        0,
        &Arrival {
            range,
            segments: 1,
            ..Arrival::default()
        },
    );
    assert_eq!((estimator.tally().lost_min, estimator.tally().lost), (0, 1));
    // The socket has the data, so the source missed it. That may have been a retransmission, unless the
    // socket never had a hole.
    for (out_of_order, most) in [(1, 1), (0, 0)] {
        estimator.on_status(&Status {
            rcv_nxt: Some(Seq(2000)),
            out_of_order: Some(out_of_order),
            ..Status::default()
        });
        let tally = estimator.tally();
        assert_eq!((tally.lost, tally.lost_max), (0, most));
    }
}

#[test]
fn a_packet_that_another_cpu_reported_is_no_loss_in_either_order() {
    let before = [(0, 0, 0, 0), (1, 1, 1, 1), (1, 2, 2, 1)];
    let after = [(0, 0, 0, 0), (1, 2, 2, 1), (1, 1, 1, 1)];
    for peer in [Numbers, Stamps, Plain] {
        for packets in [before, after] {
            let tally = tally(peer, &packets, |it| {
                let offset = it.range.start.since(it.expected);
                it.is_unordered = it.pause_us == 1000 && offset == 0 || offset < 0;
            });
            assert_eq!((tally.lost_max, tally.duplicates), (0, 0));
        }
    }
}

#[test]
fn an_unordered_packet_waits_for_both_its_gap_and_its_hole() {
    // A retransmission shows its gap, and only later data its hole. Its own redundant
    // retransmission comes last.
    let packets = [
        (0, 0, 0, 0),
        (1, 1, 1, 1),
        (3, 0, 2, 3),
        (5, 2, 3, 5),
        (20, 1, 4, 20),
    ];
    let tally = tally(Numbers, &packets, |it| {
        it.is_unordered = it.pause_us == 1000
    });
    assert_eq!((tally.lost_max, tally.duplicates), (0, 2));
}

#[test]
fn a_gap_with_no_hole_counts_only_if_the_ids_are_the_connections_own() {
    let packets = [(0, 0, 0, 0), (210, 1, 4, 210)];
    let lost = |has_own_ids, received| {
        let tally = tally(Numbers, &packets, |it| {
            it.has_own_ids = has_own_ids;
            it.packets = Some(received);
        });
        [tally.lost_min, tally.lost, tally.lost_max]
    };
    assert_eq!(lost(true, 1000), [0, 3, 3]);
    assert_eq!(lost(false, 1000), [0, 0, 3]);
    // More are missing than any path loses in tails alone.
    let packets = [(0, 0, 0, 0), (210, 1, 7, 210)];
    let few = tally(Numbers, &packets, |it| it.packets = Some(12));
    assert_eq!(few.lost, 0);
}

#[test]
fn with_a_shared_counter_only_the_holes_count() {
    let packets = [
        (0, 0, 0, 0),
        (1, 1, 21, 1),
        (2, 3, 43, 2),
        (13, 2, 64, 13),
        (300, 4, 70, 300),
    ];
    assert_eq!(lost(Numbers, &packets)[..2], [1, 1]);
}

#[test]
fn a_lost_request_is_proven_only_if_other_connections_show_separate_counters() {
    let proven = |has_separate_ids, is_one_way| {
        let mut estimator = Estimator::new(64);
        let arrival = Arrival {
            range: SeqRange::new(0, 200),
            segments: 1,
            ip_id: Some(9),
            id_step: 1,
            pause_us: 210_000,
            is_one_way,
            packets: Some(50),
            has_own_ids: true,
            ..Arrival::default()
        };
        estimator.on_arrival(0, &arrival);
        estimator.on_status(&Status {
            has_separate_ids,
            inbound_method: InboundMethod::IpId,
            ..Status::default()
        });
        estimator.finish(500_000_000);
        assert_eq!(estimator.tally().lost, 1);
        estimator.tally().lost_min
    };
    assert_eq!(proven(true, true), 1);
    assert_eq!(proven(false, true), 0);
    // The missing packet may have been a delayed ACK.
    assert_eq!(proven(true, false), 0);
}

#[test]
fn ids_that_have_jumped_before_count_no_tail() {
    let packets = [
        (0, 0, 0, 0),
        (1, 1, 50, 1),
        (2, 2, 99, 2),
        (300, 3, 102, 300),
    ];
    let tally = tally(Numbers, &packets, |it| {
        it.ip_id = it.ip_id.filter(|_| it.id_step < 9);
    });
    assert_eq!(tally.lost, 0);
}

#[test]
fn a_lost_pure_ack_before_a_quick_answer_is_no_tail() {
    let lost = |pause| {
        let tally = tally(Numbers, &[(0, 0, 0, 0), (pause, 1, 2, 0)], |it| {
            it.is_amid = false;
            it.is_one_way = false;
            it.segment_size = 1448;
        });
        tally.lost
    };
    assert_eq!((lost(30), lost(210)), (0, 1));
}

#[test]
fn a_lost_fin_is_no_lost_data() {
    for (missing, lost) in [(1, 0), (2, 1)] {
        let mut estimator = Estimator::new(64);
        let ack = Arrival {
            range: SeqRange::new(missing, missing),
            segments: 1,
            segment_size: 536,
            ..Arrival::default()
        };
        estimator.on_arrival(0, &ack);
        estimator.finish(500_000_000);
        assert_eq!(estimator.tally().lost, lost);
    }
}

#[test]
fn a_hole_is_counted_in_the_segments_that_fill_it() {
    let (mut estimator, mut expected) = (Estimator::new(64), Seq(0));
    for (ms, start, end) in [(0, 1448, 2000), (200, 0, 1448)] {
        let arrival = Arrival {
            range: SeqRange::new(start, end),
            segments: 1,
            expected,
            tsval: Some(ms),
            segment_size: 536,
            ..Arrival::default()
        };
        estimator.on_arrival(u64::from(ms) * 1_000_000, &arrival);
        expected = Seq(2000);
    }
    assert_eq!(estimator.tally().lost_min, 1);
    assert_eq!(estimator.tally().lost, 1);
}

/// Holes that are filled within one tick of the timestamps, on a path of 50 microseconds.
/// Before each is filled, the socket has sent so many duplicate `acks`.
fn undated(holes: u32, acks: u32) -> Tally {
    let pair = |n: u32| {
        [
            (u64::from(n) * 2, n * 2 + 1, 0, 0),
            (u64::from(n) * 2 + 1, n * 2, 0, 0),
        ]
    };
    let packets: Vec<_> = (0..holes).flat_map(pair).collect();
    tally(Stamps, &packets, |it| {
        it.rtt_min_us = 50;
        let is_filler = it.range.start.before(it.expected);
        it.out_of_order = Some(if is_filler { acks } else { 0 });
    })
}

#[test]
fn a_few_fillers_that_nothing_dates_may_all_be_late_originals() {
    assert_eq!(undated(4, 3).lost_min, 0);
    assert!(undated(4, 3).lost_max >= 4);
    assert_eq!(undated(20, 3).lost, 20);
    assert!(undated(20, 3).lost_min > 0);
}

#[test]
fn neighbours_that_two_cpus_swap_are_no_loss_however_many() {
    for acks in [0, 1, 2] {
        let tally = undated(20, acks);
        assert_eq!((tally.lost_min, tally.lost), (0, 0));
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_arrivals_keep_the_range_in_order(
        packets in vec((any::<u32>(), 0..5000_u32, -3000..3000_i32, any::<Option<u16>>(), -9..9_i16, 0..4_u32), 0..40),
    ) {
        let (mut estimator, mut expected, mut settled) = (Estimator::new(8), Seq(0), 0);
        for (time, len, step, ip_id, id_step, segments) in packets {
            let start = expected + step as u32;
            let range = SeqRange { start, end: start + len };
            let (pause_us, rtt_min_us) = (time, len);
            let arrival = Arrival { range, expected, ip_id, id_step, segments, pause_us, rtt_min_us, ..Arrival::default() };
            estimator.on_arrival(time.into(), &Arrival { is_unordered: id_step == 1, ..arrival });
            estimator.commit();
            expected = expected + len;
            let tally = estimator.tally();
            prop_assert!([tally.lost_min, tally.lost, tally.lost_max].is_sorted(), "{tally:?}");
            prop_assert!([settled, estimator.settled(), tally.lost].is_sorted());
            settled = estimator.settled();
        }
    }
}

#[test]
fn a_late_retransmission_fills_its_gap_though_the_source_has_come_to_doubt_the_ids() {
    // Segment 1 is late, and resent redundantly with the ID 3. New data overtakes that retransmission.
    let packets = [(0, 0, 0, 0), (1, 2, 2, 1), (2, 1, 1, 0), (3, 3, 4, 3)];
    let with_copy = [&packets[..], &[(4, 1, 3, 2)]].concat();
    let doubt = |arrival: &mut Arrival| {
        if arrival.id_step == -2 && arrival.expected.since(arrival.range.start) == 3000 {
            arrival.ip_id = None;
        }
    };
    assert_eq!(tally(Numbers, &with_copy, doubt).lost, 0);
    assert_eq!(tally(Numbers, &packets, doubt).lost, 1);
}

#[test]
fn on_a_path_that_reorders_one_missing_id_may_be_a_pure_ack() {
    // Segment 1 is lost and resent. The ID 8 goes missing with no hole.
    let lost_one = [(0, 0, 0, 0), (1, 2, 2, 1), (12, 1, 3, 12)];
    let in_order = [(13, 3, 4, 13), (14, 4, 5, 14)];
    let swapped = [(13, 4, 5, 13), (14, 3, 4, 13)];
    let after_gap = [(15, 5, 6, 15), (15, 6, 7, 15), (16, 7, 9, 16)];
    let range = |middle: &[Packet]| lost(Numbers, &[&lost_one, middle, &after_gap].concat());
    assert_eq!(range(&in_order), [2, 2, 2]);
    assert_eq!(range(&swapped), [1, 2, 2]);
}

#[test]
fn a_second_id_that_is_missing_at_a_hole_after_a_timeout_was_a_retransmission() {
    // In a dialogue, the answer is lost. A pure ACK shows the hole, and a retransmission then fills it.
    let lost_after = |pause: u64| {
        let packets = [(0, 0, 0, 0), (pause, 2, 3, 1), (pause + 20, 1, 4, 2)];
        let in_dialogue = |arrival: &mut Arrival| {
            arrival.is_one_way = false;
            if arrival.id_step > 0 {
                arrival.range.end = arrival.range.start;
            }
        };
        tally(Numbers, &packets, in_dialogue).lost
    };
    assert_eq!(lost_after(210), 2);
    assert_eq!(lost_after(10), 1);
}

#[test]
fn a_jump_in_the_ids_before_a_fast_retransmit_is_no_lost_flight() {
    // Segment 1 is lost. Before it is resent, other connections take 50 IDs of a shared counter.
    let resent_after = |ms| lost(Numbers, &[(0, 0, 0, 0), (1, 2, 2, 1), (ms, 1, 53, 30)])[0];
    assert_eq!(resent_after(30), 1);
    assert_eq!(resent_after(250), 51);
}

#[test]
fn a_gap_of_which_one_packet_comes_late_proves_no_lost_tail() {
    // Two IDs are missing after a pause. The other connections show that the IDs are this one's own.
    let proven = |is_one_late: bool| {
        let mut estimator = Estimator::new(64);
        let resumed = Arrival {
            range: SeqRange::new(1000, 2000),
            segments: 1,
            expected: Seq(1000),
            ip_id: Some(3),
            id_step: 2,
            pause_us: 4000,
            is_amid: true,
            is_one_way: true,
            rtt_min_us: 100,
            ..Arrival::default()
        };
        estimator.on_arrival(0, &resumed);
        if is_one_late {
            let late = Arrival {
                range: SeqRange::new(0, 0),
                expected: Seq(2000),
                ip_id: Some(1),
                id_step: -3,
                pause_us: 0,
                ..resumed
            };
            estimator.on_arrival(10_000, &late);
        }
        estimator.on_status(&Status {
            has_separate_ids: true,
            ..Status::default()
        });
        estimator.finish(1_000_000_000);
        estimator.tally().lost_min
    };
    assert_eq!(proven(false), 2);
    assert_eq!(proven(true), 0);
}
