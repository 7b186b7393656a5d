//! Paths and receivers whose ACKs mislead: the figures stay right, or the range holds.

use std::time::Duration;

use anyhow::Result;
use least_tests::lab::veth::Veth;
use least_tests::lab::{Config, RECEIVER_V4};
use least_tests::peer::{Request, Stats, Step};
use least_tests::watch::{Row, Watch};
use least_tests::wire::script::{Action, both, hold_until_resent, lose, on_data};
use least_tests::wire::{Direction, Packet, Truth};

use crate::mixed::warns;
use crate::scene::{FORTY, Figures, Scene};

#[track_caller]
fn assert_holds(row: &Row, truth: u64) -> Result<()> {
    let range = row.count("lost_min")?..=row.count("lost_max")?;
    assert!(range.contains(&truth), "{truth} were lost: {row}");
    Ok(())
}

/// Watches one transfer, and gives its row, the finding, and what the link dropped.
fn watched(mut scene: Scene, steps: &[Step]) -> Result<(Row, String, u64)> {
    let watch = scene.watch()?;
    let socket = scene.sender.transfer(scene.sink, steps)?.socket;
    let ending = scene.end(watch)?;
    let report = ending.output.report()?;
    let lost = Figures::on_link(&ending.log, socket).lost;
    Ok((
        report.of(socket)?.clone(),
        report.summary["finding"].to_string(),
        lost,
    ))
}

#[test]
fn over_veth_an_ack_can_come_before_its_retransmission_is_traced() -> Result<()> {
    let config = Config {
        tail_probes: true,
        rto_min: None,
        ..Config::scripted()
    };
    let mut veth = Veth::new(&config, "numgen inc mod 31 == 30")?;
    let watch = Watch::pid(veth.server.pid())?;
    let (truth, _) = veth.answer(40)?;
    veth.server.exit()?;
    let summary = watch.finish()?.report()?.summary;
    assert!(truth.dropped >= 18, "{truth:?}");
    assert_eq!(summary["lost"], truth.dropped, "{summary}");
    assert_holds(&summary, truth.dropped)
}

#[test]
fn a_firewall_that_shifts_sequence_numbers_is_named() -> Result<()> {
    let config = Config {
        shift: 123_456_789,
        ..Config::scripted_with_timeouts()
    };
    let (row, finding, lost) = watched(Scene::new(&config, lose([15, 18]))?, FORTY)?;
    assert_eq!((lost, row.count("lost")?), (2, 2), "{row}");
    assert!(
        warns(&row, "sack_invalid") && finding.contains("middlebox"),
        "{finding}"
    );
    assert_holds(&row, lost)
}

#[test]
fn thinned_acks_are_warned_of() -> Result<()> {
    // Once its numbering has shown, two in three of the receiver's SACKs are dropped.
    let mut sacks = 0;
    let thin = Box::new(move |packet: &Packet| {
        let is_sack = packet.direction == Direction::Reverse && packet.header.sacks[0].is_some();
        sacks += u32::from(is_sack);
        if is_sack && sacks > 5 && sacks % 3 != 0 {
            Action::Drop
        } else {
            Action::Pass
        }
    });
    let config = Config {
        initial_window: 40,
        ..Config::scripted_with_timeouts()
    };
    let (row, _, lost) = watched(Scene::new(&config, both(lose([2]), thin))?, FORTY)?;
    assert!(warns(&row, "acks_thinned"), "{row}");
    assert_holds(&row, lost)
}

#[test]
fn what_a_dead_path_swallowed_is_unacknowledged() -> Result<()> {
    let dies = on_data(|segment, _| {
        if segment > 10 {
            Action::Drop
        } else {
            Action::Pass
        }
    });
    let steps = [
        Step::Segments(10),
        Step::Settle,
        Step::UserTimeout(Duration::from_secs(4)),
        Step::Segments(10),
        Step::Settle,
    ];
    let (row, finding, lost) =
        watched(Scene::new(&Config::scripted_with_timeouts(), dies)?, &steps)?;
    assert_eq!(
        (row.count("unacknowledged")?, row.count("lost_max")?),
        (10, lost),
        "{row}"
    );
    assert!(
        finding.contains("10 segments went unacknowledged"),
        "{finding}"
    );
    Ok(())
}

#[test]
fn a_busy_receiver_answers_an_original_and_its_copy_with_one_ack() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted_with_timeouts(), hold_until_resent(11..))?;
    let listener = scene.receiver.listen(RECEIVER_V4)?;
    let watch = scene.watch()?;
    let socket = scene.sender.connect(listener)?;
    let far = scene.receiver.accept(listener)?;
    scene
        .sender
        .run(socket, &[Step::Segments(10), Step::Settle])?;
    // Locked until well after the timeout, so both wait in the backlog.
    scene
        .receiver
        .ask::<()>(&Request::Seize(far, Duration::from_millis(2500)))?;
    let _: Stats = scene
        .sender
        .run(socket, &[Step::Segments(1), Step::Settle])?;
    let truth: Truth = scene.lab.link.drained()?.entries.iter().collect();
    assert!(truth.retransmitted > 0);
    assert_holds(scene.end(watch)?.output.report()?.of(socket)?, 0)
}
