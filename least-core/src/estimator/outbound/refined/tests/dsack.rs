//! A receiver with D-SACK.

use super::{Script, overtaken, with_sack};
use crate::event::Trigger::{Fast, Timeout};
use crate::event::{Seq, SeqRange};
use crate::report::Evidence::{self, Dsack, NoDuplicate, ReceiverDiscard, TimestampEcho};
use crate::report::Verdict::{Needed, NeedlessAndLost, Spurious};

/// One redundant retransmission has shown that the path reorders and that the receiver has D-SACK.
fn reordering_path() -> Script {
    let script = overtaken().at(111).ack(9).echo(100);
    script.at(120).ack(9).dsack(1..2).echo(100)
}

#[test]
fn a_plain_loss_is_certain() {
    let outcome = with_sack(&overtaken().at(120).ack(9).echo(110));
    assert_eq!(outcome.verdicts, [(Needed, TimestampEcho)]);
    assert_eq!(outcome.lost, [1, 1, 1]);
    assert!(outcome.warnings.is_empty());
}

#[test]
fn a_reported_duplicate_is_certainly_no_loss() {
    let outcome = with_sack(&reordering_path());
    assert_eq!(outcome.verdicts, [(Spurious, Dsack)]);
    assert_eq!(outcome.lost, [0, 0, 0]);
}

#[test]
fn one_wide_dsack_covers_a_batch() {
    let script = Script::sent(1..9).rtt(10).resend_batch(1..5, Timeout);
    let outcome = with_sack(&script.at(20).ack(9).ack(9).dsack(2..7));
    assert_eq!(outcome.lost[1], 1);
}

#[test]
fn no_more_retransmissions_are_spurious_than_were_sent() {
    let script = reordering_path().ack(9).dsack(1..2).ack(9).dsack(5..6);
    assert_eq!(with_sack(&script).verdicts, [(Spurious, Dsack)]);
}

#[test]
fn a_lost_retransmission_is_told_by_the_data_after_it() {
    let script = overtaken().send(9..12).at(121).ack(1).sack(2..12);
    let outcome = with_sack(&script.resend(1, Fast).tsval(121).at(131).ack(12).echo(121));
    assert_eq!(outcome.verdicts[1], (Needed, Evidence::LostRetransmit));
    assert_eq!(outcome.lost, [2, 2, 2]);
}

#[test]
fn the_paths_duplicate_of_a_needed_retransmission_hides_no_loss() {
    let script = overtaken().at(115).ack(1).sack(2..9).dsack(5..6);
    let outcome = with_sack(&script.at(120).ack(9).ack(9).dsack(1..2));
    assert_eq!(outcome.verdicts, [(Needed, NoDuplicate)]);
    assert_eq!(outcome.lost, [0, 1, 1]);
}

/// Holes at 9 and 12. The retransmission of 9 is taken, which makes the original of 12 too old for
/// PAWS.
fn two_holes() -> Script {
    let script = reordering_path()
        .send(9..16)
        .at(200)
        .ack(9)
        .sack(13..16)
        .sack(10..12);
    let script = script
        .resend(9, Fast)
        .tsval(200)
        .at(202)
        .resend(12, Fast)
        .tsval(202);
    script.at(210).ack(12).sack(13..16).echo(200)
}

#[test]
fn an_original_discarded_by_paws_was_not_lost() {
    let script = two_holes().at(211).ack(12).sack(13..16).echo(200);
    let outcome = with_sack(&script.at(212).ack(16).echo(202));
    assert_eq!(
        outcome.verdicts[1..],
        [(Needed, TimestampEcho), (Spurious, ReceiverDiscard)]
    );
}

#[test]
fn only_a_segment_that_paws_could_have_discarded_is_in_doubt() {
    let script = two_holes()
        .at(212)
        .ack(16)
        .echo(202)
        .send(16..17)
        .at(600)
        .ack(17);
    assert_eq!(with_sack(&script.clone().numbered()).lost, [1, 2, 2]);
    assert_eq!(
        with_sack(&script).lost,
        [0, 2, 2],
        "any D-SACK may have been lost"
    );
}

#[test]
fn a_window_update_is_no_discard() {
    let script = two_holes().at(211).ack(12).sack(13..16).window(1000);
    assert_eq!(with_sack(&script.at(212).ack(16).echo(202)).lost[1], 2);
}

/// The original of 9 arrives just after its retransmission has left, and no D-SACK follows. The
/// ACKs are numbered, with `missing` of them lost where the D-SACK was due.
fn unreported(missing: u16) -> Script {
    let script = reordering_path().send(9..30).at(200);
    let script = (11..=30).fold(script, |script, end| {
        script.ack(9).sack(10..end).id(end as u16)
    });
    let script = script.resend(9, Fast).tsval(200).send(30..32);
    let script = script.at(201).ack(30).echo(190).id(31);
    script.at(210).ack(32).id(32 + missing)
}

#[test]
fn a_redundant_retransmission_that_drew_no_ack_was_dropped() {
    let outcome = with_sack(&unreported(0));
    assert_eq!(outcome.verdicts[1], (NeedlessAndLost, TimestampEcho));
    assert_eq!(outcome.lost, [0, 1, 1]);
}

#[test]
fn before_the_receiver_has_shown_its_dsack_that_stays_open() {
    let script = (3..=20).fold(Script::sent(1..20).rtt(10).at(110), |script, end| {
        script.ack(1).sack(2..end)
    });
    let script = script
        .resend(1, Fast)
        .tsval(110)
        .send(20..22)
        .at(111)
        .ack(20)
        .echo(100);
    let outcome = with_sack(&script.at(120).ack(21).ack(22).numbered());
    assert_eq!(outcome.lost, [0, 0, 1]);
}

#[test]
fn a_redundant_retransmission_whose_ack_was_lost_arrived() {
    let outcome = with_sack(&unreported(1));
    assert_eq!(outcome.verdicts[1], (Spurious, TimestampEcho));
    assert_eq!(outcome.lost, [0, 0, 1]);
}

#[test]
fn a_run_of_redundant_retransmissions_without_a_dsack_was_dropped() {
    let script = reordering_path()
        .send(9..15)
        .at(400)
        .resend_batch(9..15, Timeout);
    let outcome = with_sack(&script.at(401).ack(15).at(410).ack(15).dsack(9..10));
    assert_eq!(outcome.lost, [0, 5, 5]);
}

#[test]
fn a_segment_resent_in_two_pieces_is_one_loss() {
    let cut = |start, end| {
        move |copy: &mut crate::event::Retransmit| {
            copy.range = SeqRange {
                start: Seq(start),
                end: Seq(end),
            };
            copy.segment_size = 988;
        }
    };
    let one_way = Script::sent(1..9).rtt(10).ack(1).sack(2..9);
    let script = one_way
        .clone()
        .resend(1, Fast)
        .amend_resend(cut(1000, 2000));
    assert_eq!(
        with_sack(&script.at(10).ack(9)).lost[1],
        2,
        "no SACK block took any room"
    );

    let script = one_way
        .carrying_data()
        .resend(1, Fast)
        .amend_resend(cut(1000, 2000));
    let outcome = with_sack(&script.at(10).ack(9));
    assert_eq!(
        outcome.verdicts,
        [(Needed, NoDuplicate), (Spurious, Evidence::Remainder)]
    );

    let script = Script::sent(1..9).rtt(10).ack(1).sack(3..9).carrying_data();
    let script = script.resend(1, Fast).amend_resend(cut(1000, 2200));
    assert_eq!(
        with_sack(&script.at(10).ack(9)).lost[1],
        2,
        "a short segment of its own"
    );
}

#[test]
fn a_short_last_segment_that_looks_like_a_remainder_is_not_cleared() {
    let script = Script::sent(1..3)
        .rtt(10)
        .ack(1)
        .carrying_data()
        .at(200)
        .resend(1, Timeout);
    let script = script.resend(2, Timeout).amend_resend(|copy| {
        (copy.range.end, copy.segment_size) = (copy.range.start + 24, 24);
    });
    assert_eq!(with_sack(&script.at(210).ack(3)).lost[2], 2);
}

#[test]
fn acks_that_were_lost_elsewhere_do_not_excuse_a_missing_dsack() {
    // Many ACKs go missing early in the flight, and `missing` more where the D-SACK is due.
    let verdict = |missing: u16| {
        let script = reordering_path().send(9..60).at(200);
        let script = (11..20)
            .chain((20..50).step_by(3))
            .chain(50..=60)
            .fold(script, |script, end| {
                script.ack(9).sack(10..end).id(end as u16)
            });
        let script = script.resend(9, Fast).tsval(200).send(60..61);
        let script = script.at(201).ack(60).echo(190).id(61);
        with_sack(&script.at(210).ack(61).id(62 + missing)).verdicts[1].0
    };
    assert_eq!(verdict(0), NeedlessAndLost);
    assert_eq!(verdict(1), Spurious);
}
