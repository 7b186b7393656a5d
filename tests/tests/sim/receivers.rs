//! The receivers against their RFCs.

use least_tests::sim::{Feedback, Recovery, Setup};
use least_tests::wire::script::{Action, Script, lose, on_data};
use least_tests::wire::{Direction, Header};

fn one_window(segments: u32) -> Setup {
    Setup {
        segments,
        initial_window: segments,
        ..Setup::new(Recovery::Sack2)
    }
}

/// With seed 0, the data starts at sequence number 0.
fn acks(setup: Setup, script: Script) -> Vec<Header> {
    let packets = setup
        .run_with(script)
        .log
        .entries
        .into_iter()
        .map(|e| e.packet);
    let acks = packets.filter(|packet| packet.direction == Direction::Reverse);
    acks.map(|packet| packet.header).collect()
}

fn blocks(ack: &Header) -> Vec<(u32, u32)> {
    let blocks = ack.sacks.into_iter().flatten();
    blocks.map(|(from, to)| (from / 1448, to / 1448)).collect()
}

#[test]
fn the_latest_block_comes_first_and_timestamps_leave_room_for_three() {
    let mut setup = one_window(10);
    let fifth = |setup| blocks(&acks(setup, lose([1, 3, 5, 7, 9]))[4]);
    assert_eq!(fifth(setup), [(9, 10), (7, 8), (5, 6), (3, 4)]);
    setup.timestamps = true;
    assert_eq!(fifth(setup), [(9, 10), (7, 8), (5, 6)]);
}

#[test]
fn a_dsack_precedes_the_block_that_holds_it() {
    let fourth = |feedback| {
        let script = on_data(|segment, transmission| match (segment, transmission) {
            (1, 1) => Action::Drop,
            (4, 1) => Action::Duplicate,
            _ => Action::Pass,
        });
        blocks(
            &acks(
                Setup {
                    feedback,
                    ..one_window(4)
                },
                script,
            )[3],
        )
    };
    assert_eq!(fourth(Feedback::Dsack), [(3, 4), (1, 4)]);
    assert_eq!(fourth(Feedback::Sack), [(1, 4)]);
    assert_eq!(fourth(Feedback::Cumulative), []);
}

#[test]
fn only_segments_in_order_have_their_acks_delayed() {
    let mut setup = one_window(6);
    setup.delayed_acks = true;
    assert_eq!(acks(setup, lose([])).len(), 3);
    assert_eq!(acks(setup, lose([1])).len(), 6);
}

#[test]
fn the_echo_names_the_copy_that_filled_the_hole() {
    let mut setup = one_window(4);
    setup.timestamps = true;
    let acks = acks(setup, lose([1]));
    let echo = |index: usize| acks[index].timestamps.unwrap().1;
    assert_eq!(echo(3) - echo(2), 100);
}
