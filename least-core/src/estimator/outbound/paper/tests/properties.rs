use proptest::collection::vec;
use proptest::prelude::*;

use super::play;
use crate::estimator::Estimators;
use crate::event::{Kind, Trigger};
use crate::report::Method;
use crate::testing::nonsense::{nonsense, seeded};
use crate::testing::script::Script;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_events_give_a_figure_within_the_retransmissions(
        sack: bool,
        max_ranges in 0..8_usize,
        events in prop_oneof![vec(nonsense(0), 0..80), vec(nonsense(4), 0..80)],
    ) {
        let (mut estimators, mut retransmitted) = (Estimators::after(sack, max_ranges, &[]), 0);
        for kind in &events {
            let (method, lost) = (estimators.paper.method(), estimators.paper.lost());
            estimators.feed(0, kind);
            let paper = &estimators.paper;
            if let Kind::Retransmit(copy) = kind {
                retransmitted += u64::from(copy.segments());
            } else if paper.method() == method {
                prop_assert!(paper.lost() <= lost, "an ACK added to the loss");
            }
            prop_assert!(paper.lost() <= retransmitted);
            let keeps_dsack = paper.method() == Method::Dsack || estimators.is_sack_invalid();
            prop_assert!(method != Method::Dsack || keeps_dsack);
        }
    }

    /// Each segment's first `drops` copies are lost and `surplus` more than needed arrive.
    #[test]
    fn both_sack_algorithms_are_exact_when_every_ack_arrives(
        dsack: bool,
        fates in vec((0..3_u64, 0..3_u64), 1..20),
        isn: u32,
    ) {
        let end = fates.len() as u32 + 1;
        // Segment 0 stays out to the last, so that all the rest is told in SACK blocks.
        let mut script = Script::sent(0..end);
        for (n, &(drops, surplus)) in (1..).zip(&fates) {
            script = (0..drops + surplus).fold(script, |script, _| script.resend(n, Trigger::Fast));
            script = script.ack(0).sack(1..n + 1);
            for _ in 0..surplus {
                script = script.ack(0).sack(1..n + 1);
                if dsack {
                    script = script.dsack(n..n + 1);
                }
            }
        }
        let paper = play(true, 64, script.ack(end).steps(isn));
        prop_assert_eq!(paper.lost(), fates.iter().map(|fate| fate.0).sum::<u64>());
    }

    #[test]
    fn dsacks_agree_with_a_plain_array(
        batches in vec((0..24_u32, 1..8_u32), 1..12),
        (first, count) in (0..24_u32, 1..8_u32),
        isn: u32,
    ) {
        let (mut script, mut resent, mut copies) = (Script::sent(0..32), [false; 32], 0);
        for (start, len) in batches {
            script = script.resend_batch(start..start + len, Trigger::Fast);
            (start..start + len).for_each(|n| resent[n as usize] = true);
            copies += u64::from(len);
        }
        let needless = (first..first + count).filter(|&n| resent[n as usize]).count();
        let steps = script.ack(32).dsack(first..first + count).steps(isn);
        prop_assert_eq!(play(true, 64, steps).lost(), copies - needless as u64);
    }
}
