use super::play;
use crate::event::Trigger::{AfterTimeout, Fast, Timeout};
use crate::testing::script::Script;

#[track_caller]
fn lost(script: Script) -> u64 {
    script.run(|steps| play(false, 64, steps).lost())
}

/// Four segments are out, the timer resends the first, and its ACK releases the next two.
fn slow_start() -> Script {
    let script = Script::sent(1..5).resend(1, Timeout).ack(2);
    script.resend(2, AfterTimeout).resend(3, AfterTimeout)
}

#[test]
fn figure_4_a_needless_copy_draws_a_duplicate_ack() {
    // Only segment 3 had arrived.
    let script = slow_start().ack(4).ack(4).resend(4, AfterTimeout).ack(5);
    assert_eq!(lost(script.clone()), 3, "with the event still open");
    assert_eq!(lost(script.send(5..6).ack(6)), 3, "with the event ended");
}

#[test]
fn figure_6_a_lost_retransmission_is_taken_for_a_needless_one() {
    // Segments 1 to 3 were lost, and the copy of 2 as well: four in all.
    let script = slow_start().ack(2).resend(2, Timeout).ack(5);
    assert_eq!(lost(script), 3);
}

#[test]
fn errors_b_and_c_either_ack_of_figure_4_going_missing_hides_the_needless_copy() {
    assert_eq!(lost(slow_start().ack(4).resend(4, AfterTimeout).ack(5)), 4);
}

#[test]
fn error_a_a_needless_fast_retransmit_goes_unnoticed() {
    let script = Script::sent(1..6).ack(1).ack(1).ack(1).resend(1, Fast);
    assert_eq!(lost(script.ack(6).ack(6)), 1);
}

#[test]
fn duplicates_that_ask_for_the_timers_segment_do_not_count() {
    let script = Script::sent(1..9).resend(1, Fast).resend(1, Timeout);
    assert_eq!(lost(script.ack(1).ack(1).ack(1).ack(9)), 2);
}

#[test]
fn a_second_timeout_moves_the_timers_segment_and_the_recovery_point() {
    let script = slow_start().resend(2, Timeout).ack(2).ack(2);
    assert_eq!(lost(script), 4);
    let script = slow_start()
        .send(5..9)
        .ack(6)
        .send(9..12)
        .resend(6, Timeout);
    assert_eq!(lost(script.ack(11).ack(11)), 3);
}

#[test]
fn an_event_yields_no_more_needless_copies_than_it_sent() {
    let script = Script::sent(1..9).resend(1, Fast).resend(1, Timeout);
    assert_eq!(lost(script.ack(5).ack(5).ack(5).ack(5)), 1);
}

#[test]
fn new_data_extends_the_event_only_until_the_old_is_passed() {
    let script = slow_start().ack(5).send(5..7).ack(6);
    assert_eq!(lost(script.clone().ack(6)), 2);
    assert_eq!(lost(script.send(7..9).ack(8).ack(8)), 3);
}

#[test]
fn a_batch_counts_by_its_segments_short_of_the_recovery_point() {
    let script = Script::sent(1..6).resend(1, Timeout).ack(2);
    let script = script.resend_batch(2..6, AfterTimeout).ack(6);
    assert_eq!(lost((0..5).fold(script, |script, _| script.ack(6))), 1);
}

#[test]
fn window_updates_and_data_are_no_duplicates() {
    let script = slow_start().ack(4).ack(4).window(9).ack(4).carrying_data();
    assert_eq!(lost(script.clone()), 3);
    assert_eq!(lost(script.ack(4)), 2);
}

#[test]
fn acks_left_out_count_as_if_seen() {
    assert_eq!(lost(slow_start().unseen_acks(4, 0).ack(4)), 2);
    assert_eq!(lost(slow_start().unseen_acks(4, 2).ack(5)), 1);
    let later = slow_start().ack(5).send(5..7).ack(6).send(7..30);
    assert_eq!(lost(later.unseen_acks(20, 2).resend(20, Fast).ack(20)), 4);
}
