//! The nftables rules that count each flow's packets at both ends, and that drop some between.
//!
//! The kernel tells least-bpf of every packet that it frees, in whatever namespace. A real path's
//! drops are not seen so. A packet to be dropped therefore first gets port 9 at both ends, after
//! which it belongs to no watched connection. On a bare veth pair and on loopback, where nothing
//! lies between the hosts, it gets those ports as it leaves and is dropped as it arrives.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use least_tests::lab::Netns;
use serde_json::Value;

use super::fault;
use super::network::{self, Network};
use super::scene::{End, Fault, Loss, SERVER_PORT, Scene, Topology, UPSTREAM_PORT};
use super::truth::Ports;

/// The ports, and the byte that holds the length of the TCP header. With that length, a count of
/// bytes gives the payload, which neither TSO nor GRO changes.
const KEY: &str = "tcp sport . tcp dport . @th,96,8";
const DISGUISE: &str = "tcp sport set 9 tcp dport set 9";
const SETS: [&str; 4] = ["left", "arrived", "dropped", "acks_dropped"];

/// What a set counted of one flow. A GSO or GRO batch is one packet.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Count {
    pub(super) packets: u64,
    pub(super) payload: u64,
}

pub(super) type Counts = BTreeMap<Ports, Count>;

/// The counts of all namespaces. The first three are of packets with payload.
#[derive(Default)]
pub(super) struct Counted {
    pub(super) left: Counts,
    pub(super) arrived: Counts,
    pub(super) dropped: Counts,
    pub(super) acks_dropped: Counts,
}

pub(super) fn install(scene: &Scene, network: &Network) -> Result<()> {
    let drops_at_hosts = matches!(scene.topology, Topology::Veth | Topology::Loopback);
    for (_, host) in network.hosts() {
        let mut chains = counting_chains(scene);
        if drops_at_hosts {
            let device = network::device(scene);
            let hook = format!("postrouting priority 10; oifname != {device} accept");
            chains += &dropping_chains(scene, &hook, "accept");
        }
        load(host, "inet", &chains)?;
    }
    if let Some(middle) = &network.middle {
        let family = match scene.topology {
            Topology::Bridge => "bridge",
            _ => "inet",
        };
        let chains = dropping_chains(scene, "forward priority 0", "drop");
        load(middle, family, &chains)?;
    }
    Ok(())
}

fn load(netns: &Netns, family: &str, chains: &str) -> Result<()> {
    let set =
        |name| format!("set {name} {{ typeof {KEY}; flags dynamic; size 65535; counter; }}\n");
    let sets = SETS.map(set).concat();
    let table = format!("table {family} soak {{\n{sets}{chains}}}");
    netns.run("nft", &["-f", "-"], &table).map(drop)
}

fn counting_chains(scene: &Scene) -> String {
    let device = network::device(scene);
    let if_data_left = if_data(scene, "count_left");
    let if_data_arrived = if_data(scene, "count_arrived");
    format!(
        "chain count_left {{ update @left {{ {KEY} }}; }}
         chain count_arrived {{ update @arrived {{ {KEY} }}; }}
         chain leaving {{
             type filter hook postrouting priority 0
             oifname != {device} accept
             {if_data_left}
         }}
         chain arriving {{
             type filter hook prerouting priority 0
             iifname != {device} accept
             tcp dport 9 drop
             {if_data_arrived}
         }}\n"
    )
}

fn dropping_chains(scene: &Scene, hook: &str, verdict: &str) -> String {
    let Fault::Loss(loss) = &scene.fault else {
        return String::new();
    };
    let mut chains = String::new();
    let mut dispatch = String::new();
    for &sender in &loss.senders {
        chains += &chains_of_sender(scene, loss, sender, verdict);
        let name = sender.name();
        let [to_server, to_upstream] = match sender {
            End::Client => ["dport", "sport"],
            End::Server => ["sport", "dport"],
        };
        dispatch += &format!(
            "tcp {to_server} {SERVER_PORT} goto from_{name}
             tcp {to_upstream} {UPSTREAM_PORT} goto from_{name}\n"
        );
    }
    format!("{chains}chain drop_point {{ type filter hook {hook}\n{dispatch}}}\n")
}

/// One rule both counts and drops, so a packet that cannot be counted is not dropped either.
fn chains_of_sender(scene: &Scene, loss: &Loss, sender: End, verdict: &str) -> String {
    let name = sender.name();
    let seed = scene.seed ^ sender as u64;
    let drop_into = |set, seed| {
        let chance = fault::nft_match(loss, seed);
        format!("{chance} update @{set} {{ {KEY} }} {DISGUISE} {verdict}")
    };
    let drop_data = drop_into("dropped", seed);
    let mut rules = if_data(scene, &format!("data_from_{name}"));
    if loss.drops_acks {
        rules += "tcp flags & (syn | fin | rst) == 0 ";
        rules += &drop_into("acks_dropped", !seed);
    }
    format!(
        "chain data_from_{name} {{ {drop_data}; }}
         chain from_{name} {{\n{rules}\n}}\n"
    )
}

/// Rules that go to `chain` if the packet has payload. nftables has no arithmetic, so there is one
/// for each length of the TCP header, after one that settles most packets at once.
fn if_data(scene: &Scene, chain: &str) -> String {
    let headers = |words: u64| ip_header(scene) + 4 * words;
    let mut rules = format!(
        "meta l4proto tcp meta length > {} goto {chain}\n",
        headers(15)
    );
    for words in 5..15 {
        let length = headers(words);
        rules += &format!("tcp doff {words} meta length > {length} goto {chain}\n");
    }
    rules
}

fn ip_header(scene: &Scene) -> u64 {
    if scene.ipv6 { 40 } else { 20 }
}

pub(super) fn read(scene: &Scene, network: &Network) -> Result<Counted> {
    let mut counted = Counted::default();
    let hosts = network.hosts().map(|(_, host)| host);
    for netns in hosts.chain(&network.middle) {
        let listing: Value = netns.run("nft", &["-j", "list", "ruleset"], "")?.parse()?;
        let objects = listing["nftables"].as_array().into_iter().flatten();
        for set in objects.map(|object| &object["set"]) {
            let counts = match set["name"].as_str() {
                Some("left") => &mut counted.left,
                Some("arrived") => &mut counted.arrived,
                Some("dropped") => &mut counted.dropped,
                Some("acks_dropped") => &mut counted.acks_dropped,
                _ => continue,
            };
            for element in set["elem"].as_array().into_iter().flatten() {
                add_element(counts, &element["elem"], ip_header(scene))
                    .with_context(|| format!("cannot read nft's element {element}"))?;
            }
        }
    }
    Ok(counted)
}

fn add_element(counts: &mut Counts, element: &Value, ip_header: u64) -> Option<()> {
    let key = &element["val"]["concat"];
    let ports = Ports {
        from: key[0].as_u64()?.try_into().ok()?,
        to: key[1].as_u64()?.try_into().ok()?,
    };
    let headers = ip_header + 4 * (key[2].as_u64()? >> 4);
    let packets = element["counter"]["packets"].as_u64()?;
    let bytes = element["counter"]["bytes"].as_u64()?;
    let count = counts.entry(ports).or_default();
    count.packets += packets;
    count.payload += bytes.checked_sub(packets * headers)?;
    Some(())
}
