//! Short answers over a bare veth pair, with nftables on the far side as the lossy link.
//!
//! Here a round trip takes microseconds, and an ACK can arrive before the send that drew it has
//! returned. Each packet is one segment, so the rule's counters are the ground truth.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Config, Netns};
use crate::peer::{Peer, Request, Stats, Step};
use crate::wire::Truth;

const REQUEST: u64 = 100;
const RESPONSE: u64 = 20_000;
const SERVER: Ipv4Addr = Ipv4Addr::new(10, 79, 0, 1);

/// A server, and a client that drops some of the data that reaches it.
pub struct Veth {
    /// The process to watch.
    pub server: Peer,
    client: Peer,
    /// The server's side.
    pub near: Netns,
    far: Netns,
}

impl Veth {
    /// The name of the device, on both sides.
    pub const DEVICE: &str = super::DEVICE;

    /// `drops` is the nftables expression that picks the segments to drop.
    pub fn new(config: &Config, drops: &str) -> Result<Self> {
        let (near, far, device) = (Netns::new()?, Netns::new()?, Self::DEVICE);
        near.ip(&format!(
            "link add {device} gso_max_segs 1 type veth peer name {device} netns {}",
            far.path().display()
        ))?;
        for (netns, host) in [(&near, 1), (&far, 2)] {
            netns.sysctl(&config.sysctls())?;
            netns.ip(&format!(
                "link set {device} up
                 address add 10.79.0.{host}/24 dev {device} noprefixroute
                 route add 10.79.0.0/24 dev {device} {}",
                config.route_options()
            ))?;
        }
        far.sysctl(config.receiver.sysctls())?;
        // No packet without data is this long, and no segment of an answer is shorter.
        let rules = format!(
            "table ip link {{
                 chain input {{
                     type filter hook input priority 0
                     ip length > 100 counter {drops} counter drop
                 }}
             }}"
        );
        far.run("nft", &["-f", "-"], &rules)?;
        Ok(Self {
            server: Peer::spawn(&near)?,
            client: Peer::spawn(&far)?,
            near,
            far,
        })
    }

    /// Has the server answer on so many connections, one after the other. Gives what the rule saw
    /// and the sum of the server's sockets' counters.
    pub fn answer(&mut self, connections: usize) -> Result<(Truth, Stats)> {
        let (request, response) = (REQUEST, RESPONSE);
        let answer = [Step::Answer { request, response }, Step::Settle];
        let address = self.server.serve(SERVER.into(), &answer)?;
        let ask = vec![Step::Ask {
            count: 1,
            request,
            response,
        }];
        for _ in 0..connections {
            (self.client).ask::<[Stats; 1]>(&Request::Transfers(address, 1, ask.clone()))?;
        }
        let sum = |sum: Stats, more: Stats| Stats {
            data_segs_out: sum.data_segs_out + more.data_segs_out,
            total_retrans: sum.total_retrans + more.total_retrans,
            dsack_dups: sum.dsack_dups + more.dsack_dups,
            ..sum
        };
        let stats = self.server.served(connections)?.into_iter().reduce(sum);
        let stats = stats.context("no connection was made")?;
        let [segments, dropped] = self.counters().context("nft lists no counters")?;
        let truth = Truth {
            segments,
            dropped,
            // The rule cannot tell a retransmission.
            retransmitted: stats.total_retrans,
            ..Truth::default()
        };
        Ok((truth, stats))
    }

    fn counters(&self) -> Option<[u64; 2]> {
        let listing = self.far.run("nft", &["-j", "list", "ruleset"], "").ok()?;
        let listing: Value = listing.parse().ok()?;
        let rule = &listing["nftables"].as_array()?.last()?["rule"];
        let counters = rule["expr"].as_array()?.iter();
        let packets = counters.filter_map(|part| part["counter"]["packets"].as_u64());
        packets.collect::<Vec<_>>().try_into().ok()
    }
}
