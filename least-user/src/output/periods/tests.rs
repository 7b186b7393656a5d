use least_core::testing::script::Script;

use super::*;
use crate::event::{Totals, Trigger};
use crate::output::samples::row;

const MS: u64 = 1_000_000;

/// Each period's sent, retransmitted, spurious and lost segments, if one connection has these events.
fn periods(steps: Vec<(u64, Kind)>) -> Vec<[u64; 4]> {
    let mut tracker = Tracker::default();
    let mut periods = Periods::new(Duration::from_secs(1));
    let mut released = Vec::new();
    let open = (0, Kind::Open(Box::new(row(1, 0, 0, 0).open)));
    for (time, kind) in [open].into_iter().chain(steps) {
        let event = Event {
            time,
            connection: 1,
            kind,
        };
        periods.observe(&event, &tracker);
        tracker.observe(&event);
        released.extend(std::iter::from_fn(|| periods.release(false)));
    }
    tracker.finish();
    periods.end(&tracker.summary());
    released.extend(std::iter::from_fn(|| periods.release(true)));
    let counts = [
        Count::Sent,
        Count::Retransmitted,
        Count::Spurious,
        Count::Lost,
    ];
    let of = |period: &Period| counts.map(|count| period.get(count));
    released.iter().map(of).collect()
}

fn counted(at_ms: u64, segments_sent: u64) -> (u64, Kind) {
    let totals = Totals {
        segments_sent,
        ..Totals::default()
    };
    (at_ms * MS, Kind::Totals(Box::new(totals)))
}

#[test]
fn a_verdict_counts_where_the_retransmission_was_sent() {
    let resent = || {
        Script::sent(1..2)
            .rtt(10)
            .at(900)
            .resend(1, Trigger::Timeout)
    };
    let late = resent().at(1200).ack(2).at(1210).ack(2).dsack(1..2);
    let figures = |script: Script| {
        let periods = periods([script.steps(0), vec![counted(1500, 3)]].concat());
        Vec::from_iter(periods.iter().map(|[_, rest @ ..]| *rest))
    };
    assert_eq!(figures(late), [[1, 1, 0], [0, 0, 0]]);
    assert_eq!(figures(resent().at(910).ack(2)), [[1, 0, 1], [0, 0, 0]]);
}

#[test]
fn a_sweeps_count_is_spread_over_its_time_and_quiet_periods_are_given() {
    let sweeps = vec![counted(2000, 200), counted(4000, 600), counted(6500, 600)];
    let sent = Vec::from_iter(periods(sweeps).iter().map(|period| period[0]));
    assert_eq!(sent, [100, 100, 200, 200, 0, 0, 0]);
}

#[test]
fn a_clock_that_was_set_makes_one_period() {
    assert_eq!(periods(vec![counted(1 << 40, 5)]).len(), 3);
}
