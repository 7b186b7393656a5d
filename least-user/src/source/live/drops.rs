//! Which of the kernel's reasons for freeing a packet are a loss to TCP, and the event for a drop.
//!
//! Old data, a closed socket and a consumed packet have reasons too. Only the losses are listed,
//! so that a new harmless reason can raise no false alarm.

use std::sync::Arc;

use least_ebpf::config::drop_trait;
use least_ebpf::record::{self, drop_flag};

use super::decode;
use crate::event::{DropSite, Dropped, HostDrop, Kind, OtherDrop, Packet};

/// The beginnings of the names of the reasons that are losses, without `SKB_DROP_REASON_`.
#[rustfmt::skip]
const LOSSES: [&str; 33] = [
    // Filters and policies.
    "NETFILTER_DROP", "SOCKET_FILTER", "TC_", "XDP", "BPF_CGROUP_EGRESS", "XFRM_POLICY", "SECURITY_HOOK",
    "IP_RPFILTER", "TCP_MINTTL", "TCP_MD5", "TCP_AO",
    // Queues and memory.
    "QDISC_", "FQ_", "CAKE_", "CPU_BACKLOG", "FULL_RING", "SOCKET_BACKLOG", "SOCKET_RCVBUFF", "PROTO_MEM", "NOMEM",
    "PFMEMALLOC", "TCP_OFO_QUEUE_PRUNE", "TCP_ZEROWINDOW", "TCP_OVERWINDOW",
    // Damage.
    "TCP_CSUM", "IP_CSUM", "SKB_CSUM",
    // No way on.
    "NEIGH_", "IP_OUTNOROUTES", "IP_INNOROUTES", "DEV_READY", "NO_TX_TARGET", "PKT_TOO_BIG",
];

const NO_REASON: &str = "NOT_SPECIFIED";

/// The [`drop_trait`]s of a reason; none if it is harmless.
pub(super) fn traits(reason: &str) -> u8 {
    match reason {
        NO_REASON => drop_trait::IF_BY_CALLER,
        "TCP_RFC7323_PAWS" => drop_trait::IF_ANCIENT,
        "CPU_BACKLOG" | "XDP" => drop_trait::ON_ARRIVAL,
        "TCP_OFO_QUEUE_PRUNE" => drop_trait::QUEUED_IN_SOCKET,
        _ if LOSSES.iter().any(|start| reason.starts_with(start)) => drop_trait::LOSS,
        _ => 0,
    }
}

/// The event for a record whose reason has this name, unless nothing names the drop.
pub(super) fn event(
    record: &record::Dropped,
    reason: Option<&Arc<str>>,
    has_tcx: bool,
) -> Option<Kind> {
    let has = |flag| record.flags & flag != 0;
    // A drop without a reason gets the one that the kernel gives for its like.
    let reason = if has(drop_flag::BY_QDISC) {
        "QDISC_DROP".into()
    } else if has(drop_flag::BY_NEIGHBOUR) {
        "NEIGH_FAILED".into()
    } else {
        reason?.clone()
    };
    let name = record.device.split(|&byte| byte == 0).next();
    let name = name.filter(|name| !name.is_empty());
    let site = DropSite {
        netns: (record.netns != 0).then_some(record.netns.into()),
        device: name.map(|name| String::from_utf8_lossy(name).into()),
        is_between_watched: has(drop_flag::BOTH_WATCHED),
    };
    let packet = if has(drop_flag::HANDSHAKE) {
        Packet::Handshake
    } else if has(drop_flag::DATA) {
        Packet::Data
    } else {
        Packet::Ack
    };
    let is_inbound = has(drop_flag::INBOUND);
    let what = match (packet, is_inbound) {
        _ if !has(drop_flag::OWN_NAMESPACE) => None,
        (Packet::Data, false) => Some(Dropped::Outbound),
        (Packet::Data, true) if is_before_ingress(&reason, has_tcx) => Some(Dropped::InboundUnseen),
        (Packet::Data, true) => Some(Dropped::Inbound),
        (Packet::Ack, true) => Some(Dropped::Ack),
        _ => None,
    };
    if let Some(what) = what {
        let mut drop = HostDrop::new(reason, what, record.segments.into());
        drop.site = site;
        return Some(Kind::HostDrop(drop));
    }
    let tuple = &record.tuple;
    Some(Kind::OtherDrop(Box::new(OtherDrop {
        reason,
        packet,
        is_inbound,
        packets: record.segments.into(),
        local: decode::address(tuple.local, tuple.local_port),
        remote: decode::address(tuple.remote, tuple.remote_port),
        site,
    })))
}

/// Whether such a drop comes before the ingress program has seen the packet. Without TCX that program
/// is a packet socket's, which runs after TC and is not shown packets from emergency memory.
fn is_before_ingress(reason: &str, has_tcx: bool) -> bool {
    let is_hidden_from_taps = reason.starts_with("TC_") || reason == "PFMEMALLOC";
    traits(reason) == drop_trait::ON_ARRIVAL || is_hidden_from_taps && !has_tcx
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duplicate_is_no_drop() {
        for reason in [
            "TCP_OLD_DATA",
            "TCP_OFOMERGE",
            "TCP_OFO_DROP",
            "TCP_RFC7323_PAWS_ACK",
        ] {
            assert_eq!(traits(reason), 0, "{reason}");
        }
        assert_eq!(traits("QDISC_CONGESTED"), drop_trait::LOSS);
    }

    #[test]
    fn tc_sees_packets_from_emergency_memory_and_a_packet_socket_does_not() {
        assert!(!is_before_ingress("PFMEMALLOC", true));
        assert!(is_before_ingress("PFMEMALLOC", false));
        assert!(is_before_ingress("CPU_BACKLOG", true));
    }
}
