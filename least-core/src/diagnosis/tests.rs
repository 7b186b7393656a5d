//! Each cause, and a near miss of it, through the real estimator.

use std::fmt::Debug;
use std::time::Duration;

use super::Diagnosis;
use crate::estimator::{Estimate, Estimators};
use crate::event::Trigger::{AfterTimeout, Fast, Timeout};
use crate::event::{Kind, Status};
use crate::report::{Cause, Causes, TimeoutCause};
use crate::testing::script::Script;

#[track_caller]
fn diagnose(script: &Script) -> Causes {
    conclude(script, Diagnosis::causes)
}

#[track_caller]
fn conclude<T: PartialEq + Debug>(script: &Script, ask: impl Fn(&Diagnosis, &Estimate) -> T) -> T {
    script.run(|steps| {
        let (mut estimators, mut diagnosis) =
            (Estimators::after(true, 64, &[]), Diagnosis::default());
        for (time, kind) in steps {
            if let Kind::Retransmit(copy) = kind {
                estimators.on_retransmit(time, &copy);
                diagnosis.on_retransmit(time, &copy);
            } else if let Kind::Ack(ack) = kind {
                diagnosis.on_ack(time, &estimators.on_ack(time, &ack));
            }
            let refined = &mut estimators.refined;
            refined
                .take_rulings()
                .for_each(|ruling| diagnosis.on_ruling(&ruling));
            diagnosis.settle(refined.first_open(), |_, _| ());
        }
        let mut estimate = Default::default();
        let diagnosis = diagnosis.ahead(|rule| estimate = estimators.estimate(rule));
        ask(&diagnosis, &estimate)
    })
}

#[track_caller]
fn causes(script: &Script) -> Vec<&'static str> {
    let counts = TimeoutCause::ALL.into_iter().zip(diagnose(script).timeouts);
    counts
        .flat_map(|(cause, count)| vec![cause.code(); count as usize])
        .collect()
}

/// Segments 1 up to `end` are out when the timer fires.
fn timeout(end: u32) -> Script {
    Script::sent(1..end).rtt(10).at(200).resend(1, Timeout)
}

#[test]
fn late_data_is_spurious_and_a_lost_ack_is_not() {
    assert_eq!(
        causes(&timeout(9).at(300).ack(9).at(310).ack(9).dsack(1..2)),
        ["spurious"]
    );
    assert_eq!(causes(&timeout(9).at(210).ack(9).dsack(1..2)), ["silence"]);
}

#[test]
fn without_dsack_a_lost_ack_shows_in_the_want_of_a_second_one() {
    let answered = || timeout(2).tsval(200).at(210).ack(2).echo(0);
    assert_eq!(causes(&answered()), ["small_window"]);
    assert_eq!(causes(&answered().at(211).ack(2)), ["spurious"]);
}

#[test]
fn a_loss_that_a_delay_kept_from_fast_retransmit_is_spurious() {
    assert_eq!(
        causes(&timeout(9).at(300).ack(1).sack(2..9).at(310).ack(9)),
        ["spurious"]
    );
}

#[test]
fn three_in_flight_are_a_small_window_and_four_are_not() {
    assert_eq!(causes(&timeout(4).at(210).ack(2)), ["small_window"]);
    assert_eq!(causes(&timeout(5).at(210).ack(2)), ["silence"]);
}

fn fast_retransmit(sacked_to: u32) -> Script {
    Script::sent(1..9)
        .rtt(10)
        .at(10)
        .ack(1)
        .sack(2..sacked_to)
        .resend(1, Fast)
}

#[test]
fn a_lost_retransmission_is_the_cause_and_a_late_one_is_not() {
    let again = || fast_retransmit(9).at(200).resend(1, Timeout);
    let lost = again().at(210).ack(9);
    assert_eq!(causes(&lost), ["lost_retransmit"]);
    let found = diagnose(&lost);
    assert_eq!(
        (
            found.lost_retransmits,
            found.repaired,
            found.repaired_without_timeout
        ),
        (1, 1, 0)
    );
    assert_eq!(
        causes(&again().at(300).ack(9).ack(9).dsack(1..2)),
        ["spurious"]
    );
}

#[test]
fn several_losses_in_a_window_are_the_cause_and_one_is_not() {
    let second = fast_retransmit(8).at(20).ack(8).at(220).resend(8, Timeout);
    assert_eq!(causes(&second.at(230).ack(9)), ["multiple_losses"]);

    let heard = || {
        Script::sent(1..9)
            .rtt(10)
            .at(10)
            .ack(1)
            .sack(2..3)
            .at(200)
            .resend(1, Timeout)
    };
    let many = heard().at(210).ack(3).resend_batch(3..9, AfterTimeout);
    assert_eq!(causes(&many.at(220).ack(9)), ["multiple_losses"]);
    assert_eq!(causes(&heard().at(210).ack(9)), ["other"]);
}

#[test]
fn back_off_and_the_time_stalled_add_up() {
    let fire = |script: Script, segment, ms: u32| {
        script
            .resend(segment, Timeout)
            .amend_resend(|copy| copy.waited_us = ms * 1000)
    };
    let script = fire(Script::sent(1..9).rtt(10).at(200), 1, 200);
    let script = fire(fire(script.at(600), 1, 400).at(1400), 1, 800);
    let found = diagnose(
        &fire(script.at(1410).ack(2).at(1610), 2, 200)
            .at(1620)
            .ack(3),
    );
    assert_eq!(found.max_backoff, 3);
    assert_eq!(found.stalled, Duration::from_millis(1600));
    assert_eq!(found.timeouts[TimeoutCause::Silence as usize], 4);
}

#[test]
fn loss_periods_and_distances() {
    // Lost: 1, 2, 3, 6 and 16.
    let script = Script::sent(1..20)
        .rtt(10)
        .at(10)
        .ack(1)
        .sack(4..6)
        .ack(1)
        .sack(17..20)
        .sack(7..16)
        .sack(4..6);
    let script = script
        .resend_batch(1..4, Fast)
        .resend(6, Fast)
        .resend(16, Fast);
    let found = diagnose(&script.at(20).ack(20));
    assert_eq!(found.loss_periods.0[..4], [2, 0, 1, 0]);
    assert_eq!(found.loss_distances.0[..6], [2, 0, 1, 0, 1, 0]);
    assert_eq!((found.repaired, found.repaired_without_timeout), (5, 5));
}

#[track_caller]
fn name(script: &Script, mean_acked: Option<u32>) -> (Option<Cause>, Option<u64>) {
    let status = Status {
        mean_acked,
        ..Status::default()
    };
    conclude(script, |diagnosis, estimate| {
        diagnosis.cause(estimate, &status)
    })
}

/// A segment a millisecond arrives over a path of 10 ms. `gaps` of them lie between the losses, and
/// `queue` gives the wait at each.
fn losses(gaps: impl IntoIterator<Item = u32>, queue: impl Fn(u32) -> u32) -> Script {
    let (mut script, mut sent) = (Script::sent(1..1).rtt(10), 1);
    for (index, gap) in (0..).zip(gaps) {
        let lost = sent + gap - 4;
        script = script.send(sent..lost + 4).queue(queue(index));
        script = script
            .at(lost.into())
            .ack(lost)
            .sack(lost + 1..lost + 4)
            .resend(lost, Fast);
        sent = lost + 4;
        script = script.at(u64::from(lost) + 11).ack(sent);
    }
    script
}

/// Twenty gaps, spread as an exponential distribution is.
fn by_chance() -> impl Iterator<Item = u32> {
    (0..20)
        .map(|index| 12 - (200.0 * ((f64::from(index * 7 % 20) + 0.5) / 20.0).ln()) as i32)
        .map(i32::unsigned_abs)
}

#[test]
fn losses_at_one_rate_with_no_queue_are_a_policer() {
    // 1,052 bytes a millisecond.
    assert_eq!(
        name(&losses([50; 20], |_| 0), None),
        (Some(Cause::Policer), Some(8_416_000))
    );
}

#[test]
fn the_same_losses_behind_a_queue_are_that_queues() {
    assert_eq!(
        name(&losses([50; 20], |_| 8), None),
        (Some(Cause::FullQueue), None)
    );
}

#[test]
fn chance_is_told_from_both_whatever_the_rate_and_the_queue() {
    assert_eq!(
        name(&losses(by_chance(), |_| 0), None).0,
        Some(Cause::Random)
    );
    assert_eq!(
        name(&losses(by_chance(), |index| index), None).0,
        Some(Cause::Random)
    );
}

#[test]
fn a_few_losses_get_no_name() {
    assert_eq!(name(&losses([50; 7], |_| 0), None), (None, None));
}

#[test]
fn a_whole_flight_is_an_outage() {
    let script = timeout(21).at(210).ack(2).resend_batch(2..21, AfterTimeout);
    assert_eq!(name(&script.at(220).ack(21), None).0, Some(Cause::Outage));
}

#[test]
fn silence_is_a_black_hole_if_only_smaller_segments_ever_got_through() {
    let script = timeout(11).at(600).resend(1, Timeout);
    assert_eq!(name(&script, Some(100)).0, None);
    let script = script.at(1400).resend(1, Timeout);
    assert_eq!(name(&script, Some(100)).0, Some(Cause::MtuBlackHole));
    assert_eq!(name(&script, Some(1000)).0, Some(Cause::Outage));
}

#[test]
fn a_flight_that_may_have_waited_on_another_cpu_is_no_outage() {
    // Segment 1 comes late and is not resent. Then the last segment overtakes twenty others.
    let script = Script::sent(1..24).rtt_micros(20).ack(1).sack(2..3).ack(3);
    let script = script.ack(3).sack(23..24).resend_batch(3..23, Fast);
    assert_eq!(name(&script.at(1).ack(24), None).0, None);
}

#[test]
fn loss_of_which_none_is_proven_gets_no_name() {
    let script = losses(by_chance(), |_| 0);
    let name = |lost_min| {
        conclude(&script, |diagnosis, estimate| {
            let estimate = Estimate {
                lost_min,
                ..*estimate
            };
            diagnosis.cause(&estimate, &Status::default()).0
        })
    };
    assert_eq!(name(1), Some(Cause::Random));
    assert_eq!(name(0), None);
}

#[test]
fn a_flight_that_acks_repair_with_no_timeout_is_no_outage() {
    let script = Script::sent(1..31).rtt(10).at(10).ack(1).sack(27..31);
    let script = script.resend_batch(1..27, Fast).at(20).ack(31);
    assert_eq!(name(&script, None).0, None);
}

#[test]
fn on_a_short_path_an_outage_must_outlast_the_first_timeout() {
    let once = Script::sent(1..21)
        .rtt_micros(20)
        .at(200)
        .resend(1, Timeout);
    let repaired = |script: Script| {
        let script = script.at(601).ack(2).resend_batch(2..21, AfterTimeout);
        name(&script.at(602).ack(21), None).0
    };
    assert_eq!(repaired(once.clone()), None);
    assert_eq!(
        repaired(once.at(600).resend(1, Timeout)),
        Some(Cause::Outage)
    );
}

#[test]
fn chance_behind_a_fairly_steady_queue_may_be_either() {
    let script = losses(by_chance(), |index| 6 + index % 5);
    assert_eq!(name(&script, None).0, None);
}

#[test]
fn a_black_hole_that_probing_got_past_is_the_cause_only_until_other_loss_follows() {
    let halved = |rtx: &mut crate::event::Retransmit| rtx.segment_size = 500;
    let script = timeout(5)
        .at(600)
        .resend(1, Timeout)
        .at(1400)
        .resend(1, Timeout);
    let script = script.amend_resend(halved).at(1410).ack(2);
    let mut script = script
        .resend_batch(2..5, AfterTimeout)
        .amend_resend(halved)
        .at(1420)
        .ack(5);
    assert_eq!(name(&script, None).0, Some(Cause::MtuBlackHole));
    for lost in [5, 15, 25, 35] {
        script = script
            .send(lost..lost + 10)
            .ack(lost)
            .sack(lost + 1..lost + 10);
        script = script
            .resend(lost, Fast)
            .at(1500 + u64::from(lost) * 10)
            .ack(lost + 10);
    }
    assert_eq!(name(&script, None).0, None);
}
