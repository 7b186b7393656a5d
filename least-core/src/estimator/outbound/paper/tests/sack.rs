use super::play;
use crate::event::Trigger::{AfterTimeout, Fast, Timeout};
use crate::report::Method::{self, Dsack, Reno, Sack};
use crate::testing::script::{MSS, Script, bytes};

#[track_caller]
fn outcome_with(sack: bool, max_ranges: usize, script: Script) -> (Method, u64) {
    script.run(|steps| {
        let paper = play(sack, max_ranges, steps);
        (paper.method(), paper.lost())
    })
}

#[track_caller]
fn outcome(script: Script) -> (Method, u64) {
    outcome_with(true, 64, script)
}

/// Segments 1, 4, 7, 9 and 13 are lost. After the timeout, 5 is resent needlessly, and `reply`
/// finishes the ACK that this draws.
fn table_1(reply: fn(Script) -> Script) -> Script {
    let top = |script: Script| script.sack(14..15).sack(10..13).sack(8..9);
    let script = Script::sent(1..15).ack(1).sack(2..4);
    let script = script.ack(1).sack(5..7).sack(2..4);
    let script = script.ack(1).sack(8..9).sack(5..7).sack(2..4);
    let script = script.ack(1).sack(10..13).sack(8..9).sack(5..7);
    let script = top(top(script.ack(1)).resend(1, Timeout).ack(4));
    let script = script.resend(4, AfterTimeout).resend(5, AfterTimeout);
    let script = reply(top(top(script.ack(7)).ack(7)));
    let script = script.resend(7, AfterTimeout).resend(9, AfterTimeout);
    let script = script.ack(9).sack(14..15).sack(10..13).ack(13).sack(14..15);
    script.resend(13, AfterTimeout).ack(15)
}

fn one_hole() -> Script {
    Script::sent(1..9).ack(1).sack(2..5).resend(1, Fast)
}

#[test]
fn table_1_by_redundant_sack() {
    assert_eq!(outcome(table_1(|ack| ack)), (Sack, 5));
}

#[test]
fn table_1_by_dsack() {
    assert_eq!(outcome(table_1(|ack| ack.dsack(5..6))), (Dsack, 5));
}

#[test]
fn an_ack_is_redundant_only_without_news_of_any_kind() {
    assert_eq!(outcome(one_hole().ack(1).sack(2..5)), (Sack, 0));
    assert_eq!(outcome(one_hole().ack(9).ack(9)), (Sack, 0));
    assert_eq!(outcome(one_hole().ack(1).sack(2..6)), (Sack, 1));
    assert_eq!(outcome(one_hole().ack(9).ack(9).window(9)), (Sack, 1));
    assert_eq!(outcome(one_hole().ack(9).ack(9).carrying_data()), (Sack, 1));
}

#[test]
fn an_overtaken_ack_is_mistaken_for_a_redundant_one() {
    assert_eq!(outcome(one_hole().ack(9).ack(1).sack(2..9)), (Sack, 0));
}

#[test]
fn a_resumed_ack_is_compared_with_the_last_one_left_out() {
    let script = one_hole().unseen_acks(9, 0).ack(9);
    assert_eq!(outcome(script.clone()), (Sack, 0));
    assert_eq!(outcome(script.window(9)), (Sack, 1));
}

#[test]
fn the_first_dsack_starts_the_count_afresh() {
    let script = one_hole().resend_batch(5..8, Fast).ack(9).ack(9).ack(9);
    assert_eq!(outcome(script.clone()), (Sack, 2));
    assert_eq!(outcome(script.ack(9).dsack(1..2).ack(9)), (Dsack, 3));
}

#[test]
fn a_dsack_counts_the_resent_segments_that_it_covers() {
    let script = one_hole().resend_batch(5..8, Fast).ack(9).ack(9);
    assert_eq!(outcome(script.clone().dsack(2..3)), (Dsack, 4));
    assert_eq!(outcome(script.clone().dsack(6..7)), (Dsack, 3));
    assert_eq!(outcome(script.dsack(1..7)), (Dsack, 1));
}

#[test]
fn a_dsack_above_the_cumulative_ack_counts() {
    let script = one_hole().resend(5, Fast).ack(1).sack(2..6).dsack(5..6);
    assert_eq!(outcome(script), (Dsack, 1));
}

#[test]
fn a_dsack_is_measured_in_the_segments_of_the_latest_copy() {
    let script = Script::sent(1..9).resend_batch(1..6, Fast).resend(3, Fast);
    let script = script.amend_resend(|copy| copy.segment_size = MSS / 4);
    assert_eq!(outcome(script.clone().ack(9).dsack(3..4)), (Dsack, 5));
    assert_eq!(outcome(script.clone().ack(9).dsack(2..5)), (Dsack, 3));
    let script = script.resend_batch(2..6, Fast).ack(9).dsack(1..6);
    assert_eq!(outcome(script), (Dsack, 8));
}

#[test]
fn a_sack_block_overrules_a_handshake_that_was_missed() {
    let script = Script::sent(1..9).resend(1, Fast).ack(1);
    assert_eq!(outcome_with(false, 64, script.clone()), (Reno, 1));
    let script = script.sack(2..3);
    assert_eq!(outcome_with(false, 64, script.clone()), (Sack, 1));
    assert_eq!(
        outcome_with(false, 64, script.ack(9).dsack(1..2)),
        (Dsack, 0)
    );
}

#[test]
fn the_lowest_copies_are_forgotten_at_the_limit() {
    let script = (1..6).fold(Script::sent(1..9), |script, n| script.resend(n, Fast));
    assert_eq!(outcome_with(true, 2, script.ack(9).dsack(1..6)), (Dsack, 3));
}

#[test]
fn copies_far_behind_the_ack_are_forgotten_and_recent_ones_kept() {
    let mut script = Script::sent(0..0);
    for n in (0..100_000).step_by(1000) {
        script = script.send(n..n + 1000).resend(n, Fast).ack(n + 1000);
    }
    let script = script.ack(100_000);
    assert_eq!(outcome(script.clone().dsack(0..1)).1, 100);
    assert_eq!(outcome(script.dsack(90_000..90_001)), (Dsack, 99));
}

#[test]
fn gigabytes_may_pass_between_events() {
    for n in [1_000_000, 3_000_000, 4_000_000, 7_500_000] {
        let script = one_hole().ack(9).send(9..n + 9).unseen_acks(n, 0);
        let script = script.resend(n, Fast).ack(n).sack(n + 1..n + 9).ack(n + 9);
        assert_eq!(outcome(script.clone()), (Sack, 2));
        assert_eq!(outcome(script.ack(n + 9).dsack(n..n + 1)), (Dsack, 1));
    }
}

#[test]
fn an_ack_of_data_never_sent_is_ignored() {
    let script = one_hole()
        .ack(1)
        .amend_ack(|ack| ack.ack = bytes(0..999_999).end);
    assert_eq!(outcome(script.ack(5).ack(9)), (Sack, 1));
}
