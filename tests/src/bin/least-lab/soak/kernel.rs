//! What the kernel counts in a namespace.

use std::collections::BTreeMap;
use std::fs;

use anyhow::Result;
use least_tests::lab::Netns;
use serde::{Deserialize, Serialize};

pub(super) const LISTEN_OVERFLOWS: [&str; 2] = ["TcpExtListenOverflows", "TcpExtTCPReqQFullDrop"];

/// The counters of segments that reached TCP and that it had no room for.
pub(super) const DATA_DROPS: [&str; 9] = [
    "TcpExtListenOverflows",
    "TcpExtTCPReqQFullDrop",
    "TcpExtTCPBacklogDrop",
    "TcpExtTCPRcvQDrop",
    "TcpExtTCPOFODrop",
    "TcpExtTCPZeroWindowDrop",
    "TcpExtOfoPruned",
    "TcpExtRcvPruned",
    "TcpExtPFMemallocDrop",
];

/// The counters that are not 0, named as `nstat` names them.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Counters(pub(super) BTreeMap<String, u64>);

impl Counters {
    pub(super) fn read(netns: &Netns) -> Result<Self> {
        let text = read_files(netns, &["snmp", "netstat"])?;
        let lines: Vec<_> = text.lines().collect();
        let mut counters = BTreeMap::new();
        // A line of names is followed by a line of values, and both begin with the group.
        for pair in lines.chunks_exact(2) {
            let Some((group, names)) = pair[0].split_once(':') else {
                continue;
            };
            let values = pair[1].split_whitespace().skip(1);
            for (name, value) in names.split_whitespace().zip(values) {
                if let Ok(value @ 1..) = value.parse() {
                    counters.insert(format!("{group}{name}"), value);
                }
            }
        }
        Ok(Self(counters))
    }

    pub(super) fn sum(&self, names: &[&str]) -> u64 {
        names.iter().filter_map(|&name| self.0.get(name)).sum()
    }
}

/// Whether any TCP socket is left, other than in TIME_WAIT.
pub(super) fn has_open_sockets(netns: &Netns) -> Result<bool> {
    let text = read_files(netns, &["sockstat", "sockstat6"])?;
    let mut of_tcp = text.lines().filter(|line| line.starts_with("TCP"));
    // Such a line begins "TCP: inuse 3".
    Ok(of_tcp.any(|line| line.split_whitespace().nth(2) != Some("0")))
}

/// The packets that found the queue of smoltcp's TUN device full, if the namespace has one.
pub(super) fn drops_before_smoltcp(netns: &Netns) -> Result<u64> {
    /// A line has the device's name, eight counts of reception, and then those of transmission.
    const TRANSMIT_DROPS: usize = 12;
    let text = read_files(netns, &["dev"])?;
    let mut lines = text.lines().map(str::trim_start);
    let line = lines.find(|line| line.starts_with("smoltcp"));
    let drops = line.and_then(|line| line.split_whitespace().nth(TRANSMIT_DROPS));
    Ok(drops.unwrap_or("0").parse()?)
}

fn read_files(netns: &Netns, names: &[&str]) -> Result<String> {
    let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    netns.enter(|| names.iter().map(|name| Ok(read(name)?)).collect())
}
