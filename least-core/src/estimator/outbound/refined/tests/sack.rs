//! A receiver with SACK and no D-SACK.

use super::{Script, overtaken, with_sack};
use crate::event::Trigger::{AfterTimeout, Fast, Timeout};
use crate::report::Evidence::{self, NoDuplicate, Order, RedundantSack, TimestampEcho, Timing};
use crate::report::Verdict::{Needed, Spurious};

#[test]
fn an_old_echo_proves_a_retransmission_redundant() {
    let outcome = with_sack(&overtaken().at(130).ack(9).echo(100));
    assert_eq!(outcome.verdicts, [(Spurious, TimestampEcho)]);
    assert_eq!(outcome.lost, [0, 0, 1]);
}

#[test]
fn a_redundant_ack_shows_that_it_arrived() {
    let outcome = with_sack(&overtaken().at(111).ack(9).echo(100).at(120).ack(9));
    assert_eq!(outcome.verdicts, [(Spurious, RedundantSack)]);
    assert_eq!(outcome.lost, [0, 0, 0]);
}

/// A notice has borne out the timing of one late original. Segment 9 is resent at 210 ms.
fn overtaken_again() -> Script {
    let script = overtaken().at(111).ack(9).at(120).ack(9).send(9..17);
    script.at(210).ack(9).sack(10..17).resend(9, Fast)
}

#[test]
fn an_ack_within_half_a_round_trip_is_not_the_retransmissions() {
    let verdict = |ms| with_sack(&overtaken_again().at(ms).ack(17)).verdicts[1];
    assert_eq!(verdict(214), (Spurious, Timing));
    assert_eq!(verdict(216), (Needed, NoDuplicate));
}

#[test]
fn timing_that_no_notice_bears_out_decides_nothing() {
    // `rtt_min` is that of a slow handshake, and the retransmission is answered in the true round trip.
    let lost = overtaken().at(114).ack(9);
    assert_eq!(with_sack(&lost).lost, [0, 1, 1]);
    assert_eq!(with_sack(&lost.at(120).ack(9)).lost, [0, 0, 0]);
}

#[test]
fn an_echo_of_nothing_sent_decides_nothing() {
    let with_echo = |echo| with_sack(&overtaken().at(120).ack(9).echo(echo)).lost;
    for echo in [110_u32.wrapping_sub(5000), 1 << 30, 3 << 30] {
        assert_eq!(with_echo(echo), [1, 1, 1], "{echo}");
    }
    assert_eq!(with_echo(100), [0, 0, 1]);
}

#[test]
fn the_retransmissions_echo_outweighs_a_round_trip_that_was_overrated() {
    let fast = with_sack(&overtaken().at(112).ack(9).echo(110));
    assert_eq!(fast.verdicts, [(Needed, TimestampEcho)]);

    let script = Script::sent(1..2)
        .rtt(100)
        .at(300)
        .resend(1, Timeout)
        .tsval(300);
    let outcome = with_sack(&script.at(301).ack(2).echo(300));
    assert_eq!(outcome.verdicts, [(Needed, TimestampEcho)]);
}

#[test]
fn the_echo_of_the_last_segment_leaves_a_lost_ack_possible() {
    let resent = |end| {
        Script::sent(1..end)
            .rtt(10)
            .at(300)
            .resend(1, Timeout)
            .tsval(300)
    };
    assert_eq!(
        with_sack(&resent(2).at(310).ack(2).echo(300)).lost,
        [0, 1, 1]
    );
    assert_eq!(
        with_sack(&resent(3).at(310).ack(2).echo(300)).lost,
        [1, 1, 1]
    );
}

#[test]
fn timing_counts_from_when_pacing_lets_the_retransmission_go() {
    let script = overtaken_again().amend_resend(|copy| copy.paced_us = 20_000);
    let outcome = with_sack(&script.at(230).ack(17));
    assert_eq!(outcome.verdicts[1], (Spurious, Timing));
}

#[test]
fn a_segment_resent_after_its_sack_is_redundant() {
    let script = Script::sent(1..9)
        .rtt(10)
        .ack(1)
        .sack(2..9)
        .resend(4, Timeout);
    assert_eq!(
        with_sack(&script.at(50).ack(9)).verdicts,
        [(Spurious, Timing)]
    );
}

/// Behind a long queue, segment 3 is SACKed late in a round trip after its retransmission, while
/// the data sent before that retransmission is still out.
fn covered_early() -> Script {
    let script = Script::sent(1..20)
        .rtt(10)
        .at(100)
        .ack(1)
        .sack(4..9)
        .sack(2..3);
    script.resend(3, Fast).at(115).ack(1).sack(2..9)
}

#[test]
fn older_data_that_arrives_later_proves_a_retransmission_redundant() {
    let script = covered_early().at(120).ack(1).sack(2..12);
    assert_eq!(with_sack(&script).verdicts, [(Spurious, Order)]);
}

#[test]
fn older_data_that_was_lost_proves_nothing() {
    let script = covered_early()
        .resend_batch(9..20, Fast)
        .at(130)
        .ack(1)
        .sack(2..20);
    assert_eq!(with_sack(&script).lost[1], 12);
}

#[test]
fn a_whole_flight_resent_behind_a_queue_is_redundant() {
    let script = Script::sent(1..9).rtt(10).at(100).resend_batch(2..9, Fast);
    let script = script.at(102).ack(1).sack(2..3);
    let script = (4..=9).fold(script, |script, end| {
        script.at(110 + u64::from(end)).ack(1).sack(2..end)
    });
    // One notice comes; the others are hidden.
    assert_eq!(with_sack(&script.at(120).ack(1).sack(2..9)).lost[1], 0);
}

#[test]
fn data_for_which_the_option_had_no_room_is_not_presumed_lost() {
    let calm = || overtaken().at(120).ack(9).send(9..40).at(200).ack(9);
    let repaired =
        |script: Script| with_sack(&script.resend_batch(9..15, Fast).at(210).ack(21)).lost;
    assert_eq!(
        repaired(calm().sack(31..40).sack(22..30).sack(15..21)),
        [2, 2, 7]
    );
    assert_eq!(repaired(calm().sack(22..30).sack(15..21)), [7, 7, 7]);
}

#[test]
fn an_original_that_comes_after_its_retransmission_was_not_lost() {
    let outcome = with_sack(&overtaken().at(120).ack(9).echo(110).at(123).ack(9));
    assert_eq!(outcome.verdicts, [(Spurious, RedundantSack)]);
    assert_eq!(outcome.lost, [0, 0, 1]);
}

#[test]
fn an_ack_with_data_or_out_of_order_is_no_sign() {
    let repaired = || overtaken().at(120).ack(9).echo(110).at(123);
    assert_eq!(
        with_sack(&repaired().ack(9).carrying_data()).lost,
        [1, 1, 1]
    );
    assert_eq!(with_sack(&repaired().ack(1).sack(2..9)).lost, [1, 1, 1]);

    let script = overtaken()
        .at(111)
        .ack(1)
        .sack(2..5)
        .at(120)
        .ack(9)
        .echo(110);
    assert_eq!(with_sack(&script).lost, [1, 1, 1]);
}

#[test]
fn an_ack_that_the_path_repeated_is_no_sign() {
    let script = Script::sent(1..9).rtt(10);
    let script = (3..=9).fold(script, |script, end| {
        script.ack(1).sack(2..end).id(end as u16)
    });
    let script = script
        .resend(1, Fast)
        .at(10)
        .ack(9)
        .id(10)
        .at(12)
        .ack(9)
        .id(10);
    assert_eq!(with_sack(&script).lost, [1, 1, 1]);
}

#[test]
fn a_path_that_duplicates_hides_no_loss() {
    // Four losses, each with a redundant ACK on the heels of another ACK.
    let script = (0..4).fold(Script::sent(0..0).rtt(10), |script, round| {
        let (hole, end, ms) = (round * 8, round * 8 + 8, u64::from(round) * 20);
        let script = script
            .send(hole..end)
            .at(ms + 10)
            .ack(hole)
            .sack(hole + 1..end);
        script.resend(hole, Fast).at(ms + 20).ack(end).ack(end)
    });
    assert_eq!(with_sack(&script).lost[1], 4);
}

#[test]
fn late_originals_that_showed_stand_for_those_hidden() {
    // Half of the ACKs go missing, so about as many notices are hidden as are seen.
    let script = overtaken()
        .at(111)
        .ack(9)
        .echo(100)
        .id(1)
        .at(115)
        .ack(9)
        .id(2);
    let script = (0..6).fold(script, |script, round| {
        let (hole, end, ms) = (9 + round * 4, 13 + round * 4, 115 + u64::from(round) * 21);
        let id = 2 + round as u16 * 5;
        let script = script
            .send(hole..end)
            .at(ms + 10)
            .ack(hole)
            .sack(hole + 1..end)
            .id(id + 3);
        let script = script.resend(hole, Fast).at(ms + 20).ack(end).id(id + 4);
        if round < 3 {
            script.at(ms + 21).ack(end).id(id + 5)
        } else {
            script
        }
    });
    let outcome = with_sack(&script);
    assert!(
        outcome.verdicts.contains(&(Spurious, Evidence::Inferred)),
        "{outcome:?}"
    );
    assert!(outcome.lost[1] < 3 && outcome.lost[2] >= 3, "{outcome:?}");
}

#[test]
fn a_receiver_that_lists_one_block_at_a_time_leaves_no_burst_unlisted() {
    // As smoltcp does. Segments 1, 4 and 7 to 10 are lost, and each arrival draws its own ACK.
    let script = Script::sent(1..14).rtt(10).unseen_acks(1, 0);
    let script = [2..3, 2..4, 5..6, 5..7, 11..12, 11..13, 11..14]
        .into_iter()
        .fold(script, |script, block| script.ack(1).sack(block));
    let script = script
        .resend(1, Fast)
        .resend(4, Fast)
        .resend_batch(7..11, Fast);
    let script = script.at(10).ack(4).sack(5..7).ack(7).sack(11..14);
    assert_eq!(with_sack(&script.ack(14)).lost, [6, 6, 6]);
}

#[test]
fn a_timeout_whose_ack_covers_the_whole_flight_was_for_a_lost_ack() {
    let resent = |script: Script| script.at(200).resend(1, Timeout).at(210).ack(9);
    let flight = || Script::sent(1..9).rtt(10).unseen_acks(1, 0);
    assert_eq!(with_sack(&resent(flight())).lost, [0, 0, 1]);
    assert_eq!(
        with_sack(&resent(flight().ack(1).sack(2..9))).lost,
        [1, 1, 1]
    );
}

#[test]
fn the_longer_a_receiver_holds_its_acks_the_more_notices_are_hidden() {
    // Of six late originals, the first three are reported. The ACKs above each hole come 2 ms
    // apart, and each has news of `step` segments.
    let lost = |step: u32| {
        let script = (0..6).fold(overtaken().at(120).ack(9), |script, round| {
            let hole = 9 + round * (4 * step + 1);
            let end = hole + 4 * step + 1;
            let ms = 200 + u64::from(round) * 100;
            let script = (1..=4).fold(script.send(hole..end), |script, n| {
                let held = hole + 1..hole + 1 + n * step;
                script.at(ms + 2 * u64::from(n)).ack(hole).sack(held)
            });
            let script = script.resend(hole, Fast).at(ms + 19).ack(end);
            if round < 3 {
                script.at(ms + 21).ack(end)
            } else {
                script
            }
        });
        with_sack(&script).lost[1]
    };
    assert_eq!(lost(1), 4);
    assert!(lost(8) <= 1, "{}", lost(8));
}

#[test]
fn a_flight_that_is_resent_in_step_with_its_acks_is_proven_lost() {
    // With neither timestamps nor IP IDs, only the lack of any notice speaks for the loss.
    let mut script = Script::sent(1..9).rtt(10).at(200).resend(1, Timeout);
    for next in 2..9 {
        let time = 190 + 10 * u64::from(next);
        script = script.at(time).ack(next).resend(next, AfterTimeout);
    }
    let proven = |script: Script| with_sack(&script.send(9..10).at(900).ack(10)).lost[0];
    assert_eq!(proven(script.clone().at(280).ack(9)), 6);
    assert_eq!(proven(script.at(280).ack(9).at(285).ack(9)), 0);
}
