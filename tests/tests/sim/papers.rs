//! What the papers claim of their senders.

use std::time::Duration;

use least_core::event::Trigger::{Fast, Timeout};
use least_core::report::TimeoutCause;
use least_tests::sim::Recovery::{NewReno, Reno, Sack1, Sack2, SackPlus};
use least_tests::sim::Sampling;
use least_tests::sim::papers::recovery_model::Model;
use least_tests::sim::papers::sack_plus::predicted_rate;
use least_tests::sim::papers::sack_plus::{FIGURE_1, FIGURE_2, exchange, figure, recovery_rate};
use least_tests::sim::papers::{karn, least, limited_transmit};

#[test]
fn limited_transmit_saves_a_window_of_three_its_timeout() {
    for recovery in [Reno, NewReno, Sack1, Sack2, SackPlus] {
        let [without, with] = [false, true].map(|on| limited_transmit::one_of_three(recovery, on));
        assert_eq!(without.resent(), [(0, Timeout)], "{recovery:?}");
        assert_eq!(with.resent(), [(0, Fast)], "{recovery:?}");
        let causes = without.figures.causes.timeouts;
        assert_eq!(causes[TimeoutCause::SmallWindow as usize], 1);
    }
}

#[test]
fn sack_plus_sends_what_its_figures_show() {
    let sent = |drops| exchange(&figure(SackPlus, drops));
    assert_eq!(sent(FIGURE_1), "R7 15 16 17 R7");
    assert_eq!(sent(FIGURE_2), "R7 R12 15 16 17 R12");
}

#[test]
fn without_sack_plus_a_lost_copy_takes_a_timeout() {
    for recovery in [Sack1, Sack2] {
        assert_eq!(
            figure(recovery, FIGURE_1).resent(),
            [(7, Fast), (7, Timeout)]
        );
        let outcome = figure(recovery, FIGURE_2);
        assert_eq!(outcome.resent(), [(7, Fast), (12, Fast), (12, Timeout)]);
        let causes = outcome.figures.causes.timeouts;
        assert_eq!(causes[TimeoutCause::LostRetransmit as usize], 1);
    }
}

#[test]
fn each_mechanism_recovers_more_losses() {
    let senders = [
        (Reno, false),
        (Sack1, false),
        (SackPlus, false),
        (SackPlus, true),
    ];
    let rates = senders.map(|(recovery, limited)| recovery_rate(recovery, limited, 0.03));
    assert!(rates.is_sorted_by(|a, b| a < b), "{rates:?}");
}

#[test]
fn sack1_resends_more_of_a_shattered_window_needlessly() {
    let needless = |recovery| -> usize {
        let run = |seed| least::shattered(recovery, [0.55, 0.0, 0.0], seed).needless();
        (0..10).map(run).sum()
    };
    assert!(needless(Sack1) > needless(Sack2));
}

#[test]
fn loss_inflates_the_round_trip_timed_from_the_first_copy() {
    let smoothed = |sampling| karn::smoothed(&karn::lossy(sampling, 1));
    assert!(smoothed(Sampling::First) > Duration::from_millis(200));
    assert_eq!(smoothed(Sampling::Karn), Duration::from_millis(100));
}

#[test]
fn after_a_jump_the_last_copy_and_ignoring_both_stay_too_low() {
    for sampling in [Sampling::Last, Sampling::Ignore] {
        let outcome = karn::jump(sampling, 10);
        assert!(karn::smoothed(&outcome) < karn::SLOW / 2, "{sampling:?}");
        assert!(outcome.needless() >= 450, "{sampling:?}");
    }
    assert_eq!(
        karn::smoothed(&karn::jump(Sampling::Ignore, 10)),
        karn::SLOW / 10
    );
}

#[test]
fn karns_rule_recovers_within_six_samples() {
    for factor in [4, 10, 100, 1000] {
        let samples = karn::samples_to_recover(&karn::jump(Sampling::Karn, factor));
        assert!(samples.is_some_and(|n| n <= 6), "{factor}: {samples:?}");
    }
}

#[test]
fn the_recovery_model_gives_what_a_count_by_hand_does() {
    let repairs = |recovery, limited_transmit, u| {
        Model {
            recovery,
            limited_transmit,
            max_window: 32,
            loss: 0.5,
        }
        .repairs(u)
    };
    // Three packets draw too few duplicate ACKs, unless two new ones arrive as well.
    assert_eq!(repairs(Reno, false, 3), [0.0, 0.0]);
    assert_eq!(repairs(Reno, true, 3), [1.0 / 32.0, 0.0]);
    // Of five, SACK can do without one more, in any of four places.
    assert_eq!(repairs(Sack1, false, 5), [1.0 / 32.0 + 4.0 / 64.0, 0.0]);
    // Three arrive, the retransmission does not, and then a new packet and the second one do.
    assert_eq!(repairs(SackPlus, false, 4), [1.0 / 16.0, 1.0 / 64.0]);
}

#[test]
fn the_recovery_model_is_near_the_simulator_at_one_percent() {
    for recovery in [Reno, Sack1, SackPlus] {
        let [simulated, predicted] =
            [recovery_rate, predicted_rate].map(|rate| rate(recovery, false, 0.01));
        assert!(
            (simulated - predicted).abs() < 5.0,
            "{recovery:?}: {simulated} and {predicted}"
        );
    }
}
