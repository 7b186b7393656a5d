use proptest::collection::vec;
use proptest::prelude::*;

use super::{Estimators, Script, play};
use crate::event::{Kind, Trigger};
use crate::testing::nonsense::{nonsense, seeded};
use crate::testing::script::Steps;

/// Each segment's first `drops` transmissions are lost, and `surplus` more than needed arrive.
fn transfer(fates: &[(u64, u64)], dsack: bool) -> Script {
    let end = fates.len() as u32 + 1;
    let (mut script, mut ms) = (Script::sent(0..1).rtt(10), 0);
    // Segment 0 stays out to the last, so that all the rest is told in SACK blocks.
    for (n, &(drops, surplus)) in (1..).zip(fates) {
        script = script.send(n..n + 1);
        for _ in 0..drops + surplus {
            script = script.at(ms).resend(n, Trigger::Timeout);
        }
        ms += 10;
        script = script.at(ms).ack(0).sack(1..n + 1);
        for _ in 0..surplus {
            ms += 1;
            script = script.at(ms).ack(0).sack(1..n + 1);
            script = if dsack {
                script.dsack(n..n + 1)
            } else {
                script
            };
        }
    }
    script.ack(end)
}

/// Holds the figures to their promises after every event.
fn check(sack: bool, max_ranges: usize, steps: &Steps) {
    let (mut estimators, mut retransmitted) = (Estimators::after(sack, max_ranges, &[]), 0);
    for (time, kind) in steps {
        let before = estimators.refined.settled();
        estimators.feed(*time, kind);
        if let Kind::Retransmit(copy) = kind {
            retransmitted += u64::from(copy.segments());
        }
        let (now, settled) = (estimators.estimate(|_| ()), estimators.refined.settled());
        let most = retransmitted + now.unacknowledged;
        assert!(
            [now.lost_min, now.lost, now.lost_max, most].is_sorted(),
            "{now:?}"
        );
        assert_eq!(now.lost + now.spurious, retransmitted);
        assert!(settled.0 >= before.0 && settled.1 >= before.1);
        let prover = &estimators.refined.prover;
        assert!(prover.ledger.segments.len().max(prover.unmatched.0.len()) <= max_ranges);
    }
    estimators.finish(None);
    let (lost, spurious) = estimators.refined.settled();
    assert_eq!(lost + spurious, retransmitted);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_events_keep_the_invariants(
        sack: bool,
        max_ranges in 1..8_usize,
        events in prop_oneof![vec(nonsense(0), 0..60), vec(nonsense(4), 0..60)],
        times in vec(prop_oneof![9 => 0..2_000_000_000_u64, 1 => any::<u64>()], 60),
    ) {
        check(sack, max_ranges, &times.into_iter().zip(events).collect());
    }

    #[test]
    fn it_is_exact_wherever_the_numbers_wrap_when_every_ack_arrives(
        dsack: bool,
        fates in vec((0..3_u64, 0..3_u64), 1..8),
        isn: u32,
    ) {
        let outcome = play(true, 64, transfer(&fates, dsack).steps(isn));
        let truth = fates.iter().map(|fate| fate.0).sum::<u64>();
        prop_assert!((outcome.lost[0]..=outcome.lost[2]).contains(&truth), "{outcome:?}");
        prop_assert!(!dsack || outcome.lost[1] == truth, "{outcome:?}");
    }

    #[test]
    fn missing_and_repeated_events_keep_the_invariants(
        dsack: bool,
        fates in vec((0..3_u64, 0..3_u64), 1..20),
        repeats in vec(0..3_usize, 200),
        isn: u32,
    ) {
        let steps = transfer(&fates, dsack).steps(isn).into_iter().zip(repeats);
        let steps = steps.flat_map(|(step, times)| std::iter::repeat_n(step, times)).collect();
        check(true, 64, &steps);
    }
}
