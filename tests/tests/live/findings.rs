//! Each kind of fault gets its finding, and its healthy twin gets none.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use least_tests::incident::{
    self, Expected, Route, Server, Variant, Verdict, Watched, connect, drain, upload,
};
use least_tests::lab::Netns;
use least_tests::peer::{Peer, Request, Stats, Step};
use least_tests::wait_until;
use least_tests::watch::Watch;

const PLAIN: Variant = Variant {
    is_faulty: true,
    ipv6: false,
    nat: false,
    congestion: "cubic",
};

fn check(name: &str, variants: &[Variant]) -> Result<()> {
    let incident = incident::ALL.iter().find(|it| it.name == name);
    for &variant in variants {
        let verdict = incident.context("no such incident")?.play(variant)?;
        assert_eq!(verdict.faults(), [""; 0], "{variant:?}");
    }
    Ok(())
}

macro_rules! with_twins {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> Result<()> {
            check(stringify!($name), &[PLAIN, Variant { is_faulty: false, ..PLAIN }])
        }
    )*};
}

with_twins! {
    node_firewall node_bandwidth_limit limit_below_a_tunnel input_rule_on_loopback output_rule_on_loopback
    server_drops_syns node_drops_syns reverse_path_filter wrong_md5_key old_timestamps unanswered_neighbour
    damage forgotten_connection dead_peer path_mtu three_peers bad_ecmp_member policer hanging_download
    full_listen_queue closing_listener resets no_local_port stalled_reader
}

/// For IPv6 the kernel gives this drop no reason.
#[test]
fn unanswered_neighbour_discovery() -> Result<()> {
    check(
        "unanswered_neighbour",
        &[Variant {
            ipv6: true,
            ..PLAIN
        }],
    )
}

#[test]
fn drops_behind_the_nodes_nat() -> Result<()> {
    let translated = Variant { nat: true, ..PLAIN };
    check("node_bandwidth_limit", &[translated])?;
    check(
        "node_drops_syns",
        &[Variant {
            ipv6: true,
            ..translated
        }],
    )
}

#[test]
fn a_watch_on_a_dead_path_ends_soon_after_its_process() -> Result<()> {
    let route = Route::new(PLAIN)?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let mut peer = Peer::spawn(&route.client)?;
    let watch = Watch::pid(peer.pid())?;
    let socket = peer.connect(route.server_address())?;
    let rules = "table ip dead { chain forward { type filter hook forward priority 0; \
                 tcp sport set 9 tcp dport set 9 drop; }; }";
    route.node.run("nft", &["-f", "/dev/stdin"], rules)?;
    peer.ask::<Stats>(&Request::Run(socket, vec![Step::Bytes(500)]))?;
    drop(peer);
    let exited = Instant::now();
    let report = watch.finish()?.report()?;
    // Under emulation the last sweep and the detaching take some seconds more.
    assert!(exited.elapsed() < Duration::from_secs(20));
    assert_eq!(report.summary["findings"][0]["code"], "peer_silent");
    Ok(())
}

#[test]
fn an_answer_whose_loss_only_the_fin_shows_counts_in_full_segments() -> Result<()> {
    let route = Route::new(PLAIN)?;
    let rules = "table ip hole { chain forward { type filter hook forward priority 0; \
                 meta length > 200 tcp sport set 9 tcp dport set 9 drop; }; }";
    route.node.run("nft", &["-f", "/dev/stdin"], rules)?;
    let answer = |mut stream: &TcpStream| {
        stream.write_all(&[0; 5 * 1448])?;
        stream.shutdown(Shutdown::Write)
    };
    let _server = Server::start(&route.server, route.server_address(), answer)?;
    let watch = Route::watch(&route.client)?;
    let _stream = connect(&route.client, route.server_address())?;
    wait_until("the FIN", || {
        Ok(route.client.counter("TcpExt", "TCPOFOQueue")? > 0)
    })?;
    let report = watch.stop()?.report()?;
    assert_eq!(report.summary["inbound"]["lost"], 5, "{}", report.summary);
    Ok(())
}

/// Uploads with a watch at `watched`, and requires one finding on drops and no other.
fn assert_dropped(route: &Route, watched: &Netns, expected: Expected) -> Result<()> {
    let address = route.server_address();
    let _server = Server::start(&route.server, address, drain)?;
    let watch = Route::watch(watched)?;
    let mut stream = connect(&route.client, address)?;
    stream.write_all(&vec![0; 1_000_000])?;
    upload(&stream, 1)?;
    let verdict = Verdict::new(route, &[Watched::new(watch, [expected])?])?;
    assert_eq!(verdict.faults(), [""; 0]);
    Ok(())
}

#[test]
#[ignore = "needs the fq_codel module, which the VM has"]
fn a_qdisc_that_gives_no_reason() -> Result<()> {
    let route = Route::new(PLAIN)?;
    let qdiscs = "qdisc add dev server root handle 1: tbf rate 2mbit burst 3000 limit 1000000
                  qdisc add dev server parent 1: fq_codel noecn target 1ms interval 10ms";
    route.node.run("tc", &["-batch", "-"], qdiscs)?;
    assert_dropped(
        &route,
        &route.client,
        Expected::dropped("QDISC").at("server"),
    )
}

#[test]
#[ignore = "changes a setting of the whole host; `cargo xtask vm` runs it"]
fn a_full_backlog() -> Result<()> {
    const BACKLOG: &str = "/proc/sys/net/core/netdev_max_backlog";
    let route = Route::new(PLAIN)?;
    // The node's queue gathers packets, and then gives the server's CPU a burst of them.
    let qdisc = "qdisc add dev server root tbf rate 50mbit burst 100000 peakrate 10gbit mtu 100000 limit 9000000";
    route.node.run("tc", &["-batch", "-"], qdisc)?;
    route.client.ip("link set eth gso_max_segs 40")?;
    route
        .node
        .run("ethtool", &["-K", "server", "tso", "off"], "")?;
    let usual = std::fs::read(BACKLOG)?;
    std::fs::write(BACKLOG, "4")?;
    let outcome = assert_dropped(
        &route,
        &route.server,
        Expected::dropped("CPU_BACKLOG").at("eth"),
    );
    std::fs::write(BACKLOG, usual)?;
    outcome
}
