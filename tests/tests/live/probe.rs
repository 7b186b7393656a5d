//! `least-bpf probe`, against each of the lab's receivers.

use std::net::IpAddr;

use anyhow::Result;
use least_tests::lab::{Config, RECEIVER_V4, RECEIVER_V6, ReceiverKind};
use least_tests::watch::Watch;
use least_tests::wire::script::{Action, Script, lose};
use least_tests::wire::{Class, Direction, Packet};
use serde_json::{Value, json};

use crate::scene::Scene;

/// SACK, timestamps and D-SACK.
fn probe(address: IpAddr, receiver: ReceiverKind, script: Script) -> Result<Value> {
    let config = Config {
        receiver,
        lockstep: false,
        ..Config::scripted_with_timeouts()
    };
    let scene = Scene::at(address, &config, script)?;
    // The lab turns a receiver's option off at both ends.
    scene
        .lab
        .sender
        .sysctl(&[("ipv4/tcp_sack", "1"), ("ipv4/tcp_timestamps", "1")])?;
    let mut command = scene.lab.sender.command(Watch::command()?.get_program());
    command.args(["probe", "--format=json", &scene.sink.to_string()]);
    let row: Value = serde_json::from_str(&Watch::spawn(&mut command)?.finish()?.stdout)?;
    Ok(json!([row["sack"], row["timestamps"], row["dsack"]]))
}

/// Drops the packets in one direction, after the handshake, whose numbers are `lost`.
fn losing(direction: Direction, lost: impl Fn(u32) -> bool + Send + 'static) -> Script {
    let mut count = 0;
    Box::new(move |packet: &Packet| {
        let counts = packet.direction == direction && packet.class != Class::Syn;
        count += u32::from(counts);
        if counts && lost(count) {
            Action::Drop
        } else {
            Action::Pass
        }
    })
}

#[test]
fn each_setting_is_told() -> Result<()> {
    for (receiver, expected) in [
        (ReceiverKind::Dsack, [true, true, true]),
        (ReceiverKind::DsackNoTimestamps, [true, false, true]),
        (ReceiverKind::Sack, [true, true, false]),
        (ReceiverKind::NoSack, [false, true, false]),
    ] {
        assert_eq!(
            probe(RECEIVER_V4, receiver, lose([]))?,
            json!(expected),
            "{receiver:?}"
        );
    }
    assert_eq!(
        probe(RECEIVER_V6, ReceiverKind::Dsack, lose([]))?,
        json!([true, true, true])
    );
    Ok(())
}

#[test]
fn loss_in_either_direction_changes_no_answer() -> Result<()> {
    for (direction, lost) in [(Direction::Forward, [2, 4]), (Direction::Reverse, [2, 3])] {
        for (receiver, dsack) in [(ReceiverKind::Dsack, true), (ReceiverKind::Sack, false)] {
            let script = losing(direction, move |number| lost.contains(&number));
            assert_eq!(
                probe(RECEIVER_V4, receiver, script)?[2],
                dsack,
                "{direction:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn silence_is_unknown() -> Result<()> {
    let script = losing(Direction::Reverse, |number| number > 1);
    assert_eq!(
        probe(RECEIVER_V4, ReceiverKind::Dsack, script)?,
        json!([true, true, null])
    );
    Ok(())
}
