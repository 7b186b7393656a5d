//! The findings on packets that this machine's kernel dropped.

use super::phrases::{connections, peer, when};
use crate::event::TOO_BIG;
use crate::output::text::{counted, harmless};
use crate::report::{Cause, Drops, Finding};

/// What to do about the kernel's drop reasons that begin with these words. The first that fits counts.
#[rustfmt::skip]
const ADVICE: &[(&[&str], &str)] = &[
    (&["NETFILTER"], "Look at the firewall there (nft list ruleset), and for a full table or failed inserts in conntrack -S."),
    (&["IP_RPFILTER"], "They came by another interface than the route back takes: mend the routes, or loosen rp_filter."),
    (&["TC_", "XDP"], "Look at the TC and XDP programs there (bpftool net, tc filter)."),
    (&["SOCKET_FILTER", "BPF_"], "Look at the socket's filter and its cgroup's programs (bpftool cgroup tree)."),
    (&["QDISC", "FQ_", "CAKE_"], "A queue or a bandwidth limit is full: look at tc -s qdisc there."),
    (&["FULL_RING"], "The device's ring is full: look at what reads from it, and at its txqueuelen."),
    (&["CPU_BACKLOG"], "A CPU's input queue is full: look at softirq load and net.core.netdev_max_backlog."),
    (&["NEIGH_"], "The next hop does not answer ARP or neighbour discovery: look at ip neigh, and at the link to it."),
    (&["IP_OUTNOROUTES", "IP_INNOROUTES"], "There is no route: look at ip route there."),
    (&["DEV_READY", "NO_TX_TARGET"], "The device is down, or has nowhere to send them: look at ip link there."),
    (&["XFRM_"], "An IPsec policy refused them: look at ip xfrm policy."),
    (&["TCP_MD5", "TCP_AO"], "Their signature is missing or wrong: compare the keys at both ends."),
    (&["TCP_MINTTL"], "Their TTL is below the socket's minimum: look at the number of hops."),
    (&["TCP_RFC7323_PAWS"], "New data bore timestamps that are far too old: look for a middlebox or a load balancer that rewrites them."),
    (&["TCP_ZEROWINDOW", "TCP_OVERWINDOW"], "They lay beyond the receiver's window: look at the sender, and for a middlebox that changes windows."),
    (&["SOCKET_", "TCP_OFO"], "The socket's buffer is full: look at ss -tm, and at the reader."),
    (&["PROTO_MEM", "NOMEM", "PFMEMALLOC"], "Memory is short: look at net.ipv4.tcp_mem and the cgroup's limit."),
    (&["NOT_SPECIFIED"], "It refused to send them, and gave no reason: look at its queues (tc -s qdisc), firewall and routes."),
];

pub(super) fn dropped(finding: &Finding) -> String {
    let drops = finding.drops().cloned().unwrap_or_default();
    let fits = |starts: &[&str]| starts.iter().any(|start| drops.reason.starts_with(start));
    let advice = match (&*drops.reason, finding.cause) {
        (TOO_BIG, Some(Cause::PathMtu)) => {
            "They exceeded the next link's MTU. ICMP said so and TCP adapted: clamp the MSS to spare that."
        }
        (TOO_BIG, _) => {
            "They exceeded the next link's MTU: make sure that ICMP reaches the sender, or clamp the MSS."
        }
        _ => {
            let known = ADVICE.iter().find(|(starts, _)| fits(starts));
            known.map_or("Look at the counters there (nstat).", |(_, advice)| advice)
        }
    };
    format!(
        "This machine dropped {} of {} with {} ({}){}. {advice}",
        packets(&drops),
        connections(finding),
        peer(finding),
        site(&drops),
        when(finding),
    )
}

pub(super) fn corruption(finding: &Finding) -> String {
    let drops = finding.drops().cloned().unwrap_or_default();
    format!(
        "{} of {} with {} arrived with a bad checksum ({}){}. Something on the way damages packets: \
         look at middleboxes, and at checksum offload at both ends.",
        packets(&drops),
        connections(finding),
        peer(finding),
        site(&drops),
        when(finding),
    )
}

fn packets(drops: &Drops) -> String {
    let kinds = [
        (drops.segments, "segment"),
        (drops.handshakes, "handshake packet"),
        (drops.acks, "ACK"),
    ];
    let present = kinds.into_iter().filter(|&(count, _)| count > 0);
    let counts: Vec<_> = present.map(|(count, noun)| counted(count, noun)).collect();
    counts.join(" and ")
}

/// The reason, and where the drops were as far as that is known.
fn site(drops: &Drops) -> String {
    let mut text = harmless(&drops.reason, 40);
    if let Some(device) = &drops.device {
        text += &format!(" at {}", harmless(device, 32));
    }
    if let Some(netns) = drops.netns {
        text += &format!(" in network namespace {netns}");
    }
    text
}
