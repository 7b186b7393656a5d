//! A client and a server, with a node between them that routes: three namespaces and two veth pairs.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Result;
use serde_json::Value;

use crate::lab::Netns;
use crate::watch::Watch;

/// What is free to vary in an incident.
#[derive(Clone, Copy, Debug)]
pub struct Variant {
    /// False for the healthy twin.
    pub is_faulty: bool,
    /// IPv6 in place of IPv4.
    pub ipv6: bool,
    /// The node gives the client's packets its own address and other ports.
    pub nat: bool,
    /// The congestion control at both ends.
    pub congestion: &'static str,
}

/// The client and the server each have the device `eth`, and the node has `client` and `server`. Each
/// packet is one segment, so that a rule's counter is the truth.
pub struct Route {
    /// How it was set up.
    pub variant: Variant,
    /// The end that connects.
    pub client: Netns,
    /// The namespace between them.
    pub node: Netns,
    /// The end that listens.
    pub server: Netns,
    /// Part of each address, so that no route that runs at the same time has the same ones.
    network: u16,
}

impl Route {
    /// The server's port.
    pub const PORT: u16 = 7000;

    /// Builds it, which takes root.
    pub fn new(variant: Variant) -> Result<Self> {
        let route = Self {
            variant,
            client: Netns::new()?,
            node: Netns::new()?,
            server: Netns::new()?,
            network: rand::random_range(0..1 << 14),
        };
        for host in [&route.client, &route.node, &route.server] {
            host.sysctl(&[("ipv6/conf/default/accept_dad", "0")])?;
            host.ip("link set lo mtu 1500 gso_max_segs 1 up")?;
        }
        (route.node).sysctl(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")])?;
        for (host, port, subnet) in [(&route.client, "client", 1), (&route.server, "server", 2)] {
            route.link(host, "eth", port, subnet)?;
            let gateway = route.address(subnet, 1);
            let congestion = variant.congestion;
            host.ip(&format!(
                "route add default via {gateway} congctl {congestion}"
            ))?;
        }
        if variant.nat {
            let chain = "type nat hook postrouting priority 100; oifname server masquerade random";
            nft(
                &route.node,
                &format!("table inet nat {{ chain out {{ {chain}; }}; }}"),
            )?;
        }
        Ok(route)
    }

    /// Joins `host` to the node. The node has the subnet's first address, and the host its second.
    pub(super) fn link(&self, host: &Netns, device: &str, port: &str, subnet: u8) -> Result<()> {
        // Were the two indexes equal, the kernel would take up to a second to notice the carrier.
        let node = self.node.path();
        host.ip(&format!(
            "link add {device} index 1{subnet} type veth peer name {port} index 2{subnet} netns {}",
            node.display()
        ))?;
        for (netns, device, number) in [(&self.node, port, 1), (host, device, 2)] {
            let address = self.address(subnet, number);
            let prefix = if self.variant.ipv6 { 64 } else { 26 };
            netns.ip(&format!(
                "link set {device} gso_max_segs 1 up
                 address add {address}/{prefix} dev {device}"
            ))?;
        }
        Ok(())
    }

    /// The client is number 2 of subnet 1, and the server of subnet 2. There are four subnets.
    pub(super) fn address(&self, subnet: u8, number: u8) -> IpAddr {
        if self.variant.ipv6 {
            return Ipv6Addr::new(
                0xfd78,
                self.network,
                subnet.into(),
                0,
                0,
                0,
                0,
                number.into(),
            )
            .into();
        }
        let [high, low] = self.network.to_be_bytes();
        Ipv4Addr::new(10, 128 + high, low, subnet * 64 + number).into()
    }

    /// Where the server listens.
    pub fn server_address(&self) -> SocketAddr {
        SocketAddr::new(self.address(2, 2), Self::PORT)
    }

    /// nftables' word for this route's version of IP.
    pub(super) fn ip(&self) -> &'static str {
        if self.variant.ipv6 { "ip6" } else { "ip" }
    }

    /// Adds a rule to `host` that counts what `matches` picks and then does `action`. The healthy
    /// twin's rule only counts.
    pub(super) fn rule(&self, host: &Netns, hook: &str, matches: &str, action: &str) -> Result<()> {
        let action = if self.variant.is_faulty { action } else { "" };
        let chain = format!("type filter hook {hook} priority 0; {matches} counter {action}");
        nft(
            host,
            &format!("table inet fault {{ chain {hook} {{ {chain}; }}; }}"),
        )
    }

    /// Starts to watch `host`, with JSON output.
    pub fn watch(host: &Netns) -> Result<Watch> {
        let path = host.path().display().to_string();
        Watch::start(&["--netns", &path, "--format=json"])
    }
}

/// An action that makes a drop look like another machine's: with other ports, the packet is no longer
/// a watched connection's.
pub(super) const FAR_DROP: &str = "tcp sport set 9 tcp dport set 9 drop";
/// Picks one in fifty of the segments that the client sends, by chance.
pub(super) const SOME_DATA: &str = "tcp dport 7000 meta length > 200 numgen random mod 50 == 0";

fn nft(host: &Netns, rules: &str) -> Result<()> {
    host.run("nft", &["-f", "/dev/stdin"], rules).map(drop)
}

/// The packets that the rules of `host` have counted.
pub(super) fn counted(host: &Netns) -> Result<u64> {
    let listing: Value = host.run("nft", &["-j", "list", "ruleset"], "")?.parse()?;
    let objects = listing["nftables"].as_array().into_iter().flatten();
    let parts = objects.filter_map(|object| object["rule"]["expr"].as_array());
    let counts = parts
        .flatten()
        .map(|part| part["counter"]["packets"].as_u64());
    Ok(counts.flatten().sum())
}

/// The packets that the root qdisc of a device has dropped.
pub(super) fn qdisc_drops(host: &Netns, device: &str) -> Result<u64> {
    let arguments = ["-j", "-s", "qdisc", "show", "dev", device, "root"];
    let listing: Value = host.run("tc", &arguments, "")?.parse()?;
    Ok(listing[0]["drops"].as_u64().unwrap_or(0))
}
