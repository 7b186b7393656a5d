//! Builds a scene's namespaces and the path between them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use least_tests::lab::{
    Config, DEVICE, Lab, Link, Netns, RECEIVER_V4, RECEIVER_V6, SENDER_V4, SENDER_V6, SMOLTCP_V4,
    SMOLTCP_V6,
};

use super::fault;
use super::scene::{End, Peer, Scene, Topology, Tso};

pub(super) const MTU: u32 = 1500;
/// How long GRO on a veth device waits for more, in nanoseconds. It would else merge little.
const GRO_WAIT: &str = "50000";

/// Settings that keep a host from dropping packets itself, and a scene from lasting long.
const SYSCTLS: [(&str, &str); 5] = [
    ("core/somaxconn", "8192"),
    ("ipv4/tcp_max_syn_backlog", "8192"),
    // Many ports make a reused one rare, and none of these is a server's.
    ("ipv4/ip_local_port_range", "10000 65000"),
    // Little is left to send when the writers stop.
    ("ipv4/tcp_notsent_lowat", "131072"),
    ("ipv4/tcp_no_metrics_save", "1"),
];

/// Dropping it removes the namespaces and their devices.
pub(super) struct Network {
    pub(super) link: Option<Link>,
    /// The router's or the bridge's namespace.
    pub(super) middle: Option<Netns>,
    client: Netns,
    /// `None` on loopback.
    server: Option<Netns>,
}

impl Network {
    pub(super) fn build(scene: &Scene) -> Result<Self> {
        let network = match scene.topology {
            Topology::Link { delay } => over_link(scene, delay)?,
            Topology::Loopback => over_loopback(scene)?,
            Topology::Veth | Topology::Router | Topology::Bridge => over_veth(scene)?,
        };
        for (_, host) in network.hosts() {
            tune(scene, host)?;
        }
        Ok(network)
    }

    pub(super) fn host(&self, end: End) -> &Netns {
        match (end, &self.server) {
            (End::Server, Some(server)) => server,
            _ => &self.client,
        }
    }

    /// Each namespace that holds an end, once.
    pub(super) fn hosts(&self) -> impl Iterator<Item = (End, &Netns)> {
        let server = self.server.iter().map(|server| (End::Server, server));
        [(End::Client, &self.client)].into_iter().chain(server)
    }
}

/// The device by which a host's packets leave and arrive.
pub(super) fn device(scene: &Scene) -> &'static str {
    match scene.topology {
        Topology::Loopback => "lo",
        _ => DEVICE,
    }
}

/// The address at which an end's sockets are reached.
pub(super) fn address(scene: &Scene, end: End) -> IpAddr {
    match (end, scene.peer, scene.ipv6) {
        (End::Server, Peer::Smoltcp, false) => SMOLTCP_V4,
        (End::Server, Peer::Smoltcp, true) => SMOLTCP_V6,
        _ => host_address(scene, end),
    }
}

fn host_address(scene: &Scene, end: End) -> IpAddr {
    match (scene.topology, end, scene.ipv6) {
        (Topology::Loopback, _, false) => Ipv4Addr::LOCALHOST.into(),
        (Topology::Loopback, _, true) => Ipv6Addr::LOCALHOST.into(),
        (_, End::Client, false) => SENDER_V4,
        (_, End::Client, true) => SENDER_V6,
        (_, End::Server, false) => RECEIVER_V4,
        (_, End::Server, true) => RECEIVER_V6,
    }
}

fn over_link(scene: &Scene, delay: Duration) -> Result<Network> {
    let path = fault::link_path(scene, delay);
    let lab = Lab::new(&Config {
        gro: scene.gro,
        congestion: scene.congestion.name(),
        mtu: MTU,
        ..Config::seeded(path, scene.seed)
    })?;
    match scene.peer {
        Peer::SharedIpIds => lab.link.share_ip_ids(),
        Peer::Coalescing => lab.link.coalesce(),
        _ => {}
    }
    Ok(Network {
        link: Some(lab.link),
        middle: None,
        client: lab.sender,
        server: Some(lab.receiver),
    })
}

fn over_loopback(scene: &Scene) -> Result<Network> {
    let host = Netns::new()?;
    let address = address(scene, End::Server);
    let congestion = scene.congestion.name();
    host.ip(&format!(
        "link set lo mtu {MTU} up
         route del local {address} dev lo table local
         route add local {address} dev lo table local congctl {congestion}"
    ))?;
    set_offloads(scene, &host, "lo", false)?;
    Ok(Network {
        link: None,
        middle: None,
        client: host,
        server: None,
    })
}

/// The hosts are set up alike whatever lies between them: each has a static neighbour entry for
/// the other, and a router answers to the far host's MAC address. With no ARP or neighbour
/// discovery, no packet is dropped while it waits for either.
fn over_veth(scene: &Scene) -> Result<Network> {
    let network = Network {
        link: None,
        middle: (scene.topology != Topology::Veth)
            .then(Netns::new)
            .transpose()?,
        client: Netns::new()?,
        server: Some(Netns::new()?),
    };
    match &network.middle {
        None => add_pair(&network.client, network.host(End::Server), DEVICE, 20)?,
        Some(middle) => {
            add_pair(&network.client, middle, End::Client.name(), 20)?;
            add_pair(network.host(End::Server), middle, End::Server.name(), 21)?;
            forward(scene, middle)?;
        }
    }
    for (end, host) in network.hosts() {
        let own = host_address(scene, end);
        let far = address(scene, end.other());
        let own_mac = mac(end);
        let far_mac = mac(end.other());
        let congestion = scene.congestion.name();
        let no_dad = if scene.ipv6 { "nodad" } else { "" };
        host.ip(&format!(
            "link set lo up
             link set {DEVICE} address {own_mac} up
             address add {own} dev {DEVICE} {no_dad}
             neighbour add {far} lladdr {far_mac} dev {DEVICE}
             route add {far} dev {DEVICE} congctl {congestion}"
        ))?;
        set_offloads(scene, host, DEVICE, scene.gro)?;
        if scene.gro {
            host.sysfs(&format!("{DEVICE}/gro_flush_timeout"), GRO_WAIT)?;
        }
    }
    Ok(network)
}

fn mac(end: End) -> &'static str {
    match end {
        End::Client => "02:00:00:00:00:01",
        End::Server => "02:00:00:00:00:02",
    }
}

/// The two devices get different indexes. Were they equal, the kernel would take up to a second
/// to notice the carrier, and drop what is sent meanwhile.
fn add_pair(host: &Netns, far: &Netns, far_name: &str, far_index: u32) -> Result<()> {
    let path = far.path();
    let path = path.display();
    host.ip(&format!(
        "link add {DEVICE} index 10 type veth peer name {far_name} index {far_index} netns {path}"
    ))
}

/// Makes `middle` a router or a bridge. Its ports are named after the ends that they lead to.
fn forward(scene: &Scene, middle: &Netns) -> Result<()> {
    let mut commands = String::new();
    if scene.topology == Topology::Bridge {
        commands += "link add switch up type bridge\n";
    } else {
        middle.sysctl(&[
            ("ipv4/ip_forward", "1"),
            ("ipv6/conf/all/forwarding", "1"),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/client/rp_filter", "0"),
            ("ipv4/conf/server/rp_filter", "0"),
        ])?;
    }
    for end in End::BOTH {
        let port = end.name();
        let near = address(scene, end);
        let near_mac = mac(end);
        let far_mac = mac(end.other());
        commands += &match scene.topology {
            Topology::Bridge => format!("link set {port} master switch up\n"),
            _ => format!(
                "link set {port} address {far_mac} up
                 neighbour add {near} lladdr {near_mac} dev {port}
                 route add {near} dev {port}\n"
            ),
        };
        set_offloads(scene, middle, port, false)?;
    }
    middle.ip(&commands)
}

fn set_offloads(scene: &Scene, netns: &Netns, device: &str, gro: bool) -> Result<()> {
    if scene.tso != Tso::Whole {
        netns.run("ethtool", &["-K", device, "tso", "off"], "")?;
    }
    if gro {
        netns.run("ethtool", &["-K", device, "gro", "on"], "")?;
    }
    if scene.gro {
        // A veth device with GRO receives through a ring of 256 packets. From Linux 6.16, a
        // qdisc on the sending device holds what would else overflow it.
        let qdisc = format!("qdisc add dev {device} root pfifo limit 100000");
        netns.run("tc", &["-batch", "-"], &qdisc)?;
    }
    Ok(())
}

fn tune(scene: &Scene, host: &Netns) -> Result<()> {
    let device = device(scene);
    host.sysctl(&SYSCTLS)?;
    host.sysctl(scene.peer.receiver_kind().sysctls())?;
    // Linux has this cap from 6.15. Without it, a long burst of drops makes a scene slow.
    let _ = host.sysctl(&[("ipv4/tcp_rto_max_ms", "1000")]);
    if scene.tso == Tso::Off {
        host.ip(&format!("link set {device} gso_max_segs 1"))?;
    }
    if scene.rps {
        let cores = thread::available_parallelism()?.get().min(32);
        let mask = format!("{:x}", (1u64 << cores) - 1);
        host.sysfs(&format!("{device}/queues/rx-0/rps_cpus"), &mask)?;
    }
    Ok(())
}
