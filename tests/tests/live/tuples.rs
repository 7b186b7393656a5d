//! Connections that addresses alone do not tell apart, and one socket with several tuples.

use std::collections::HashSet;
use std::net::SocketAddr;

use anyhow::Result;
use least_tests::lab::{Config, DEVICE, Netns, RECEIVER_V4, SENDER_V4};
use least_tests::peer::{Request, Socket, Stats, Step};
use least_tests::wait_until;
use least_tests::watch::Watch;
use least_tests::wire::script::lose;

use crate::mixed::{self, MIXED};
use crate::scene::{Ending, FORTY, Figures, Scene, figures};

/// Gives every connection of the scene the same tuple.
fn pin_ports(scene: &mut Scene) -> Result<()> {
    scene.lab.sender.sysctl(&[
        ("ipv4/ip_local_port_range", "40000 40000"),
        ("ipv4/tcp_max_tw_buckets", "0"),
    ])?;
    let listen = Request::Listen((RECEIVER_V4, 443).into(), Some(vec![Step::Drain]));
    scene.sink = scene.receiver.ask(&listen)?;
    Ok(())
}

#[test]
fn one_tuple_in_two_namespaces_and_reused_at_once() -> Result<()> {
    let mut one = mixed::scene()?;
    let mut two = Scene::new(&Config::scripted(), lose([5, 15, 25]))?;
    pin_ports(&mut one)?;
    pin_ports(&mut two)?;
    let [a, b] = [&one, &two].map(|scene| scene.sender.pid().to_string());
    let watch = Watch::start(&["--pid", &a, "--pid", &b, "--format", "json"])?;
    let socket = two.sender.connect(two.sink)?;
    two.sender.tell(&Request::Run(
        socket,
        vec![Step::Segments(40), Step::Settle],
    ))?;
    let reused: Vec<Stats> = (one.sender).ask(&Request::Transfers(one.sink, 3, FORTY.to_vec()))?;
    figures(43, 3, 3).assert_socket(&two.sender.reply()?);
    let ending = Ending::new(&one.lab, watch.stop()?)?;

    assert!(reused.iter().all(|stats| stats.socket == socket));
    assert_eq!(Figures::on_link(&ending.log, socket), figures(126, 6, 3));
    assert_eq!(
        Figures::on_link(&two.lab.link.drained()?, socket),
        figures(43, 3, 3)
    );
    let rows = ending.output.report()?.connections;
    assert!(rows.iter().all(|row| row.is_of(socket)));
    for (scene, count, expected) in [(&one, 3, MIXED), (&two, 1, figures(43, 3, 3))] {
        let netns = scene.lab.sender.inode()?;
        let rows = Vec::from_iter(rows.iter().filter(|row| row["netns"] == netns));
        assert_eq!(rows.len(), count);
        rows.into_iter()
            .try_for_each(|row| expected.assert_row(row))?;
    }
    Ok(())
}

fn wait_for_join(server: &Netns) -> Result<()> {
    wait_until("a second subflow", || {
        Ok(server.counter("MPTcpExt", "MPJoinAckRx")? == 1)
    })
}

#[test]
fn each_multipath_subflow_has_a_row() -> Result<()> {
    use Step::{Bytes, Drain, Read};
    const SIZE: u64 = 200_000;
    let mut scene = Scene::new(&Config::scripted(), lose([5]))?;
    for (netns, host) in [(&scene.lab.sender, 1), (&scene.lab.receiver, 2)] {
        // As a backup, the first subflow leaves the bulk to the second, whatever the timing.
        netns.ip(&format!(
            "address add 10.77.0.1{host}/32 dev {DEVICE}
             mptcp limits set subflows 2
             mptcp endpoint add 10.77.0.{host} backup
             mptcp endpoint add 10.77.0.1{host} subflow"
        ))?;
    }
    // One exchange lets the second subflow join, and after another both ends know that it has.
    let (near, far) = ("10.77.0.1:80".parse()?, "10.77.0.2:80".parse()?);
    let (ask, answer) = ([Bytes(1), Read(1)], [Read(1), Bytes(1)]);
    let (send, take) = ([Bytes(SIZE), Read(1)], [Read(SIZE), Bytes(1), Drain]);
    let serve = |address, steps: &[Step]| {
        Request::ListenMultipath(address, [&answer[..], &answer, steps].concat())
    };
    let _: SocketAddr = scene.sender.ask(&serve(near, &send))?;
    let _: SocketAddr = scene.receiver.ask(&serve(far, &take))?;
    let watch = scene.watch()?;
    for (client, server, address, steps) in [
        (&mut scene.sender, &scene.lab.receiver, far, &send[..]),
        (&mut scene.receiver, &scene.lab.sender, near, &take[..]),
    ] {
        let socket: Socket = client.ask(&Request::ConnectMultipath(address))?;
        client.run(socket, &ask)?;
        wait_for_join(server)?;
        client.run(socket, &[&ask, steps].concat())?;
    }
    let pid = scene.sender.pid();
    let ending = scene.end(watch)?;

    let subflows: HashSet<_> = (ending.log.entries.iter())
        .filter(|entry| entry.packet.forward_data().is_some())
        .map(|entry| Socket {
            local: entry.packet.header.source,
            remote: entry.packet.header.destination,
        })
        .collect();
    assert_eq!(subflows.len(), 4);
    assert_eq!(ending.output.report()?.connections.len(), 4);
    for socket in subflows {
        let truth = Figures::on_link(&ending.log, socket);
        let is_first = (socket.local.ip(), socket.remote.ip()) == (SENDER_V4, RECEIVER_V4);
        assert!(is_first || truth.lost == 1, "{truth:?}");
        let row = truth.assert(&ending, socket)?;
        assert_eq!(row["pid"], pid);
        assert_eq!(row["partial"], false);
    }
    Ok(())
}
