//! Paths on which the lab's link cannot see TCP: loopback, veth and encrypted tunnels.
//!
//! Here the sockets discard by time to live, and the kernel's count of that is the ground truth.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use least_tests::lab::{Config, Netns};
use least_tests::peer::{Peer, Request, Socket, Stats, Step};
use least_tests::wait_until;
use least_tests::watch::{Report, Row, Watch};
use nix::net::if_::if_nametoindex;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::bpf::taps;
use crate::scene::{Figures, figures};

const EXPECTED: Figures = Figures {
    sent: 4,
    retransmitted: 2,
    lost: 1,
};

struct Ends<'a> {
    near: &'a Netns,
    far: &'a Netns,
    sender: Peer,
    receiver: Peer,
}

impl<'a> Ends<'a> {
    fn new(near: &'a Netns, far: &'a Netns) -> Result<Self> {
        for netns in [near, far] {
            netns.sysctl(&Config::scripted_with_timeouts().sysctls())?;
        }
        Ok(Self {
            near,
            far,
            sender: Peer::spawn(near)?,
            receiver: Peer::spawn(far)?,
        })
    }

    /// Joins them by a veth pair, as 10.78.`subnet`.1 and .2, and gives the latter.
    fn join(&self, subnet: u8) -> Result<IpAddr> {
        let far = self.far.path();
        self.near.ip(&format!(
            "link add cable type veth peer name cable netns {}",
            far.display()
        ))?;
        self.number("cable", subnet)
    }

    fn number(&self, device: &str, subnet: u8) -> Result<IpAddr> {
        for (netns, host) in [(self.near, 1), (self.far, 2)] {
            netns.ip(&format!(
                "link set {device} up
                 address add 10.78.{subnet}.{host}/24 dev {device} noprefixroute
                 route add 10.78.{subnet}.0/24 dev {device} src 10.78.{subnet}.{host} {}",
                route_options()
            ))?;
        }
        Ok(Ipv4Addr::new(10, 78, subnet, 2).into())
    }

    /// Loses one write, and the ACK of another.
    fn transfer(&mut self, address: IpAddr) -> Result<Socket> {
        let listener = self.receiver.listen(address)?;
        let socket = self.sender.connect(listener)?;
        let far_end = self.receiver.accept(listener)?;
        self.transfer_on(socket, far_end)
    }

    fn transfer_on(&mut self, socket: Socket, far_end: Socket) -> Result<Socket> {
        let discarded = |netns: &Netns| netns.counter("TcpExt", "TCPMinTTLDrop");
        self.receiver.run(far_end, &[Step::MinTtl(2)])?;
        (self.receiver).tell(&Request::Run(far_end, vec![Step::Drain, Step::Finish]))?;

        let handshake = self.sender.run(socket, &[])?.total_retrans;
        let before = discarded(self.far)?;
        let lose_data = [Step::Ttl(1), Step::Bytes(100), Step::Ttl(64), Step::Settle];
        self.sender.run(socket, &lose_data)?;
        assert_eq!(discarded(self.far)?, before + 1);
        // Its own ACK is refused, so the second write is resent although it arrived.
        let before = discarded(self.near)?;
        (self.sender).run(socket, &[Step::MinTtl(255), Step::Bytes(100)])?;
        wait_until("the ACK to be discarded", || {
            Ok(discarded(self.near)? > before)
        })?;
        let mut stats = self.sender.run(socket, &[Step::MinTtl(0), Step::Finish])?;
        stats.total_retrans -= handshake;
        self.receiver.reply::<Stats>()?;
        self.sender.close(socket)?;
        EXPECTED.assert_socket(&stats);
        assert_eq!(stats.dsack_dups, 1);
        Ok(socket)
    }

    fn watch(&self) -> Result<Watch> {
        let pid = self.sender.pid().to_string();
        Watch::start(&["--pid", &pid, "--format", "json", "--events"])
    }

    fn end(self, watch: Watch) -> Result<Report> {
        self.sender.exit()?;
        let output = watch.finish()?;
        // The test runner shows this only on failure.
        println!("{}\n{}", output.stderr, output.stdout);
        output.report()
    }
}

fn route_options() -> String {
    Config::scripted_with_timeouts().route_options()
}

/// The figures are the socket's own, with the range wide open and a warning.
#[track_caller]
fn assert_unseen(row: &Row) -> Result<()> {
    let [sent, resent, lost] = ["segments_sent", "retransmitted", "lost"].map(|f| row.count(f));
    assert_eq!(figures(sent?, resent?, lost?), EXPECTED, "{row}");
    assert_eq!((row.count("lost_min")?, row.count("lost_max")?), (0, 2));
    assert_eq!(row["warnings"], json!(["acks_unseen"]), "{row}");
    Ok(())
}

#[test]
fn loopback() -> Result<()> {
    let netns = Netns::new()?;
    netns.ip(&format!(
        "link set lo up
         route replace local 127.0.0.1 dev lo table local {}",
        route_options()
    ))?;
    let mut ends = Ends::new(&netns, &netns)?;
    let watch = ends.watch()?;
    let socket = ends.transfer(Ipv4Addr::LOCALHOST.into())?;
    EXPECTED.assert_row(ends.end(watch)?.of(socket)?)
}

/// Waits until the tool has a TCX link on the device, or its packet sockets.
fn wait_for_hook(watch: &Watch, netns: &Netns, device: &str) -> Result<()> {
    let line = format!(
        "ifindex:\t{}\n",
        netns.enter(|| Ok(if_nametoindex(device)?))?
    );
    wait_until("the tool to attach", || {
        let has_link = fs::read_dir(format!("/proc/{}/fdinfo", watch.id()))?
            .filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok())
            .any(|info| info.contains(&line));
        Ok(has_link || taps(netns)? > 0)
    })
}

#[test]
fn interfaces_that_come_and_go() -> Result<()> {
    let (near, far) = (Netns::new()?, Netns::new()?);
    let mut ends = Ends::new(&near, &far)?;
    let mut watch = ends.watch()?;
    let address = ends.join(1)?;
    wait_for_hook(&watch, &near, "cable")?;
    let first = ends.transfer(address)?;

    // Another device of the same name, which is in use before the tool has heard of it.
    watch.signal(Signal::SIGSTOP)?;
    near.ip("link del cable")?;
    let address = ends.join(2)?;
    let early = ends.transfer(address)?;
    let is_tapped = taps(&near)? > 0;
    watch.signal(Signal::SIGCONT)?;
    wait_for_hook(&watch, &near, "cable")?;
    let last = ends.transfer(address)?;
    near.ip("link del cable")?;

    let report = ends.end(watch)?;
    EXPECTED.assert_row(report.of(first)?)?;
    match is_tapped {
        true => EXPECTED.assert_row(report.of(early)?)?,
        false => assert_unseen(report.of(early)?)?,
    }
    EXPECTED.assert_row(report.of(last)?)
}

#[test]
#[ignore = "needs the wireguard module, which the VM has"]
fn wireguard() -> Result<()> {
    let (near, far) = (Netns::new()?, Netns::new()?);
    let mut ends = Ends::new(&near, &far)?;
    ends.join(1)?;
    let keys = [
        near.run("wg", &["genkey"], "")?,
        far.run("wg", &["genkey"], "")?,
    ];
    for (netns, own, other) in [(&near, 0, 1), (&far, 1, 0)] {
        netns.ip("link add wg0 type wireguard")?;
        let settings = format!(
            "[Interface]\nPrivateKey={}\nListenPort=51820\n\
             [Peer]\nPublicKey={}\nAllowedIPs=10.78.2.0/24\nEndpoint=10.78.1.{}:51820",
            keys[own],
            netns.run("wg", &["pubkey"], &keys[other])?,
            other + 1
        );
        netns.run("wg", &["setconf", "wg0", "/dev/stdin"], &settings)?;
    }
    let address = ends.number("wg0", 2)?;
    // The first connection waits for the tunnel's handshake.
    let sink = ends.receiver.serve(address, &[Step::Drain])?;
    ends.sender.transfer(sink, &[Step::Finish])?;

    let watch = ends.watch()?;
    let socket = ends.transfer(address)?;
    EXPECTED.assert_row(ends.end(watch)?.of(socket)?)
}

/// Has ESP wrap all that passes between the two addresses of a subnet.
fn protect(ends: &Ends, subnet: u8, mode: &str) -> Result<()> {
    for (netns, own) in [(ends.near, 1), (ends.far, 2)] {
        let commands = [(1, 2), (2, 1)].map(|(from, to)| {
            let way = format!("src 10.78.{subnet}.{from} dst 10.78.{subnet}.{to}");
            let direction = if from == own { "out" } else { "in" };
            format!(
                "xfrm state add {way} proto esp spi 0x10{subnet}{from} mode {mode} \
                 enc cbc(aes) 0x000102030405060708090a0b0c0d0e0f
                 xfrm policy add {way} dir {direction} tmpl {way} proto esp mode {mode}"
            )
        });
        netns.ip(&commands.join("\n"))?;
    }
    Ok(())
}

/// In tunnel mode a packet passes TC again once it is decrypted. In transport mode it does not.
#[test]
#[ignore = "needs the esp4 module, which the VM has"]
fn ipsec() -> Result<()> {
    let (near, far) = (Netns::new()?, Netns::new()?);
    let mut ends = Ends::new(&near, &far)?;
    let (transport, tunnel) = (ends.join(1)?, ends.number("cable", 2)?);
    protect(&ends, 1, "transport")?;
    protect(&ends, 2, "tunnel")?;
    let watch = ends.watch()?;
    let hidden = ends.transfer(transport)?;
    let seen = ends.transfer(tunnel)?;
    let report = ends.end(watch)?;
    assert_unseen(report.of(hidden)?)?;
    EXPECTED.assert_row(report.of(seen)?)
}

/// Watches one transfer, whose ACKs the ingress program may miss.
fn right_or_warned(
    mut ends: Ends,
    transfer: impl FnOnce(&mut Ends) -> Result<Socket>,
) -> Result<()> {
    let watch = ends.watch()?;
    let socket = transfer(&mut ends)?;
    let report = ends.end(watch)?;
    let row = report.of(socket)?;
    if row["warnings"] == json!([]) {
        EXPECTED.assert_row(row)
    } else {
        assert_unseen(row)
    }
}

/// The server's sequence numbers are not those on the wire.
#[test]
fn synproxy() -> Result<()> {
    let (near, far) = (Netns::new()?, Netns::new()?);
    let ends = Ends::new(&near, &far)?;
    ends.join(1)?;
    let rules = "table ip proxy {
        chain raw { type filter hook prerouting priority raw; iifname cable tcp flags syn notrack; }
        chain input {
            type filter hook input priority 0
            iifname cable ct state invalid,untracked synproxy mss 1460 wscale 7 timestamp sack-perm
        }
    }";
    near.ip("link set lo up")?;
    near.run("nft", &["-f", "/dev/stdin"], rules)?;
    near.sysctl(&[("netfilter/nf_conntrack_tcp_loose", "0")])?;
    right_or_warned(ends, |ends| {
        let listener = ends.sender.listen([10, 78, 1, 1].into())?;
        let far_end = ends.receiver.connect(listener)?;
        let socket = ends.sender.accept(listener)?;
        ends.transfer_on(socket, far_end)
    })
}

/// The packet changes its namespace only on its way to the socket.
#[test]
#[ignore = "needs the ipvlan module, which the VM has"]
fn ipvlan_in_l3s_mode() -> Result<()> {
    let (near, host, far) = (Netns::new()?, Netns::new()?, Netns::new()?);
    let ends = Ends::new(&near, &far)?;
    host.ip(&format!(
        "link add trunk address 02:00:00:00:00:01 type veth peer name cable netns {}
         link set trunk up
         address add 10.78.1.3/24 dev trunk
         link add cable link trunk netns {} type ipvlan mode l3s",
        far.path().display(),
        near.path().display()
    ))?;
    let address = ends.number("cable", 1)?;
    far.ip("neighbour replace 10.78.1.1 lladdr 02:00:00:00:00:01 dev cable")?;
    right_or_warned(ends, |ends| ends.transfer(address))
}

#[test]
#[ignore = "needs the MPLS modules, which the VM has"]
fn mpls() -> Result<()> {
    let (near, far) = (Netns::new()?, Netns::new()?);
    near.run("modprobe", &["-a", "mpls_router", "mpls_iptunnel"], "")?;
    let ends = Ends::new(&near, &far)?;
    let address = ends.join(1)?;
    near.ip("link set lo up")?;
    near.sysctl(&[
        ("mpls/platform_labels", "200"),
        ("mpls/conf/cable/input", "1"),
    ])?;
    near.run(
        "ip",
        &["-f", "mpls", "route", "add", "100", "dev", "lo"],
        "",
    )?;
    far.ip(&format!(
        "route add 10.78.1.1/32 encap mpls 100 via 10.78.1.1 dev cable {}",
        route_options()
    ))?;
    right_or_warned(ends, |ends| ends.transfer(address))
}

#[test]
#[ignore = "needs SRv6, which the VM has"]
fn srv6() -> Result<()> {
    let (near, far) = (Netns::new()?, Netns::new()?);
    let ends = Ends::new(&near, &far)?;
    let address = ends.join(1)?;
    near.sysctl(&[
        ("ipv6/conf/all/seg6_enabled", "1"),
        ("ipv6/conf/cable/seg6_enabled", "1"),
    ])?;
    near.ip("link set lo up
             address add fd78::1/64 dev cable nodad
             route add fd79::4/128 encap seg6local action End.DX4 nh4 0.0.0.0 dev cable")?;
    far.ip(&format!(
        "address add fd78::2/64 dev cable nodad
         route add fd79::/64 via fd78::1
         route add 10.78.1.1/32 encap seg6 mode encap segs fd79::4 dev cable {}",
        route_options()
    ))?;
    right_or_warned(ends, |ends| ends.transfer(address))
}
