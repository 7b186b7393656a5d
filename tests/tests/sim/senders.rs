//! The senders against their RFCs. Scripts count segments from 1, and outcomes from 0.

use least_core::event::Trigger::{AfterTimeout, Fast, Timeout};
use least_tests::sim::Recovery::{self, NewReno, Reno, Sack1, Sack2, SackPlus};
use least_tests::sim::{Outcome, Setup};
use least_tests::wire::script::{lose, lose_copies};

fn window(recovery: Recovery, initial_window: u32) -> Setup {
    Setup {
        initial_window,
        ..Setup::new(recovery)
    }
}

/// When each retransmission went, in milliseconds.
fn times(outcome: &Outcome) -> Vec<u128> {
    let copies = outcome.transmissions.iter().filter(|t| t.trigger.is_some());
    copies.map(|copy| copy.time.as_millis()).collect()
}

#[test]
fn slow_start_doubles_the_window_each_round_trip() {
    let sent = Setup::new(Reno).run().transmissions;
    let rounds: Vec<_> = sent
        .chunk_by(|a, b| a.time == b.time)
        .map(<[_]>::len)
        .collect();
    assert_eq!(rounds, [1, 2, 4, 8, 16, 32, 37]);
}

#[test]
fn one_loss_takes_one_fast_retransmit() {
    for recovery in [Reno, NewReno, Sack1, Sack2, SackPlus] {
        let outcome = window(recovery, 10).run_with(lose([1]));
        assert_eq!(outcome.resent(), [(0, Fast)], "{recovery:?}");
        assert_eq!(outcome.figures.lost, 1, "{recovery:?}");
    }
}

#[test]
fn three_losses_stall_reno_and_cost_newreno_a_round_trip_each() {
    let run = |recovery| window(recovery, 12).run_with(lose([1, 2, 3]));
    assert_eq!(run(Reno).timeouts(), 1);
    assert_eq!(times(&run(NewReno)), [100, 200, 300]);
    assert_eq!(times(&run(Sack1)), [100, 100, 100]);
    assert_eq!(times(&run(Sack2)), [100, 100, 100]);
}

#[test]
fn only_sack2_takes_lost_segments_out_of_the_pipe() {
    let run = |recovery| window(recovery, 20).run_with(lose(1..=13));
    assert_eq!(run(Sack1).timeouts(), 1);
    assert_eq!(run(Sack2).timeouts(), 0);
}

#[test]
fn the_timer_doubles() {
    let outcome = Setup::new(Reno).run_with(lose_copies([(1, 1), (1, 2), (1, 3)]));
    assert_eq!(times(&outcome), [1000, 3000, 7000]);
    assert_eq!(outcome.figures.causes.max_backoff, 3);
    assert_eq!(outcome.figures.causes.stalled.as_secs(), 7);
}

/// Figure 4 of the LEAST paper.
#[test]
fn slow_start_after_a_timeout_resends_what_had_arrived() {
    let outcome = window(Reno, 4).run_with(lose([1, 2, 4]));
    let resent = outcome.resent();
    assert_eq!(
        resent[..3],
        [(0, Timeout), (1, AfterTimeout), (2, AfterTimeout)]
    );
    assert_eq!(outcome.needless(), 1);
    assert_eq!((outcome.figures.lost_paper, outcome.figures.lost), (3, 3));
}
