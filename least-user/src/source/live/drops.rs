//! Which of the kernel's reasons for freeing a packet are a loss to TCP.
//!
//! Old data, a closed socket and a consumed packet have reasons too. Only the losses are listed,
//! so that a new harmless reason can raise no false alarm.

use crate::event::Dropped;

/// The beginnings of the names of the reasons that are losses, without `SKB_DROP_REASON_`.
#[rustfmt::skip]
const LOSSES: [&str; 32] = [
    // Filters and policies.
    "NETFILTER_DROP", "SOCKET_FILTER", "TC_", "XDP", "BPF_CGROUP_EGRESS", "XFRM_POLICY", "SECURITY_HOOK",
    "IP_RPFILTER", "TCP_MINTTL", "TCP_MD5", "TCP_AO",
    // Queues and memory.
    "QDISC_", "FQ_", "CAKE_", "CPU_BACKLOG", "FULL_RING", "SOCKET_BACKLOG", "SOCKET_RCVBUFF", "PROTO_MEM", "NOMEM",
    "PFMEMALLOC", "TCP_OFO_QUEUE_PRUNE", "TCP_ZEROWINDOW", "TCP_OVERWINDOW",
    // Damage.
    "TCP_CSUM", "IP_CSUM", "SKB_CSUM",
    // No way out.
    "NEIGH_", "IP_OUTNOROUTES", "DEV_READY", "NO_TX_TARGET", "PKT_TOO_BIG",
];

pub(super) fn is_loss(reason: &str) -> bool {
    LOSSES.iter().any(|start| reason.starts_with(start))
}

/// What was dropped, by a record's `kind`. Some drops come before the ingress program has seen the
/// packet: without TCX, that includes TC's own.
pub(super) fn what(kind: u16, reason: &str, has_tcx: bool) -> Dropped {
    let is_early = matches!(reason, "XDP" | "CPU_BACKLOG" | "PFMEMALLOC")
        || reason.starts_with("TC_") && !has_tcx;
    match kind {
        0 => Dropped::Outbound,
        1 if is_early => Dropped::InboundUnseen,
        1 => Dropped::Inbound,
        _ => Dropped::Ack,
    }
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
            "TCP_RFC7323_PAWS",
            "NOT_SPECIFIED",
        ] {
            assert!(!is_loss(reason), "{reason}");
        }
        assert!(is_loss("QDISC_CONGESTED") && is_loss("NETFILTER_DROP"));
    }
}
