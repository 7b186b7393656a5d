//! What really happened in a scene: the drop point's counts, checked against those of both ends.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::Result;
use least_tests::wire::{Class, Fate, Log};
use serde::{Deserialize, Serialize};

use super::kernel::{self, Counters};
use super::network::{MTU, Network};
use super::rules::{self, Counted, Counts};
use super::scene::{End, SERVER_PORT, Scene, UPSTREAM_PORT};

/// Names one direction of a connection. Connections that reuse a port count as one.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ports {
    pub(super) from: u16,
    pub(super) to: u16,
}

impl Ports {
    pub(super) fn sender(self) -> End {
        if self.to == SERVER_PORT || self.from == UPSTREAM_PORT {
            End::Client
        } else {
            End::Server
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} > {}", self.from, self.to)
    }
}

/// One direction of a connection, in which data was sent.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(super) struct Flow {
    #[serde(flatten)]
    pub(super) ports: Ports,
    /// The payload that left the sender's namespace, retransmissions included.
    pub(super) bytes: u64,
    /// The data segments that were dropped: the true loss.
    pub(super) dropped: u64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Truth {
    /// Why these counts cannot be held against least-bpf, if they cannot.
    pub(super) not_scored: Option<String>,
    /// The pure ACKs that were dropped, by the end that sent them.
    pub(super) acks_dropped: BTreeMap<End, u64>,
    /// The kernel's counters, by namespace.
    pub(super) kernel: BTreeMap<End, Counters>,
    pub(super) flows: Vec<Flow>,
}

impl Truth {
    /// `log` is the link's, where the scene has one.
    pub(super) fn gather(scene: &Scene, network: &Network, log: Option<&Log>) -> Result<Self> {
        let mut counted = rules::read(scene, network)?;
        let duplicated = log.map(|log| add_log(&mut counted, log));
        let mut truth = Self::default();
        for (end, host) in network.hosts() {
            truth.kernel.insert(end, Counters::read(host)?);
        }
        for (ports, count) in &counted.acks_dropped {
            *truth.acks_dropped.entry(ports.sender()).or_default() += count.packets;
        }
        for (&ports, left) in &counted.left {
            truth.flows.push(Flow {
                ports,
                bytes: left.payload,
                dropped: counted.dropped.get(&ports).map_or(0, |it| it.packets),
            });
        }
        truth.not_scored = disagreement(&counted, &duplicated.unwrap_or_default())
            .or_else(|| truth.data_dropped_by_a_host());
        let drops = kernel::drops_before_smoltcp(network.host(End::Server))?;
        if drops > 0 {
            truth.not_scored = Some(format!("smoltcp's device dropped {drops} packets"));
        }
        Ok(truth)
    }

    /// The data segments of `sender` that were dropped.
    pub(super) fn dropped_from(&self, sender: End) -> u64 {
        let flows = self.flows.iter().filter(|it| it.ports.sender() == sender);
        flows.map(|flow| flow.dropped).sum()
    }

    pub(super) fn dropped(&self) -> u64 {
        self.flows.iter().map(|flow| flow.dropped).sum()
    }

    /// The sum of some counters in one namespace.
    pub(super) fn counted(&self, host: End, names: &[&str]) -> u64 {
        self.kernel.get(&host).map_or(0, |it| it.sum(names))
    }

    /// To its sender, a segment that the receiver's TCP discards is lost. The kernel does not count
    /// those by connection, so they cannot be put in the truth.
    fn data_dropped_by_a_host(&self) -> Option<String> {
        for host in End::BOTH {
            for name in kernel::DATA_DROPS {
                let count = self.counted(host, &[name]);
                if count > 0 {
                    let host = host.name();
                    return Some(format!("the {host} dropped packets: {name} is {count}"));
                }
            }
        }
        None
    }
}

/// Adds what the link dropped to `counted`, and returns what it delivered a second time.
fn add_log(counted: &mut Counted, log: &Log) -> Counts {
    let mut duplicated = Counts::new();
    for entry in &log.entries {
        let counts = match (entry.packet.class, entry.fate) {
            (Class::Data { .. }, Fate::Dropped(_)) => &mut counted.dropped,
            (Class::Data { .. }, Fate::Delivered { again: Some(_), .. }) => &mut duplicated,
            (_, Fate::Dropped(_)) => &mut counted.acks_dropped,
            _ => continue,
        };
        let header = &entry.packet.header;
        let ports = Ports {
            from: header.source.port(),
            to: header.destination.port(),
        };
        let count = counts.entry(ports).or_default();
        count.packets += 1;
        count.payload += u64::from(header.len);
    }
    duplicated
}

/// Every byte of payload that left one end must have reached the other, or have been counted at
/// the drop point. If not, a queue on the way overflowed, or a counter missed a packet.
fn disagreement(counted: &Counted, duplicated: &Counts) -> Option<String> {
    if counted.left.is_empty() {
        return Some("no data was counted".to_owned());
    }
    let all = [&counted.left, &counted.arrived, &counted.dropped];
    let flows: BTreeSet<_> = all.into_iter().flat_map(Counts::keys).collect();
    flows.into_iter().find_map(|ports| {
        let of = |counts: &Counts| counts.get(ports).copied().unwrap_or_default();
        let sent = of(&counted.left).payload + of(duplicated).payload;
        let arrived = of(&counted.arrived).payload;
        let dropped = of(&counted.dropped);
        if sent != arrived + dropped.payload {
            let dropped = dropped.payload;
            Some(format!(
                "of {sent} bytes on {ports}, {arrived} arrived and {dropped} were dropped on purpose"
            ))
        } else if dropped.payload > dropped.packets * u64::from(MTU) {
            Some(format!("a batch of segments on {ports} was dropped whole"))
        } else {
            None
        }
    })
}

#[cfg(test)]
mod tests {
    use super::super::rules::Count;
    use super::*;

    fn counts(packets: u64, payload: u64) -> Counts {
        let ports = Ports {
            from: 10_000,
            to: SERVER_PORT,
        };
        Counts::from([(ports, Count { packets, payload })])
    }

    fn check(arrived: Counts, dropped: Counts) -> Option<String> {
        let counted = Counted {
            left: counts(1, 10_000),
            arrived,
            dropped,
            ..Counted::default()
        };
        disagreement(&counted, &Counts::new())
    }

    #[test]
    fn batches_may_be_cut_and_merged_on_the_way() {
        assert_eq!(check(counts(3, 9000), counts(1, 1000)), None);
    }

    #[test]
    fn a_drop_elsewhere_keeps_a_scene_from_being_scored() {
        assert!(check(counts(8, 8000), counts(1, 1000)).is_some());
    }

    #[test]
    fn so_does_a_batch_at_the_drop_point() {
        assert!(check(counts(5, 5000), counts(1, 5000)).is_some());
    }
}
