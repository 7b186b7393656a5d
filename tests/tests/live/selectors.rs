//! `--port`, `--remote`, and no selector at all.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use anyhow::{Result, ensure};
use least_tests::lab::{RECEIVER_V6, SENDER_V4, SENDER_V6};
use least_tests::peer::{Request, Socket, Step};
use least_tests::watch::Watch;

use crate::bpf::{tc_state, wait_for_hook};
use crate::mixed::{self, MIXED, assert_right_or_warned};
use crate::scene::{Ending, FORTY, Scene};

fn assert_only(ending: &Ending, sockets: &[Socket]) -> Result<()> {
    for &socket in sockets {
        MIXED.assert(ending, socket)?;
    }
    assert_eq!(ending.output.report()?.connections.len(), sockets.len());
    Ok(())
}

/// Has the receiver fetch from the sender's listener, and gives the sender's socket.
fn fetch(scene: &mut Scene, address: IpAddr, port: u16) -> Result<Socket> {
    (scene.receiver).transfer((address, port).into(), &[Step::Drain])?;
    Ok(scene.sender.served(1)?[0].socket)
}

#[test]
fn a_port_matches_either_end_and_the_rest_takes_no_room() -> Result<()> {
    let mut scene = mixed::scene()?;
    // Outside the range from which the other ends' ports are drawn.
    let listen = |address: IpAddr, port, steps: &[Step]| {
        Request::Listen((address, port).into(), Some(steps.to_vec()))
    };
    let wanted = (scene.receiver).ask(&listen(scene.sink.ip(), 443, &[Step::Drain]))?;
    let _: SocketAddr = scene.sender.ask(&listen(SENDER_V4, 80, FORTY))?;
    let older = scene.sender.connect(scene.sink)?;
    let name = scene.lab.sender.name()?;
    let options = "--port 443 --port 80 --max-connections 2 --format json --netns";
    let watch = Watch::start(&Vec::from_iter(options.split(' ').chain([name.as_str()])))?;
    let newer = scene.sender.connect(scene.sink)?;
    let outward = scene.sender.transfer(wanted, FORTY)?.socket;
    let inward = fetch(&mut scene, SENDER_V4, 80)?;
    for socket in [older, newer] {
        MIXED.assert_socket(&scene.sender.run(socket, FORTY)?);
    }
    let ending = Ending::new(&scene.lab, watch.stop()?)?;

    assert_eq!(ending.output.report()?.summary["connections_missed"], 0);
    assert_only(&ending, &[outward, inward])
}

#[test]
fn remote_networks_match_plain_and_dual_stack_sockets() -> Result<()> {
    let mut scene = mixed::scene()?;
    (scene.lab.receiver).ip("address add 10.77.0.4/32 dev lo\naddress add fd77::4/128 dev lo")?;
    let dual = scene.sender.serve(Ipv6Addr::UNSPECIFIED.into(), FORTY)?;
    let sink = (scene.receiver).serve(Ipv6Addr::UNSPECIFIED.into(), &[Step::Drain])?;
    let pid = scene.sender.pid().to_string();
    let options = "--remote 10.77.0.0/30 --remote fd77::2 --format json --pid";
    let watch = Watch::start(&Vec::from_iter(options.split(' ').chain([pid.as_str()])))?;
    let mut wanted = vec![
        fetch(&mut scene, SENDER_V4, dual.port())?,
        fetch(&mut scene, SENDER_V6, dual.port())?,
    ];
    for (address, matches) in [
        (scene.sink.ip(), true),
        ("::ffff:10.77.0.2".parse()?, true),
        (RECEIVER_V6, true),
        ("10.77.0.4".parse()?, false),
        ("::ffff:10.77.0.4".parse()?, false),
        ("fd77::4".parse()?, false),
    ] {
        let stats = scene
            .sender
            .transfer((address, sink.port()).into(), FORTY)?;
        wanted.extend(matches.then_some(stats.socket));
    }
    assert_only(&scene.end(watch)?, &wanted)
}

#[test]
fn it_says_when_nothing_matched() -> Result<()> {
    let mut scene = mixed::scene()?;
    let watch = Watch::start(&["--pid", &scene.sender.pid().to_string(), "--port", "9"])?;
    scene.sender.transfer(scene.sink, FORTY)?;
    let table = scene.end(watch)?.output.stdout;
    assert!(table.contains("No TCP connection matched"), "{table}");
    Ok(())
}

#[test]
#[ignore = "attaches to every interface of the host; `cargo xtask vm` runs it"]
fn the_whole_host_with_namespaces_old_and_new() -> Result<()> {
    let in_vm = std::env::var("LEAST_IN_VM").is_ok_and(|value| value == "1");
    ensure!(in_vm, "run this with `cargo xtask vm`");
    let mut old = mixed::scene()?;
    let before = tc_state(&old.lab.sender)?;
    let older = old.sender.connect(old.sink)?;
    let watch = Watch::start(&["--format", "json"])?;
    let in_old = [
        old.sender.run(older, FORTY)?,
        old.sender.transfer(old.sink, FORTY)?,
    ];

    let mut new = mixed::scene()?;
    let first = mixed::race_the_hook(&mut new)?;
    wait_for_hook(&new.lab.sender)?;
    let second = new.sender.transfer(new.sink, FORTY)?;
    let ending = Ending::new(&old.lab, watch.stop()?)?;

    let report = ending.output.report()?;
    for stats in in_old {
        let row = MIXED.assert(&ending, stats.socket)?;
        assert_eq!(row["pid"], stats.pid);
        assert_eq!(row["netns"], old.lab.sender.inode()?);
    }
    assert_right_or_warned(report.of(first)?, "acks_unseen")?;
    MIXED.assert_row(report.of(second.socket)?)?;
    assert_eq!(report.of(second.socket)?["netns"], new.lab.sender.inode()?);
    assert_eq!(report.connections.len(), 4);
    assert_eq!(tc_state(&old.lab.sender)?, before);
    assert_eq!(tc_state(&new.lab.sender)?, before);
    Ok(())
}
