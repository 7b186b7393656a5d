//! Time, room and missing answers.

use super::{Estimators, Script, overtaken, play, range, with_sack};
use crate::event::Seq;
use crate::event::Trigger::{Fast, Timeout};
use crate::report::Evidence::Unanswered;
use crate::report::Verdict::Needed;
use crate::testing::script::MSS;

fn after(script: &Script) -> Estimators {
    Estimators::after(true, 64, &script.steps(0))
}

#[test]
fn a_retransmission_that_awaits_its_ack_is_no_certain_loss() {
    let estimate = after(&overtaken()).estimate(|_| ());
    assert_eq!(range(estimate), [0, 1, 1]);
    assert!(estimate.warnings.is_empty());

    let outcome = with_sack(&overtaken());
    assert_eq!(outcome.verdicts, [(Needed, Unanswered)]);
    assert_eq!(outcome.warnings, ["unsettled"]);
}

#[test]
fn the_sockets_last_word_answers_a_retransmission() {
    let mut estimators = after(&overtaken());
    estimators.finish(Some(Seq(9 * MSS)));
    assert!(estimators.estimate(|_| ()).warnings.is_empty());
}

#[test]
fn a_verdict_is_final_only_when_no_notice_can_follow() {
    const SECOND: u64 = 1_000_000_000;
    let mut refined = after(&overtaken().at(120).ack(9)).refined;
    refined.on_time(5 * SECOND);
    assert_eq!(refined.settled().0, 0, "the copy may be stuck on the path");

    let mut refined = after(&overtaken().send(9..10).at(120).ack(10)).refined;
    refined.on_time(SECOND);
    assert_eq!(refined.settled().0, 0);
    refined.on_time(2 * SECOND);
    assert_eq!(refined.settled().0, 1);
}

#[test]
fn a_full_ledger_judges_early_and_says_so() {
    let script = Script::sent(1..9)
        .rtt(10)
        .at(100)
        .resend_batch(1..7, Timeout)
        .at(101)
        .ack(9)
        .at(110)
        .ack(9);
    let outcome = play(true, 4, script.steps(0));
    assert_eq!(outcome.lost, [0, 2, 5]);
    assert_eq!(outcome.warnings, ["ledger_full"]);
}

#[test]
fn segments_merged_on_resending_are_warned_of() {
    let script = Script::sent(1..3).rtt(10).resend(1, Fast);
    let script = script.amend_resend(|copy| copy.outstanding = 6);
    assert_eq!(with_sack(&script.at(10).ack(3)).warnings, ["resegmented"]);
}

#[test]
fn gibibytes_between_two_losses_confuse_nothing() {
    // Just short of 4 GiB and just over it, the second loss has nearly the first one's numbers.
    for far in [3_300_000, 4_294_960, 4_294_968, 4_294_975, 9_000_000] {
        let script = overtaken()
            .at(120)
            .ack(9)
            .send(9..far + 8)
            .at(9000)
            .unseen_acks(far, 0);
        let script = script.ack(far).sack(far + 1..far + 8).resend(far, Fast);
        // Within a flight of 4 GiB nothing tells them apart, and only the range holds.
        let expected = if far == 4_294_975 {
            [0, 1, 2]
        } else {
            [2, 2, 2]
        };
        assert_eq!(
            with_sack(&script.at(9010).ack(far + 8)).lost,
            expected,
            "{far}"
        );
    }
}

#[test]
fn what_a_dead_path_swallowed_is_in_the_range() {
    let script = Script::sent(1..41)
        .rtt(10)
        .at(200)
        .resend(1, Timeout)
        .at(600)
        .resend(1, Timeout);
    for script in [
        script.clone().at(700).ack(1).carrying_data(),
        script.clone().at(1400).abandon(),
    ] {
        let estimate = after(&script).estimate(|_| ());
        assert_eq!((range(estimate), estimate.unacknowledged), ([0, 2, 42], 40));
        assert_eq!(with_sack(&script).warnings, ["unsettled"]);
    }
    // The observation ends just as the last retransmission leaves.
    assert_eq!(range(after(&script).estimate(|_| ())), [0, 2, 41]);
}

#[test]
fn sacked_data_is_not_unacknowledged_and_an_answer_ends_the_doubt() {
    let script = Script::sent(1..41)
        .rtt(10)
        .ack(1)
        .sack(11..41)
        .at(200)
        .resend(1, Timeout);
    assert_eq!(
        after(&script.clone().at(300).abandon())
            .estimate(|_| ())
            .unacknowledged,
        10
    );
    assert_eq!(
        after(&script.at(210).ack(41))
            .estimate(|_| ())
            .unacknowledged,
        0
    );
}

#[test]
fn a_reset_leaves_the_flight_unacknowledged() {
    assert_eq!(with_sack(&Script::sent(1..8).abandon()).lost, [0, 0, 7]);
}
