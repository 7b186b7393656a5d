//! For how long each kind of loss holds a stream up.

use std::time::Duration;

use crate::Tracker;
use crate::event::Trigger::{AfterTimeout, Fast, TailProbe, Timeout};
use crate::event::{Event, Kind, Open, Owner, Source, Totals, Warning};
use crate::report::Summary;
use crate::testing::script::Script;

const MS: u64 = 1_000_000;

/// The run of one connection, which has these events and closes after so many milliseconds.
fn run(steps: Vec<(u64, Kind)>, end_ms: u64) -> Summary {
    let open = Open {
        local: ([10, 0, 0, 1], 40_000).into(),
        remote: ([10, 0, 0, 2], 443).into(),
        netns: None,
        owner: Owner::default(),
        is_server: Some(false),
        partial: false,
        sack: true,
    };
    let totals = Totals {
        segments_sent: 100,
        ..Totals::default()
    };
    let first = [Kind::Source(Source::default()), Kind::Open(Box::new(open))];
    let last = [Kind::Totals(Box::new(totals)), Kind::Close];
    let mut tracker = Tracker::default();
    let (first, last) = (first.map(|it| (0, it)), last.map(|it| (end_ms * MS, it)));
    for (time, kind) in first.into_iter().chain(steps).chain(last) {
        tracker.observe(&Event {
            time,
            connection: 1,
            kind,
        });
    }
    tracker.summary()
}

/// The number of delays, and their sum and the longest in milliseconds.
fn delays_of(steps: Vec<(u64, Kind)>) -> Option<[u128; 3]> {
    let delays = run(steps, 5000).figures.delays?;
    Some([
        delays.count.into(),
        delays.total.as_millis(),
        delays.longest.as_millis(),
    ])
}

fn delays(script: Script) -> [u128; 3] {
    delays_of(script.steps(0)).unwrap()
}

/// Segment 2 of nine is missing, which shows at 110 ms.
fn hole() -> Script {
    let sent = Script::sent(1..10).rtt(10);
    sent.at(110).ack(2).sack(3..10).at(112).resend(2, Fast)
}

#[test]
fn a_fast_retransmit_costs_from_the_hole_to_its_ack() {
    assert_eq!(delays(hole().at(122).ack(10)), [1, 12, 12]);
}

#[test]
fn a_needless_retransmission_costs_nothing() {
    let script = hole().at(114).ack(10).at(122).ack(10).dsack(2..3);
    assert_eq!(delays(script), [0, 0, 0]);
}

#[test]
fn a_lost_retransmission_prolongs_one_delay() {
    let script = hole().at(330).resend(2, Timeout).at(340).ack(10);
    assert_eq!(delays(script), [1, 230, 230]);
}

#[test]
fn a_lost_request_waits_for_its_probe() {
    let probed = Script::sent(1..2).rtt(10).at(312).resend(1, TailProbe);
    let script = probed
        .amend_resend(|it| it.waited_us = 212_000)
        .at(322)
        .ack(2);
    assert_eq!(delays(script), [1, 212, 212]);
}

#[test]
fn a_lost_flight_is_one_delay_from_the_last_ack() {
    let timed_out = Script::sent(1..4).rtt(10).at(400).resend(1, Timeout);
    let timed_out = timed_out.amend_resend(|it| it.waited_us = 210_000);
    let script = timed_out
        .at(410)
        .ack(2)
        .at(411)
        .resend_batch(2..4, AfterTimeout);
    let steps = script.at(421).ack(4).steps(0);
    let after = |quiet_ms| {
        let quiet = (400 * MS, Kind::Quiet(Duration::from_millis(quiet_ms)));
        delays_of([vec![quiet], steps.clone()].concat())
    };
    assert_eq!(after(235), Some([1, 256, 256]));
    // A longer quiet was the application's own.
    assert_eq!(after(390), Some([1, 231, 231]));
}

#[test]
fn a_probe_with_new_data_ends_a_wait_that_began_with_the_last_ack() {
    let after_run_of = |lost: u32| {
        let sent = Script::sent(1..lost + 2).rtt(10);
        let shown = sent.at(100).ack(1).sack(lost + 1..lost + 2);
        delays(shown.resend_batch(1..lost + 1, Fast).at(110).ack(lost + 2))
    };
    assert_eq!(after_run_of(20), [1, 42, 42]);
    assert_eq!(after_run_of(2), [1, 10, 10]);
}

#[test]
fn without_the_acks_the_cost_is_unknown() {
    let warning = (200 * MS, Kind::Warning(Warning::AcksUnseen));
    assert_eq!(delays_of([hole().steps(0), vec![warning]].concat()), None);
}

#[test]
fn a_finding_has_the_cost_and_goes_on_only_while_its_signs_do() {
    let mut script = Script::sent(1..1).rtt(10);
    for (round, first) in (0..4).map(|round| (100 * u64::from(round), 1 + 10 * round)) {
        script = script.at(round).send(first..first + 10);
        script = script.at(round + 10).ack(first).sack(first + 1..first + 10);
        script = script.resend(first, Fast).at(round + 20).ack(first + 10);
    }
    let finding = |end_ms| run(script.steps(0), end_ms).findings().remove(0);
    let delays = finding(1000).delays.unwrap();
    assert_eq!((delays.count, delays.total.as_millis()), (4, 40));
    assert_eq!(
        [1000, 9000].map(|end| finding(end).is_ongoing),
        [true, false]
    );
}
