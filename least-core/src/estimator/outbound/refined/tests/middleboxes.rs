//! Paths that drop or alter ACKs, and options that crowd SACK blocks out.

use super::{Script, overtaken, with_sack};
use crate::event::Trigger::{AfterTimeout, Fast, Timeout};
use crate::report::Evidence::Untold;
use crate::report::Verdict::Spurious;

#[test]
fn shifted_blocks_are_ignored_and_warned_of() {
    // Segment 1 is lost. The sender ignores the blocks, times out, and goes back over 2 to 4.
    let script = (3..=9).fold(
        Script::sent(1..9).rtt(10).unseen_acks(1, 0),
        |script, end| script.ack(1).sack(2..end),
    );
    let script = script
        .at(200)
        .resend(1, Timeout)
        .resend_batch(2..5, AfterTimeout)
        .at(210)
        .ack(9);
    let script = (2..5).fold(script, |script, copy| script.ack(9).dsack(copy..copy + 1));
    for shift in [1 << 30, 3 << 30, 50_001, 50_001_u32.wrapping_neg()] {
        let outcome = with_sack(&script.clone().shifted(shift));
        assert_eq!(outcome.lost[1], 1, "{shift}");
        assert_eq!(outcome.warnings, ["sack_invalid"], "{shift}");
    }
}

#[test]
fn thinned_acks_are_warned_of() {
    let with_step = |step: u16| {
        let script = (1..=20).fold(Script::sent(1..100).rtt(10), |script, n| {
            script.ack(1).sack(2..2 + 3 * u32::from(n)).id(n * step)
        });
        with_sack(&script.resend(1, Fast).at(10).ack(100).id(21 * step)).warnings
    };
    assert_eq!(with_step(3), ["acks_thinned"]);
    assert!(with_step(1).is_empty());
}

#[test]
fn two_blocks_can_fill_the_option() {
    // The receiver holds three blocks and lists two, as it does beside MPTCP, MD5 or AO.
    let script = overtaken().at(120).ack(9).send(9..60).at(200);
    let script = script.ack(9).sack(10..11).ack(9).sack(12..13).sack(10..11);
    let script = script
        .ack(9)
        .sack(14..15)
        .sack(12..13)
        .ack(9)
        .sack(31..60)
        .sack(22..30);
    let outcome = with_sack(&script.resend_batch(16..21, Fast).at(210).ack(60));
    assert_eq!(
        outcome.verdicts[1..],
        [(Spurious, Untold); 5],
        "they may have arrived"
    );
}

#[test]
fn a_shared_counter_of_ip_ids_is_no_thinning() {
    // Between the bursts of this connection's ACKs, other connections take twenty IDs.
    let script = overtaken().at(120).ack(9).send(9..100).at(200);
    let script = (0..20).fold(script, |script, n: u16| {
        script.ack(9).sack(10..11 + u32::from(n)).id(n + n / 5 * 20)
    });
    assert!(
        with_sack(&script.resend(9, Fast).at(210).ack(100))
            .warnings
            .is_empty()
    );
}
