//! Incidents in which this machine's own kernel drops the packets.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::socket::SockaddrStorage;
use nix::time::{ClockId, clock_gettime};

use super::route::{Route, SOME_DATA, counted, qdisc_drops};
use super::traffic::{Server, WRITE, connect, drain, finish, flood, listen, try_connect, upload};
use super::verdict::{Expected, Watched};
use crate::lab::Netns;

/// Long enough for a handshake, and too short for a SYN to be sent again.
const ONE_SYN: Duration = Duration::from_millis(300);

pub(super) fn node_firewall(route: &Route) -> Result<Vec<Watched>> {
    route.rule(&route.node, "forward", SOME_DATA, "drop")?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watches = [Route::watch(&route.client)?, Route::watch(&route.server)?];
    upload(&connect(&route.client, route.server_address())?, 200)?;
    let expected = Expected::dropped("NETFILTER_DROP")
        .at("client")
        .saying("firewall");
    let expected = expected.packets(counted(&route.node)?);
    let stop = |watch| Watched::new(watch, [expected.clone()]);
    watches.into_iter().map(stop).collect()
}

fn limit(route: &Route, host: &Netns, device: &str) -> Result<()> {
    let queue = if route.variant.is_faulty {
        "15k"
    } else {
        "50m"
    };
    let qdisc = format!("qdisc add dev {device} root tbf rate 30mbit burst 15k limit {queue}");
    host.run("tc", &["-batch", "-"], &qdisc).map(drop)
}

pub(super) fn node_bandwidth_limit(route: &Route) -> Result<Vec<Watched>> {
    limit(route, &route.node, "server")?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watches = [Route::watch(&route.client)?, Route::watch(&route.server)?];
    flood(&connect(&route.client, route.server_address())?, 2_000_000)?;
    let expected = Expected::dropped("QDISC")
        .at("server")
        .saying("tc -s qdisc");
    let expected = expected.packets(qdisc_drops(&route.node, "server")?);
    let stop = |watch| Watched::new(watch, [expected.clone()]);
    watches.into_iter().map(stop).collect()
}

/// As in an overlay network, the node wraps the client's packets in VXLAN before its queue drops them.
pub(super) fn limit_below_a_tunnel(route: &Route) -> Result<Vec<Watched>> {
    for (host, near, far) in [(&route.node, 1, 2), (&route.server, 2, 1)] {
        let remote = route.address(2, far);
        let inner = route.address(3, near);
        host.ip(&format!(
            "link add overlay type vxlan id 7 remote {remote} dstport 4789
             link set overlay mtu 1450 gso_max_segs 1 up
             address add {inner}/26 dev overlay"
        ))?;
    }
    let back = format!(
        "route add {} via {}",
        route.address(1, 2),
        route.address(3, 1)
    );
    route.server.ip(&back)?;
    limit(route, &route.node, "server")?;
    let address = SocketAddr::new(route.address(3, 2), Route::PORT);
    let _server = Server::start(&route.server, address, drain)?;
    let watch = Route::watch(&route.client)?;
    flood(&connect(&route.client, address)?, 2_000_000)?;
    let expected = Expected::dropped("QDISC").packets(qdisc_drops(&route.node, "server")?);
    Ok(vec![Watched::new(watch, [expected.at("server")])?])
}

/// Both ends are watched, and each drop counts once.
fn over_loopback(route: &Route, hook: &str) -> Result<Vec<Watched>> {
    let host = &route.client;
    let address: IpAddr = if route.variant.ipv6 {
        Ipv6Addr::LOCALHOST.into()
    } else {
        Ipv4Addr::LOCALHOST.into()
    };
    let address = SocketAddr::new(address, Route::PORT);
    route.rule(host, hook, SOME_DATA, "drop")?;
    let _server = Server::start(host, address, drain)?;
    let watch = Route::watch(host)?;
    upload(&connect(host, address)?, 200)?;
    let expected = Expected::dropped("NETFILTER_DROP").packets(counted(host)?);
    Ok(vec![Watched::new(watch, [expected])?])
}

pub(super) fn input_rule_on_loopback(route: &Route) -> Result<Vec<Watched>> {
    over_loopback(route, "input")
}

pub(super) fn output_rule_on_loopback(route: &Route) -> Result<Vec<Watched>> {
    over_loopback(route, "output")
}

/// `host` drops every other SYN, and the `ends` are watched.
fn drops_syns(route: &Route, host: &Netns, hook: &str, ends: &[&Netns]) -> Result<Vec<Watched>> {
    let syns = "tcp dport 7000 tcp flags syn numgen inc mod 2 == 1";
    route.rule(host, hook, syns, "drop")?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watches: Result<Vec<_>> = ends.iter().map(|end| Route::watch(end)).collect();
    let watches = watches?;
    for _ in 0..8 {
        if let Ok(stream) = try_connect(&route.client, route.server_address(), ONE_SYN) {
            upload(&stream, 1)?;
        }
    }
    let expected = Expected::dropped("NETFILTER_DROP").packets(counted(host)?);
    let stop = |watch| Watched::new(watch, [expected.clone().saying("handshake packets")]);
    watches.into_iter().map(stop).collect()
}

pub(super) fn server_drops_syns(route: &Route) -> Result<Vec<Watched>> {
    drops_syns(route, &route.server, "prerouting", &[&route.server])
}

pub(super) fn node_drops_syns(route: &Route) -> Result<Vec<Watched>> {
    drops_syns(
        route,
        &route.node,
        "forward",
        &[&route.client, &route.server],
    )
}

/// The SYN-ACKs come back by a second interface, where the twin's filter is loose.
pub(super) fn reverse_path_filter(route: &Route) -> Result<Vec<Watched>> {
    route.link(&route.client, "second", "back", 3)?;
    let client = route.address(1, 2);
    let gateway = route.address(1, 1);
    (route.node).ip(&format!(
        "link set client address 02:00:00:00:00:01
         route add {client} via {}",
        route.address(3, 2)
    ))?;
    (route.client).ip(&format!(
        "neighbour add {gateway} lladdr 02:00:00:00:00:01 dev eth"
    ))?;
    (route.node).sysctl(&[
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/client/rp_filter", "0"),
    ])?;
    let mode = if route.variant.is_faulty { "1" } else { "2" };
    (route.client).sysctl(&[
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/second/rp_filter", mode),
    ])?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watch = Route::watch(&route.client)?;
    if let Ok(stream) = try_connect(&route.client, route.server_address(), 5 * ONE_SYN) {
        upload(&stream, 1)?;
    }
    let dropped = Expected::dropped("IP_RPFILTER")
        .at("second")
        .saying("rp_filter");
    let failed = Expected::new("connect_failed").saying("see what this machine dropped");
    Ok(vec![Watched::new(watch, [dropped, failed])?])
}

/// The listener has a key for the client, which signs nothing. The twin's key is for another host.
pub(super) fn wrong_md5_key(route: &Route) -> Result<Vec<Watched>> {
    let listener = listen(&route.server, route.server_address())?;
    let number = if route.variant.is_faulty { 2 } else { 3 };
    set_md5_key(&listener, route.address(1, number))?;
    let _server = Server::on(listener, drain)?;
    let watch = Route::watch(&route.server)?;
    for _ in 0..3 {
        if let Ok(stream) = try_connect(&route.client, route.server_address(), ONE_SYN) {
            upload(&stream, 1)?;
        }
    }
    let expected = Expected::dropped("TCP_MD5").packets(3).saying("keys");
    Ok(vec![Watched::new(watch, [expected])?])
}

fn set_md5_key(listener: &TcpListener, peer: IpAddr) -> Result<()> {
    /// Linux's `struct tcp_md5sig`.
    #[repr(C)]
    struct Signature {
        peer: SockaddrStorage,
        flags_and_prefix: [u8; 2],
        key_len: u16,
        device: u32,
        key: [u8; 80],
    }
    let signature = Signature {
        peer: SocketAddr::new(peer, 0).into(),
        flags_and_prefix: [0; 2],
        key_len: 8,
        device: 0,
        key: [7; 80],
    };
    let value = (&raw const signature).cast();
    let len = size_of::<Signature>() as u32;
    let descriptor = listener.as_raw_fd();
    // SAFETY: the call only reads `len` bytes of `signature`.
    let status =
        unsafe { libc::setsockopt(descriptor, libc::IPPROTO_TCP, libc::TCP_MD5SIG, value, len) };
    ensure!(
        status == 0,
        "cannot set an MD5 key: {}",
        std::io::Error::last_os_error()
    );
    Ok(())
}

/// The node sets some timestamps back by a quarter of an hour.
pub(super) fn old_timestamps(route: &Route) -> Result<Vec<Watched>> {
    // Without a random offset, a timestamp is the monotonic clock in milliseconds.
    route.client.sysctl(&[("ipv4/tcp_timestamps", "2")])?;
    let now = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC)?).as_millis() as u32;
    let rewrite = format!("@th,192,32 set {}", now.wrapping_sub(900_000));
    route.rule(&route.node, "forward", SOME_DATA, &rewrite)?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watch = Route::watch(&route.server)?;
    upload(&connect(&route.client, route.server_address())?, 200)?;
    let expected = Expected::dropped("TCP_RFC7323_PAWS").packets(counted(&route.node)?);
    Ok(vec![Watched::new(watch, [expected.saying("timestamps")])?])
}

/// The client has forgotten its gateway, which for a while does not answer.
pub(super) fn unanswered_neighbour(route: &Route) -> Result<Vec<Watched>> {
    let version = if route.variant.ipv6 { "ipv6" } else { "ipv4" };
    (route.client).sysctl(&[(&format!("{version}/neigh/eth/retrans_time_ms"), "100")])?;
    let _server = Server::start(&route.server, route.server_address(), drain)?;
    let watch = Route::watch(&route.client)?;
    let mut stream = connect(&route.client, route.server_address())?;
    if route.variant.is_faulty {
        route.node.sysctl(&[("ipv4/conf/client/arp_ignore", "8")])?;
    }
    route.rule(
        &route.node,
        "input",
        "icmpv6 type nd-neighbor-solicit",
        "drop",
    )?;
    route.client.ip("neighbour flush dev eth")?;
    stream.write_all(&WRITE)?;
    thread::sleep(Duration::from_secs(1));
    route.node.sysctl(&[("ipv4/conf/client/arp_ignore", "0")])?;
    route.node.run("nft", &["flush ruleset"], "")?;
    finish(&stream)?;
    Ok(vec![Watched::new(
        watch,
        [Expected::dropped("NEIGH").saying("ARP")],
    )?])
}
