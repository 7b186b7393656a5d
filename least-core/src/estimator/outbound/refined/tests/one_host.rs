//! Both ends on one host: a round trip takes microseconds, the receiver answers within the sender's
//! own transmit call, and packets on different CPUs overtake each other.

use std::ops::Range;

use super::{Script, with_sack, without_sack};
use crate::event::Trigger::{Fast, TailProbe, Timeout};
use crate::event::{Ack, Retransmit};
use crate::report::Evidence::{NoDuplicate, Timing};

fn sent(end: u32) -> Script {
    Script::sent(1..end).rtt_micros(20).unseen_acks(1, 0)
}

#[test]
fn blocks_may_come_before_snd_nxt_has_moved() {
    // Segment 1 of a batch of 40 is lost.
    let early = (3..=41).fold(sent(1), |script, end| script.ack(1).sack(2..end));
    let outcome = with_sack(&early.clone().send(1..41).resend(1, Fast).at(1).ack(41));
    assert_eq!(outcome.lost, [1, 1, 1]);
    assert!(outcome.warnings.is_empty());

    let never_sent = early.send(1..2).at(200).resend(1, Timeout).at(201).ack(2);
    assert_eq!(with_sack(&never_sent).warnings, ["sack_invalid"]);
}

#[test]
fn a_receiver_that_reneges_is_no_middlebox() {
    let script = sent(9).ack(1).sack(2..9).resend(1, Fast).at(1).ack(2);
    let script = script.at(200).resend_batch(2..9, Timeout).at(201).ack(9);
    assert!(with_sack(&script).warnings.is_empty());
}

#[test]
fn a_probe_that_a_stalled_receiver_answers_with_the_whole_flight_is_no_loss() {
    let probed = |script: Script| script.at(5).resend(20, TailProbe).tsval(5).at(6).ack(21);
    assert_eq!(
        with_sack(&probed(sent(21)).echo(0).numbered()).lost,
        [0, 0, 1]
    );

    let tail_lost = probed(sent(21).ack(20)).echo(5).send(21..22).at(7).ack(22);
    assert_eq!(with_sack(&tail_lost.numbered()).lost, [1, 1, 1]);
}

#[test]
fn a_probe_behind_a_delayed_flight_proves_no_loss() {
    // The last original's ACK is delayed, so the probe draws it, and it echoes the probe.
    let script = sent(6).at(5).resend(5, TailProbe).tsval(5);
    let script = script.at(6).ack(3).echo(0).ack(5).echo(0).ack(6).echo(5);
    let script = script.send(6..7).at(7).ack(7).numbered();
    assert_eq!(with_sack(&script).lost[0], 0);
}

#[test]
fn one_hole_proves_nothing_where_the_receiver_is_known_to_hide_duplicates() {
    let hole = |script: Script| {
        let script = script.send(21..24).at(9).ack(21).sack(22..24);
        with_sack(&script.resend(21, Fast).at(10).ack(24)).lost
    };
    let unreported_probe = sent(21).at(5).resend(20, TailProbe).at(6).ack(21);
    assert_eq!(hole(unreported_probe.clone()), [0, 1, 2]);
    assert_eq!(hole(unreported_probe.dsack(20..21)), [1, 1, 1]);
}

#[test]
fn a_run_that_waited_on_another_cpu_is_not_proven_lost() {
    // One retransmission draws a notice. Then twenty originals arrive among their retransmissions,
    // under merged ACKs.
    let reordered = sent(4)
        .ack(1)
        .sack(2..4)
        .resend(1, Fast)
        .at(1)
        .ack(4)
        .ack(4);
    let run = |script: Script| {
        let script = script.send(4..26).at(5).ack(4).sack(24..26);
        let script = script.resend_batch(4..24, Fast).at(6).ack(14).sack(24..26);
        with_sack(&script.ack(26)).lost[0]
    };
    assert_eq!(run(reordered), 0);
    assert_eq!(run(sent(4).ack(4)), 20);
}

#[test]
fn a_run_under_one_ack_with_newer_data_is_not_proven_lost() {
    // The newer data erases the D-SACK, so this may be the connection's first late batch.
    let script = sent(41).ack(1).sack(35..41).resend_batch(1..35, Fast);
    let merged = script.clone().send(41..60).at(1).ack(60);
    assert_eq!(with_sack(&merged).lost, [0, 34, 34]);
    assert_eq!(with_sack(&script.at(1).ack(41)).lost, [34, 34, 34]);
}

#[test]
fn a_notice_that_overtakes_the_ack_before_it_still_counts() {
    let script = (1..=7).fold(sent(9), |script, id| script.ack(1).id(id));
    let script = script.resend(1, Fast).at(1).ack(9);
    assert_eq!(without_sack(&script.clone().id(9).ack(9).id(8)).lost[1], 0);
    assert_eq!(without_sack(&script.id(8)).lost[1], 1);
}

#[test]
fn a_partial_ack_alone_proves_no_loss() {
    // Without SACK, the ACK for 5 is only delayed when the partial ACK has it resent.
    let script = (0..3).fold(sent(6).rtt(10), |script, _| script.ack(1));
    let script = script.resend(1, Fast).at(10).ack(5).resend(5, Fast);
    assert_eq!(without_sack(&script.at(20).ack(6)).lost, [1, 2, 2]);
}

#[test]
fn gaps_in_the_numbers_of_acks_are_no_thinning() {
    // The missing ACKs wait on another CPU.
    let script = (1..=20).fold(sent(100), |script, n| {
        script.ack(1).sack(2..2 + 3 * u32::from(n)).id(3 * n)
    });
    let outcome = with_sack(&script.resend(1, Fast).at(1).ack(100).id(63));
    assert!(outcome.warnings.is_empty());
}

#[test]
fn an_ack_from_before_a_late_trace_is_no_timing() {
    // Timing has been borne out once. The next retransmission is traced only after its own ACK.
    let script = sent(4).rtt(4).ack(1).sack(2..4).resend(1, Fast);
    let script = script.at(1).ack(4).at(4).ack(4).dsack(1..2).send(4..8);
    let script = script.at(20).ack(4).sack(5..8).at(25).resend(4, Fast);
    let evidence = |ms| with_sack(&script.clone().at(ms).ack(8)).verdicts[1].1;
    assert_eq!(evidence(24), NoDuplicate);
    assert_eq!(evidence(26), Timing);
}

#[test]
fn a_short_probe_after_one_delayed_ack_is_a_loss() {
    // A request of a full segment and a short one. The first one's ACK is delayed.
    let shorten = |copy: &mut Retransmit| {
        copy.range.end = copy.range.start + 300;
        copy.segment_size = 300;
        copy.snd_nxt = copy.range.end;
    };
    let script = sent(3).at(5).resend(2, TailProbe).amend_resend(shorten);
    let outcome = with_sack(&script.at(6).ack(2).amend_ack(|ack| ack.ack = ack.ack + 300));
    assert_eq!(outcome.lost[1], 1);
    assert!(outcome.warnings.is_empty());
}

#[test]
fn a_fin_is_no_original_that_arrived_late() {
    // The last three segments are lost, and the FIN rides on the last.
    let with_fin = |copy: &mut Retransmit| copy.snd_nxt = copy.snd_nxt + 1;
    let script = sent(4)
        .at(200)
        .resend_batch(1..4, Timeout)
        .amend_resend(with_fin);
    let script = script.at(201).ack(2).ack(3).ack(4);
    let script = script.amend_ack(|ack| ack.ack = ack.ack + 1);
    assert_eq!(with_sack(&script).lost[1], 3);
}

#[test]
fn a_stalled_receiver_echoes_a_duplicate_too() {
    let resent = |script: Script| {
        let script = script.at(200).resend(1, Timeout).tsval(200);
        with_sack(&script.at(201).ack(9).echo(200)).lost
    };
    assert_eq!(resent(sent(9)), [0, 0, 1]);
    assert_eq!(resent(sent(9).ack(1).sack(2..9)), [1, 1, 1]);
}

#[test]
fn a_lone_segment_needs_a_witness_that_its_ack_was_not_what_was_lost() {
    let answered = || sent(2).at(200).resend(1, TailProbe).at(201).ack(2);
    let proven = |script: Script| with_sack(&script.send(2..3).at(900).ack(3)).lost[0];
    assert_eq!(proven(answered()), 0);
    assert_eq!(proven(answered().carrying_data()), 1);

    let after_id = |last| {
        let number = |ack: &mut Ack| ack.resumes.iter_mut().for_each(|it| it.ip_id = Some(last));
        let script = answered().id(8).amend_ack(number);
        with_sack(&script.send(2..3).at(900).ack(3).id(9)).lost[0]
    };
    assert_eq!(after_id(7), 1);
    assert_eq!(after_id(6), 0);
}

#[test]
fn of_the_lone_segments_of_a_dialogue_one_is_proven_lost() {
    let script = (1..4).fold(sent(1), |script, n| {
        let script = script.send(n..n + 1).at(u64::from(n) * 300);
        script
            .resend(n, TailProbe)
            .at(u64::from(n) * 300 + 1)
            .ack(n + 1)
    });
    let script = script.send(4..5).at(2000).ack(5);
    assert_eq!(with_sack(&script).lost, [0, 3, 3]);
    assert_eq!(with_sack(&script.carrying_data()).lost, [1, 3, 3]);
}

#[test]
fn the_last_segment_is_echoed_as_a_duplicate_even_with_a_fin() {
    let proven = |after: u32| {
        let script = sent(2).at(200).resend(1, TailProbe).tsval(200);
        let script = script.amend_resend(|copy| copy.snd_nxt = copy.snd_nxt + after);
        with_sack(&script.at(201).ack(2).echo(200)).lost[0]
    };
    assert_eq!(proven(1), 0);
    assert_eq!(proven(1000), 1);
}

#[test]
fn a_notice_may_come_many_round_trips_late() {
    let repaired = sent(5).ack(1).sack(2..5).resend(1, Fast).at(1).ack(5);
    assert_eq!(with_sack(&repaired.clone().at(5).ack(5)).lost, [0, 0, 1]);
    assert_eq!(with_sack(&repaired).lost, [1, 1, 1]);
}

#[test]
fn a_hole_that_closes_ahead_of_older_data_is_not_proven_lost() {
    let resent = || sent(6).ack(1).sack(2..5).resend(1, Fast).tsval(7).at(1);
    assert_eq!(with_sack(&resent().ack(5).echo(7).ack(6)).lost, [0, 1, 1]);
    assert_eq!(with_sack(&resent().ack(6).echo(7)).lost, [1, 1, 1]);
}

#[test]
fn a_slow_peer_sends_the_notice_for_a_probe_long_after_its_answer() {
    let answered = sent(2)
        .at(200)
        .resend(1, TailProbe)
        .at(201)
        .ack(2)
        .carrying_data();
    let proven = |script: Script| with_sack(&script.send(2..3).at(900).ack(3)).lost[0];
    assert_eq!(proven(answered.clone().at(500).ack(2)), 0);
    assert_eq!(proven(answered), 1);
}

#[test]
fn flights_with_no_sign_of_reordering_prove_loss_once_they_are_many() {
    // In each flight of ten, the first five segments are missing and resent.
    let proven = |late_flights: u32, lost_flights: u32| {
        let mut script = sent(1);
        for flight in 0..late_flights + lost_flights {
            let start = 1 + 10 * flight;
            let time = u64::from(flight) * 200;
            script = script.send(start..start + 10).at(time);
            script = script.ack(start).sack(start + 5..start + 10);
            script = script.resend_batch(start..start + 5, Fast).ack(start + 10);
            if flight < late_flights {
                script = script.at(time + 1).ack(start + 10);
            }
        }
        with_sack(&script).lost[0]
    };
    assert_eq!(proven(6, 0), 0);
    assert_eq!(proven(6, 6), 0);
    assert_eq!(proven(6, 10), 4);
}

#[test]
fn an_ack_that_the_peers_data_overtook_is_no_notice() {
    let answered = sent(3).at(5).resend(2, TailProbe).at(6).ack(3);
    let lost = |id| with_sack(&answered.clone().carrying_data().id(8).ack(3).id(id)).lost[1];
    assert_eq!(lost(7), 1);
    assert_eq!(lost(9), 0);
}

#[test]
fn a_probe_that_draws_the_first_sack_was_needed() {
    let probed = sent(4).ack(2).at(5).resend(3, TailProbe).ack(2).sack(3..4);
    let proven = |script: Script| {
        let script = script.resend(2, Fast).at(6).ack(4);
        let script = script.send(4..5).at(900).ack(5);
        with_sack(&script.numbered()).lost[0]
    };
    assert_eq!(proven(probed.clone()), 2);
    assert_eq!(proven(probed.dsack(3..4)), 1);
}

#[test]
fn a_dsack_for_a_later_retransmission_may_have_erased_the_one_for_this() {
    let resent = sent(6)
        .ack(1)
        .sack(5..6)
        .resend(1, Fast)
        .resend(2, Fast)
        .at(40);
    let proven = |script: Script| with_sack(&script.send(6..7).at(900).ack(7)).lost[0];
    assert_eq!(proven(resent.clone().ack(6).dsack(2..3).numbered()), 0);
    assert_eq!(proven(resent.ack(6).numbered()), 2);
}

#[test]
fn a_slow_handshake_does_not_hide_the_loss_of_the_first_request() {
    // The only round trip that was timed took 20 ms, and the retransmission is answered after 8.
    let script = Script::sent(1..2)
        .rtt(20)
        .unseen_acks(1, 0)
        .at(230)
        .resend(1, TailProbe);
    let answered = script.at(238).ack(2).carrying_data();
    let proven = |script: Script| with_sack(&script.send(2..3).at(900).ack(3)).lost[0];
    assert_eq!(proven(answered.clone()), 1);
    assert_eq!(proven(answered.at(250).ack(2)), 0);
}

/// In each flight of ten the first segment is missing, and `sacked` later ones arrive without it.
fn with_holes(mut script: Script, flights: Range<u32>, sacked: u32, is_resent: bool) -> Script {
    for flight in flights {
        let start = 1 + 10 * flight;
        script = script
            .send(start..start + 1 + sacked)
            .at(u64::from(flight) * 200);
        script = script.ack(start).sack(start + 1..start + 1 + sacked);
        if is_resent {
            script = script.resend(start, Fast);
        }
        script = script
            .ack(start + 1 + sacked)
            .send(start + 1 + sacked..start + 10)
            .ack(start + 10);
    }
    script
}

#[test]
fn a_lone_retransmission_below_dupthresh_may_have_raced_its_original() {
    let lost = |flights, sacked| with_sack(&with_holes(sent(1), 0..flights, sacked, true)).lost;
    assert_eq!(lost(1, 1), [0, 1, 1]);
    assert_eq!(lost(1, 3), [1, 1, 1]);
    assert_eq!(lost(4, 1), [4, 4, 4]);
}

#[test]
fn races_prove_nothing_where_as_many_holes_close_by_themselves() {
    let proven = |sacked| {
        let reordered = with_holes(sent(1), 0..30, 1, false);
        with_sack(&with_holes(reordered, 30..60, sacked, true)).lost[0]
    };
    assert_eq!(proven(1), 0);
    assert_eq!(proven(3), 27);
}

#[test]
fn one_dsack_under_a_merged_ack_gives_the_whole_run_away() {
    let resent = || sent(31).ack(1).sack(21..31).resend_batch(1..21, Fast).at(1);
    let lost = |script: Script| with_sack(&script.send(31..32).at(900).ack(32).numbered()).lost;
    assert_eq!(lost(resent().ack(31).dsack(20..21)), [0, 0, 19]);
    // Where the duplicate drew an ACK of its own, the others would have too.
    assert_eq!(lost(resent().ack(31).ack(31).dsack(20..21))[..2], [0, 19]);
    assert_eq!(lost(resent().ack(31)), [20, 20, 20]);
}
