//! Which sockets `--pid` and `--netns` cover, and for how long.

use std::net::Ipv6Addr;

use anyhow::Result;
use least_tests::lab::{Config, SENDER_V4};
use least_tests::peer::{Peer, Request, Stats, Step};
use least_tests::watch::Watch;
use least_tests::wire::Path;
use least_tests::wire::script::{both, hold_all, hold_until_resent, lose};

use crate::scene::{Ending, FORTY, Figures, Scene, figures};

#[test]
fn a_socket_older_than_the_watch_counts_from_then_on() -> Result<()> {
    let script = both(lose([5, 70]), hold_until_resent(45..=45));
    let mut scene = Scene::new(&Config::scripted(), script)?;
    let socket = scene.sender.connect(scene.sink)?;
    let before = (scene.sender).run(socket, &[Step::Segments(40), Step::Settle])?;
    let watch = scene.watch()?;
    let after = scene.sender.run(socket, FORTY)?;
    let ending = scene.end(watch)?;

    figures(41, 1, 1).assert_socket(&before);
    figures(83, 3, 2).assert_socket(&after);
    assert_eq!(Figures::on_link(&ending.log, socket), figures(83, 3, 2));
    let report = ending.output.report()?;
    let row = report.of(socket)?;
    assert_eq!(row["partial"], true);
    assert_eq!(row["pid"], after.pid);
    figures(42, 2, 1).assert_row(row)
}

#[test]
fn sockets_accepted_on_listeners_old_and_new() -> Result<()> {
    let script = lose([15, 30]);
    let mut scene = Scene::new(&Config::scripted(), script)?;
    let old = scene.sender.serve(SENDER_V4, FORTY)?;
    let watch = scene.watch()?;
    // Dual-stack, as most servers listen.
    let new = scene.sender.serve(Ipv6Addr::UNSPECIFIED.into(), FORTY)?;
    for port in [old.port(), old.port(), new.port()] {
        (scene.receiver).transfer((SENDER_V4, port).into(), &[Step::Drain])?;
    }
    let served = scene.sender.served(3)?;
    let ending = scene.end(watch)?;

    for stats in served {
        let expected = figures(42, 2, 2);
        expected.assert_socket(&stats);
        let row = expected.assert(&ending, stats.socket)?;
        assert_eq!(row["pid"], stats.pid);
        assert_eq!(row["partial"], false);
    }
    assert_eq!(ending.output.report()?.connections.len(), 3);
    Ok(())
}

#[test]
fn a_child_and_a_grandchild() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([15]))?;
    let watch = scene.watch()?;
    let transfer = Request::Transfers(scene.sink, 1, FORTY.to_vec());
    let in_child = Request::InChild(transfer.into());
    let [child]: [Stats; 1] = scene.sender.ask(&in_child)?;
    let [grandchild]: [Stats; 1] = scene.sender.ask(&Request::InChild(in_child.into()))?;
    let parent = scene.sender.pid();
    let ending = scene.end(watch)?;

    for stats in [child, grandchild] {
        assert_ne!(stats.pid, parent);
        let row = figures(41, 1, 1).assert(&ending, stats.socket)?;
        assert_eq!(row["pid"], stats.pid);
    }
    Ok(())
}

#[test]
fn connections_that_last_a_millisecond() -> Result<()> {
    let config = Config {
        path: Path::default(),
        ..Config::scripted()
    };
    let mut scene = Scene::new(&config, lose([]))?;
    // A port each, so that no two connections share an address tuple.
    let sinks = (0..50).map(|_| scene.receiver.serve(scene.sink.ip(), &[Step::Drain]));
    let sinks = sinks.collect::<Result<Vec<_>>>()?;
    let watch = scene.watch()?;
    let transfers = (sinks.into_iter()).map(|to| scene.sender.transfer(to, &[Step::Bytes(100)]));
    let transfers = transfers.collect::<Result<Vec<_>>>()?;
    let ending = scene.end(watch)?;

    for stats in transfers {
        figures(1, 0, 0).assert(&ending, stats.socket)?;
    }
    assert_eq!(ending.output.report()?.connections.len(), 50);
    Ok(())
}

#[test]
fn data_in_flight_after_close() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([]))?;
    let mut watch = scene.watch()?;
    let socket = scene.sender.connect(scene.sink)?;
    scene.lab.link.script(hold_all());
    scene.sender.run(socket, &[Step::Segments(40)])?;
    scene.sender.close(socket)?;
    (scene.lab.link).release(both(hold_until_resent(12..=12), lose([35])))?;
    scene.receiver.served(1)?;

    // The row comes when the connection closes, though its owner lives on.
    watch.wait_for(|row| row.is_of(socket) && row["final"] == true)?;
    figures(42, 2, 1).assert(&scene.end(watch)?, socket)?;
    Ok(())
}

#[test]
fn data_in_flight_after_exit() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted_with_timeouts(), lose([]))?;
    let watch = scene.watch()?;
    let socket = scene.sender.connect(scene.sink)?;
    // The last segment carries the FIN, and its repair takes a timeout: long after the exit.
    scene.lab.link.script(lose([15, 40]));
    let stats = scene.sender.run(socket, &[Step::Segments(40)])?;
    scene.sender.exit()?;
    scene.receiver.served(1)?;

    let row = figures(42, 2, 2).assert(&Ending::new(&scene.lab, watch.finish()?)?, socket)?;
    assert_eq!(row["pid"], stats.pid);
    assert_eq!(row["comm"], "least-peer");
    Ok(())
}

#[test]
fn another_process_never_appears() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([15]))?;
    let mut other = Peer::spawn(&scene.lab.sender)?;
    let older = other.connect(scene.sink)?;
    let server = other.serve(SENDER_V4, FORTY)?;
    let watch = scene.watch()?;
    let mut unwatched = vec![other.run(older, FORTY)?, other.transfer(scene.sink, FORTY)?];
    scene.receiver.transfer(server, &[Step::Drain])?;
    unwatched.extend(other.served(1)?);
    let own = scene.sender.transfer(scene.sink, FORTY)?;
    let ending = scene.end(watch)?;

    let expected = figures(41, 1, 1);
    for stats in &unwatched {
        expected.assert_socket(stats);
    }
    expected.assert(&ending, own.socket)?;
    assert_eq!(ending.output.report()?.connections.len(), 1);
    Ok(())
}

#[test]
fn a_namespace_covers_all_its_processes_and_no_others() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([15]))?;
    let older = scene.sender.connect(scene.sink)?;
    let name = scene.lab.sender.name()?;
    let watch = Watch::start(&["--netns", &name, "--format", "json"])?;
    let first = scene.sender.run(older, FORTY)?;
    let second = Peer::spawn(&scene.lab.sender)?.transfer(scene.sink, FORTY)?;
    let inward = scene.sender.serve(SENDER_V4, &[Step::Drain])?;
    let outside = scene.receiver.transfer(inward, FORTY)?;
    let ending = Ending::new(&scene.lab, watch.stop()?)?;

    for (stats, partial) in [(first, true), (second, false)] {
        let row = figures(41, 1, 1).assert(&ending, stats.socket)?;
        assert_eq!(row["pid"], stats.pid);
        assert_eq!(row["partial"], partial);
    }
    figures(40, 0, 0).assert_socket(&outside);
    assert_eq!(ending.output.report()?.connections.len(), 2);
    Ok(())
}
