//! A receiver without SACK.

use super::{Script, without_sack};
use crate::event::Trigger::{AfterTimeout, Fast, Timeout};
use crate::report::Evidence::{AckJump, DuplicateAck, NoDuplicate};
use crate::report::Verdict::{Needed, NeedlessAndLost, Spurious};

fn duplicates(script: Script, next: u32, count: u32) -> Script {
    (0..count).fold(script, |script, _| script.ack(next))
}

/// Segment 1 is missing, and each of the seven after it has drawn a duplicate ACK.
fn one_hole() -> Script {
    duplicates(Script::sent(1..9).rtt(10).unseen_acks(1, 0), 1, 7)
}

#[test]
fn duplicate_acks_that_a_jump_accounts_for_hide_no_loss() {
    let outcome = without_sack(&one_hole().resend(1, Fast).at(10).ack(9));
    assert_eq!(outcome.verdicts, [(Needed, NoDuplicate)]);
    assert_eq!(outcome.lost, [1, 1, 1]);
}

#[test]
fn one_duplicate_ack_too_many_is_a_late_original() {
    let script = one_hole().resend(1, Fast).at(10).ack(9).at(13).ack(9);
    assert_eq!(without_sack(&script).verdicts, [(Spurious, DuplicateAck)]);
}

/// Holes at 1 and 3; after a timeout the sender goes back over 1 and 3 to 5.
fn going_back() -> Script {
    let script = duplicates(Script::sent(1..9).rtt(10).unseen_acks(1, 0), 1, 6);
    let script = script.at(200).resend(1, Timeout).at(210).ack(3);
    script.resend_batch(3..6, AfterTimeout).at(220).ack(9)
}

#[test]
fn segments_jumped_over_were_resent_redundantly() {
    let outcome = without_sack(&duplicates(going_back(), 9, 2));
    assert_eq!(outcome.verdicts[2..], [(Spurious, DuplicateAck); 2]);
    assert_eq!(outcome.lost[1], 2);
}

#[test]
fn a_redundant_retransmission_without_its_duplicate_ack_was_dropped() {
    let outcome = without_sack(&duplicates(going_back(), 9, 1));
    assert_eq!(outcome.verdicts[3], (NeedlessAndLost, AckJump));
    assert_eq!(outcome.lost[1], 3);
}

#[test]
fn merged_duplicate_acks_are_not_taken_for_drops() {
    // One loss in 1,000 segments; then GRO merges a flight, and the 20 redundant retransmissions
    // after it.
    let script = one_hole().resend(1, Fast).at(10).ack(9).send(9..1030);
    let script = duplicates(script.at(500).unseen_acks(1000, 0), 1000, 3);
    let script = script
        .at(700)
        .resend(1000, Timeout)
        .resend_batch(1001..1021, AfterTimeout);
    assert_eq!(without_sack(&script.at(710).ack(1030).ack(1030)).lost[1], 2);
}

#[test]
fn a_spare_duplicate_ack_never_goes_to_a_timeout_that_filled_the_hole() {
    let script = one_hole().at(200).resend(1, Timeout).tsval(200);
    assert_eq!(
        without_sack(&script.at(210).ack(9).echo(200).at(213).ack(9)).lost[1],
        1
    );
}

#[test]
fn originals_that_follow_a_timeouts_answer_prove_its_retransmission_redundant() {
    let script = Script::sent(1..6).rtt(10).at(200).resend(1, Timeout);
    assert_eq!(
        without_sack(&script.at(400).ack(2).at(401).ack(4).ack(6)).lost[1],
        0
    );
}

#[test]
fn a_jump_past_data_never_resent_needs_no_duplicate_acks() {
    let script = Script::sent(1..9)
        .rtt(10)
        .at(200)
        .resend(1, Timeout)
        .resend_batch(2..4, Fast);
    assert_eq!(
        without_sack(&script.at(210).ack(9)).verdicts[1..],
        [(Spurious, AckJump); 2]
    );
}

#[test]
fn the_duplicates_of_going_back_are_not_blamed_on_the_path() {
    // The timer's retransmission is lost, so the four after it arrive before the one that fills the
    // hole.
    let script = one_hole().at(200).resend(1, Timeout).tsval(200);
    let script = duplicates(
        script.resend_batch(2..6, AfterTimeout).tsval(200).at(210),
        1,
        4,
    );
    let script = script
        .at(600)
        .resend(1, Timeout)
        .tsval(600)
        .at(610)
        .ack(9)
        .echo(600);
    assert_eq!(without_sack(&script).lost[1], 2);
}

#[test]
fn a_delayed_ack_of_two_retransmissions_is_no_jump() {
    let script = Script::sent(1..6)
        .rtt(10)
        .at(200)
        .resend(1, Timeout)
        .at(210)
        .ack(2);
    let script = script
        .resend_batch(2..6, AfterTimeout)
        .at(220)
        .ack(4)
        .ack(6);
    assert_eq!(without_sack(&script).lost[1], 5);
}

#[test]
fn a_lost_duplicate_ack_is_counted_by_its_number() {
    let script = Script::sent(1..9).rtt(10).unseen_acks(1, 0);
    let script = [1, 2, 3, 4, 6, 7]
        .into_iter()
        .fold(script, |script, id| script.ack(1).id(id));
    let script = script
        .resend(1, Fast)
        .at(8)
        .ack(1)
        .id(8)
        .at(10)
        .ack(9)
        .id(9);
    assert_eq!(without_sack(&script).verdicts, [(Spurious, DuplicateAck)]);
}
