//! Incidents on the path. Its drops are made to look like another machine's.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};

use super::route::{FAR_DROP, Route, SOME_DATA, counted};
use super::traffic::{Server, WRITE, connect, drain, echo, finish, flood, upload, upload_on_all};
use super::verdict::{Expected, Watched};

pub(super) fn damage(route: &Route) -> Result<Vec<Watched>> {
    let node = &route.node;
    for (host, device) in [
        (&route.client, "eth"),
        (node, "client"),
        (node, "server"),
        (&route.server, "eth"),
    ] {
        host.run("ethtool", &["-K", device, "tx", "off", "rx", "off"], "")?;
    }
    route.rule(node, "forward", SOME_DATA, "@th,800,16 set 0x1234")?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watch = Route::watch(&route.server)?;
    upload(&connect(&route.client, route.server_address())?, 200)?;
    let expected = Expected::new("corruption")
        .by("TCP_CSUM")
        .packets(counted(node)?);
    Ok(vec![Watched::new(watch, [expected])?])
}

/// Sends so many bytes to an echo server, and reads them back.
fn ask(mut stream: &TcpStream, bytes: usize) -> std::io::Result<()> {
    stream.write_all(&WRITE[..bytes])?;
    stream.read_exact(&mut vec![0; bytes])
}

/// After a pause the path drops all of a connection, which TCP then gives up.
fn falls_silent(route: &Route, pause: Duration, cause: &'static str) -> Result<Vec<Watched>> {
    let _server = Server::start(&route.server, route.server_address(), echo)?;
    let watch = Route::watch(&route.client)?;
    let stream = connect(&route.client, route.server_address())?;
    setsockopt(&stream, sockopt::TcpUserTimeout, &2500)?;
    ask(&stream, WRITE.len())?;
    thread::sleep(pause);
    route.rule(&route.node, "forward", "tcp dport 7000", FAR_DROP)?;
    let is_answered = ask(&stream, WRITE.len()).is_ok();
    ensure!(
        is_answered != route.variant.is_faulty,
        "the rule did not work"
    );
    Ok(vec![Watched::new(
        watch,
        [Expected::new("peer_silent").cause(cause)],
    )?])
}

pub(super) fn forgotten_connection(route: &Route) -> Result<Vec<Watched>> {
    falls_silent(route, Duration::from_secs(11), "idle_timeout")
}

pub(super) fn dead_peer(route: &Route) -> Result<Vec<Watched>> {
    falls_silent(route, Duration::ZERO, "outage")
}

/// Gives the server a further address, and listens there.
fn further_server(route: &Route, number: u8) -> Result<(SocketAddr, Server)> {
    let address = SocketAddr::new(route.address(2, number), Route::PORT);
    (route.server).ip(&format!("address add {} dev eth", address.ip()))?;
    Ok((address, Server::start(&route.server, address, drain)?))
}

/// The node's route to each of three peers has a smaller MTU, and ICMP gets through.
pub(super) fn path_mtu(route: &Route) -> Result<Vec<Watched>> {
    let mtu = if route.variant.is_faulty { 1400 } else { 1500 };
    let watch = Route::watch(&route.client)?;
    for number in 3..6 {
        let (address, _server) = further_server(route, number)?;
        (route.node).ip(&format!(
            "route add {} dev server mtu lock {mtu}",
            address.ip()
        ))?;
        flood(&connect(&route.client, address)?, 100_000)?;
    }
    let expected = Expected::new("dropped_here")
        .by("PKT_TOO_BIG")
        .cause("path_mtu");
    let watched = Watched::new(watch, [expected])?;
    let summary = &watched.report.summary;
    if route.variant.is_faulty && !route.variant.ipv6 {
        let too_big = route.node.counter("Ip", "FragFails")?;
        let range = summary.count("lost_min")?..=summary.count("lost_max")?;
        let is_near = summary.count("lost")?.abs_diff(too_big) <= too_big / 5;
        ensure!(
            range.contains(&too_big) && is_near,
            "{too_big} were too big: {summary}"
        );
    }
    Ok(vec![watched])
}

/// Random loss to one peer, a black hole to another, and a third that is well.
pub(super) fn three_peers(route: &Route) -> Result<Vec<Watched>> {
    let [lossy, hole, well] = [3, 4, 5].map(|number| further_server(route, number));
    let servers = [lossy?, hole?, well?];
    let [lossy, hole, well] = servers.each_ref().map(|(address, _)| *address);
    for (peer, matches) in [(lossy, SOME_DATA), (hole, "meta length > 1400")] {
        let matches = format!("{} daddr {} {matches}", route.ip(), peer.ip());
        route.rule(&route.node, "forward", &matches, FAR_DROP)?;
    }
    let watch = Route::watch(&route.client)?;
    let mut stuck = connect(&route.client, hole)?;
    setsockopt(&stuck, sockopt::TcpUserTimeout, &2500)?;
    stuck.write_all(b"small")?;
    thread::sleep(Duration::from_millis(100));
    stuck.write_all(&WRITE)?;
    upload_on_all(
        &[
            connect(&route.client, lossy)?,
            connect(&route.client, well)?,
        ],
        300,
    )?;
    ensure!(
        finish(&stuck).is_ok() != route.variant.is_faulty,
        "the rule did not work"
    );
    let expected = [
        Expected::new("path_loss").peer(lossy.ip()).may_be("random"),
        Expected::new("peer_silent")
            .peer(hole.ip())
            .cause("mtu_black_hole"),
    ];
    Ok(vec![Watched::new(watch, expected)?])
}

/// Of six connections to one peer, one loses.
pub(super) fn bad_ecmp_member(route: &Route) -> Result<Vec<Watched>> {
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watches = [Route::watch(&route.client)?, Route::watch(&route.server)?];
    let streams = (0..6).map(|_| connect(&route.client, route.server_address()));
    let streams = streams.collect::<Result<Vec<_>>>()?;
    let matches = format!("tcp sport {} {SOME_DATA}", streams[0].local_addr()?.port());
    route.rule(&route.node, "forward", &matches, FAR_DROP)?;
    upload_on_all(&streams, 200)?;
    let expected = Expected::new("path_loss").may_be("random");
    let [sender, receiver] = watches;
    // Over IPv6 a receiver on the same machine cannot tell a lost original from a late one.
    let inbound = Expected::new("path_loss").optional();
    Ok(vec![
        Watched::new(sender, [expected.saying("only 1 of 6 connections")])?,
        Watched::new(receiver, [inbound])?,
    ])
}

/// With a round trip of microseconds.
pub(super) fn policer(route: &Route) -> Result<Vec<Watched>> {
    let matches = "tcp dport 7000 limit rate over 1500 kbytes/second burst 30 kbytes";
    route.rule(&route.node, "forward", matches, FAR_DROP)?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watch = Route::watch(&route.client)?;
    flood(&connect(&route.client, route.server_address())?, 2_000_000)?;
    Ok(vec![Watched::new(
        watch,
        [Expected::new("path_loss").may_be("policer")],
    )?])
}

/// The answer's segments all vanish. The client cannot see that, and must not clear the path.
pub(super) fn hanging_download(route: &Route) -> Result<Vec<Watched>> {
    route.rule(
        &route.node,
        "forward",
        "tcp sport 7000 meta length > 200",
        FAR_DROP,
    )?;
    let _server = Server::start(&route.server, route.server_address(), |mut stream| {
        stream.read_exact(&mut [0])?;
        stream.write_all(&WRITE)?;
        drain(stream)
    })?;
    let watches = [Route::watch(&route.client)?, Route::watch(&route.server)?];
    let mut stream = connect(&route.client, route.server_address())?;
    stream.set_read_timeout(Some(Duration::from_secs(3)))?;
    stream.write_all(b"?")?;
    let hangs = stream.read_exact(&mut WRITE.to_vec()).is_err();
    let [client, server] = watches;
    let client = Watched::new(client, [])?;
    let words = client.report.summary["finding"].to_string();
    ensure!(!hangs || words.contains("if a download hangs"), "{words}");
    let silent = Expected::new("peer_silent").cause("mtu_black_hole");
    Ok(vec![client, Watched::new(server, [silent])?])
}
