//! Packet scripts, in segment numbers and milliseconds, on a path of 10 ms.

use proptest::collection::vec;
use proptest::prelude::*;

use super::{Estimator, Tally};
use crate::estimator::nonsense::seeded;
use crate::event::{Arrival, Seq, SeqRange};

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
            };
            amend(&mut arrival);
            estimator.on_arrival(ms * 1_000_000, &arrival);
            (next, next_id, last) = (next.max(segment + 1), next_id.max(id + 1), ms);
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
fn a_hole_that_a_copy_fills_is_a_loss() {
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
fn an_original_that_comes_after_its_copy_was_not_lost() {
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
fn a_lost_copy_shows_in_the_numbers_or_is_passed_by_a_later_one() {
    let packets = [
        (0, 0, 0, 0),
        (1, 2, 2, 1),
        (2, 4, 4, 2),
        (13, 3, 6, 13),
        (24, 1, 7, 24),
    ];
    assert_eq!(lost(Numbers, &packets), [2, 3, 3]);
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
fn the_paths_duplicate_of_a_copy_hides_no_loss() {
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
    estimator.on_received(Seq(2000));
    assert_eq!((estimator.tally().lost, estimator.tally().lost_max), (0, 1));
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
            estimator.on_arrival(time.into(), &arrival);
            expected = expected + len;
            let tally = estimator.tally();
            prop_assert!([tally.lost_min, tally.lost, tally.lost_max].is_sorted(), "{tally:?}");
            prop_assert!([settled, estimator.settled(), tally.lost].is_sorted());
            settled = estimator.settled();
        }
    }
}
