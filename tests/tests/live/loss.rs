//! Segments that really were lost.

use std::time::Duration;

use anyhow::Result;
use least_tests::lab::{Config, ReceiverKind};
use least_tests::peer::{Request, Stats, Step};
use least_tests::wire::script::{Action, both, hold_all, lose, lose_copies, on_data};
use least_tests::wire::{Packet, Truth};

use crate::scene::{FORTY, Scene, figures};

#[test]
fn none() -> Result<()> {
    let row = Scene::new(&Config::scripted(), lose([]))?.expect(FORTY, figures(40, 0, 0))?;
    assert_eq!(row["lost_paper"], 0);
    assert_eq!(row["control_retransmits"], 0);
    Ok(())
}

#[test]
fn one_segment() -> Result<()> {
    let scene = Scene::new(&Config::scripted(), lose([15]))?;
    let netns = scene.lab.sender.inode()?;
    let row = scene.expect(FORTY, figures(41, 1, 1))?;
    assert_eq!(row["lost_paper"], 1);
    assert_eq!(row["retransmits"]["fast"], 1);
    assert_eq!(row["timeouts"]["total"], 0);
    assert_eq!(row["comm"], "least-peer");
    assert_eq!(row["netns"], netns);
    // The link alone takes 20 ms.
    assert!(row["rtt_min_ms"].as_f64().is_some_and(|rtt| rtt >= 19.0));
    Ok(())
}

fn burst(receiver: ReceiverKind) -> Result<()> {
    let config = Config {
        receiver,
        ..Config::scripted()
    };
    let row = Scene::new(&config, lose(15..=18))?.expect(FORTY, figures(44, 4, 4))?;
    assert_eq!(row["lost_paper"], 4);
    assert_eq!(row["retransmits"]["fast"], 4);
    assert_eq!(row["method"] == "reno", receiver == ReceiverKind::NoSack);
    Ok(())
}

#[test]
fn burst_with_dsack() -> Result<()> {
    burst(ReceiverKind::Dsack)
}

#[test]
fn burst_with_sack_only() -> Result<()> {
    burst(ReceiverKind::Sack)
}

#[test]
fn burst_without_sack() -> Result<()> {
    burst(ReceiverKind::NoSack)
}

#[test]
fn a_retransmission() -> Result<()> {
    // Early, so that new data follows the lost copy and reveals it without a timeout.
    let script = lose_copies([(5, 1), (5, 2)]);
    let row = Scene::new(&Config::scripted(), script)?.expect(FORTY, figures(42, 2, 2))?;
    assert_eq!(row["lost_paper"], 2);
    assert_eq!(row["lost_retransmits"], 1);
    Ok(())
}

#[test]
fn the_tail_repaired_by_a_timeout() -> Result<()> {
    let scene = Scene::new(&Config::scripted_with_timeouts(), lose(38..=40))?;
    let row = scene.expect(FORTY, figures(43, 3, 3))?;
    assert_eq!(row["lost_paper"], 3);
    assert_eq!(row["retransmits"]["timeout"], 1);
    assert_eq!(row["retransmits"]["after_timeout"], 2);
    assert_eq!(row["timeouts"]["total"], 1);
    Ok(())
}

#[test]
fn the_tail_repaired_by_a_probe() -> Result<()> {
    let config = Config {
        tail_probes: true,
        ..Config::scripted()
    };
    // One flight, so that however early the probe fires, it resends the lost last segment.
    let steps = [Step::Segments(10), Step::Finish];
    let script = on_data(|segment, transmission| match (segment, transmission) {
        (9 | 10, 1) => Action::Drop,
        // RACK ignores the probe's SACK if it comes sooner than the shortest round trip so far.
        (10, 2) => Action::Delay(Duration::from_millis(500)),
        _ => Action::Pass,
    });
    let row = Scene::new(&config, script)?.expect(&steps, figures(12, 2, 2))?;
    assert_eq!(row["lost_paper"], 2);
    assert_eq!(row["retransmits"]["tail_probe"], 1);
    assert_eq!(row["retransmits"]["fast"], 1);
    Ok(())
}

#[test]
fn a_batch_resent_with_gso_counts_each_segment() -> Result<()> {
    let config = Config {
        initial_window: 40,
        ..Config::scripted()
    };
    let mut scene = Scene::new(&config, lose([]))?;
    let lab = &scene.lab;
    lab.sender.sysctl(&[("ipv4/tcp_min_tso_segs", "10")])?;
    let watch = scene.watch()?;
    let socket = scene.sender.connect(scene.sink)?;

    lab.link.script(both(lose(2..=11), hold_all()));
    let steps = vec![Step::Segments(40), Step::Settle];
    scene.sender.tell(&Request::Run(socket, steps))?;
    lab.link.wait_for("the whole flight", |log| {
        log.entries.iter().collect::<Truth>().segments == 40
    })?;
    // IP counts a batch as one packet.
    let batches = || lab.sender.counter("Ip", "OutRequests");
    let before = batches()?;
    // With only the last SACK let through, the sender learns of all the room at once.
    lab.link.release(Box::new(|packet: &Packet| {
        match packet.header.sacks[0].map(|(start, end)| end.wrapping_sub(start) / 1448) {
            Some(..29) => Action::Drop,
            _ => Action::Pass,
        }
    }))?;
    let stats: Stats = scene.sender.reply()?;
    let batches = batches()? - before;
    assert!(batches <= 5, "ten segments went in {batches} batches");

    let expected = figures(50, 10, 10);
    expected.assert_socket(&stats);
    let row = expected.assert(&scene.end(watch)?, socket)?;
    assert_eq!(row["lost_paper"], 10);
    Ok(())
}

#[test]
fn a_small_write() -> Result<()> {
    // The second is sent after the first was acknowledged, so the two are never merged.
    let steps = [Step::Bytes(100), Step::Settle, Step::Bytes(1), Step::Finish];
    Scene::new(&Config::scripted_with_timeouts(), lose([2]))?.expect(&steps, figures(3, 1, 1))?;
    Ok(())
}
