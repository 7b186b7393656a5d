//! Retransmissions of data that was only late, or whose ACK was lost.

use anyhow::Result;
use least_tests::lab::{Config, ReceiverKind};
use least_tests::watch::Row;
use least_tests::wire::script::{Action, both, hold_until_resent, lose, on_data};
use least_tests::wire::{Direction, Packet};

use crate::scene::{FORTY, Figures, Scene, figures};

/// The last segment is held until the timer fires.
fn delay_spike(receiver: ReceiverKind) -> Result<Row> {
    let config = Config {
        receiver,
        ..Config::scripted_with_timeouts()
    };
    let row = Scene::new(&config, hold_until_resent(40..))?.expect(FORTY, figures(41, 1, 0))?;
    assert_eq!(row["retransmits"]["timeout"], 1);
    Ok(row)
}

#[test]
fn delay_spike_with_dsack() -> Result<()> {
    let row = delay_spike(ReceiverKind::Dsack)?;
    assert_eq!(row["method"], "dsack");
    assert_eq!(row["lost_paper"], 0);
    Ok(())
}

#[test]
fn delay_spike_without_timestamps() -> Result<()> {
    let row = delay_spike(ReceiverKind::DsackNoTimestamps)?;
    assert_eq!(row["method"], "dsack");
    assert_eq!(row["lost_paper"], 0);
    Ok(())
}

#[test]
fn delay_spike_with_sack_only() -> Result<()> {
    assert_eq!(delay_spike(ReceiverKind::Sack)?["method"], "sack");
    Ok(())
}

#[test]
fn delay_spike_without_sack() -> Result<()> {
    assert_eq!(delay_spike(ReceiverKind::NoSack)?["method"], "reno");
    Ok(())
}

#[test]
fn delay_spike_that_resends_a_whole_flight() -> Result<()> {
    // Without timestamps or F-RTO, the sender takes the timeout for real and goes back.
    let config = Config {
        receiver: ReceiverKind::DsackNoTimestamps,
        ..Config::scripted_with_timeouts()
    };
    let mut scene = Scene::new(&config, hold_until_resent(31..))?;
    scene.lab.sender.sysctl(&[("ipv4/tcp_frto", "0")])?;
    let watch = scene.watch()?;
    let stats = scene.sender.transfer(scene.sink, FORTY)?;
    let ending = scene.end(watch)?;

    // How far it gets depends on how many ACKs it takes in at a time.
    let resent = Figures::on_link(&ending.log, stats.socket).retransmitted;
    assert!((2..=10).contains(&resent), "{resent} were resent");
    let expected = figures(40 + resent, resent, 0);
    expected.assert_socket(&stats);
    assert_eq!(expected.assert(&ending, stats.socket)?["lost_paper"], 0);
    Ok(())
}

#[test]
fn reordering() -> Result<()> {
    let scene = Scene::new(&Config::scripted(), hold_until_resent(15..=15))?;
    let row = scene.expect(FORTY, figures(41, 1, 0))?;
    assert_eq!(row["retransmits"]["fast"], 1);
    assert_eq!(row["lost_paper"], 0);
    Ok(())
}

#[test]
fn reordering_beside_a_loss() -> Result<()> {
    let script = both(hold_until_resent(5..=5), lose([30]));
    let row = Scene::new(&Config::scripted(), script)?.expect(FORTY, figures(42, 2, 1))?;
    assert_eq!(row["lost_paper"], 1);
    Ok(())
}

#[test]
fn a_lost_ack() -> Result<()> {
    let mut dropped = false;
    let script = Box::new(move |packet: &Packet| {
        let last = packet.direction == Direction::Reverse && packet.acked == Some(40 * 1448);
        if last && !std::mem::replace(&mut dropped, true) {
            Action::Drop
        } else {
            Action::Pass
        }
    });
    let scene = Scene::new(&Config::scripted_with_timeouts(), script)?;
    assert_eq!(scene.expect(FORTY, figures(41, 1, 0))?["lost_paper"], 0);
    Ok(())
}

#[test]
fn a_duplicate_made_by_the_network_hides_no_loss() -> Result<()> {
    let script = on_data(|segment, transmission| match (segment, transmission) {
        (5, 1) => Action::Drop,
        (30, 1) => Action::Duplicate,
        _ => Action::Pass,
    });
    Scene::new(&Config::scripted(), script)?.expect(FORTY, figures(41, 1, 1))?;
    Ok(())
}
