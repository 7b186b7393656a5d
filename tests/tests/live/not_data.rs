//! Keep-alives, SYNs and bare FINs are no part of the counts.

use anyhow::Result;
use least_tests::lab::Config;
use least_tests::peer::Step;
use least_tests::wire::script::{Action, lose};
use least_tests::wire::{Class, Direction, Packet};

use crate::scene::{FORTY, Scene, figures};

#[test]
fn keep_alives() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([15]))?;
    let watch = scene.watch()?;
    let socket = scene.sender.connect(scene.sink)?;
    let steps = [Step::Segments(40), Step::Settle, Step::KeepAlive];
    scene.sender.run(socket, &steps)?;
    // The answer looks like the duplicate ACK that a needless copy draws.
    scene.lab.link.wait_for("a keep-alive", |log| {
        log.count(Direction::Forward, Class::Probe) > 0
    })?;
    let stats = scene.sender.run(socket, &[Step::Finish])?;

    let expected = figures(41, 1, 1);
    expected.assert_socket(&stats);
    expected.assert(&scene.end(watch)?, socket)?;
    Ok(())
}

fn lose_the_first(class: Class) -> Result<()> {
    let mut dropped = false;
    let script = Box::new(move |packet: &Packet| {
        if packet.class == class && !std::mem::replace(&mut dropped, true) {
            Action::Drop
        } else {
            Action::Pass
        }
    });
    let mut scene = Scene::new(&Config::scripted_with_timeouts(), script)?;
    let watch = scene.watch()?;
    let stats = scene.sender.transfer(scene.sink, FORTY)?;
    let ending = scene.end(watch)?;

    assert_eq!(ending.log.count(Direction::Forward, class), 2);
    assert_eq!((stats.data_segs_out, stats.total_retrans), (40, 1));
    let row = figures(40, 0, 0).assert(&ending, stats.socket)?;
    assert_eq!(row["control_retransmits"], 1);
    Ok(())
}

#[test]
fn a_lost_syn() -> Result<()> {
    lose_the_first(Class::Syn)
}

#[test]
fn a_lost_fin() -> Result<()> {
    lose_the_first(Class::Fin)
}
