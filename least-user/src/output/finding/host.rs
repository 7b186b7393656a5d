//! What happened at the two ends: drops, handshakes, closed windows and resets.

use std::cmp::Reverse;

use super::phrases::{process, since, whose};
use crate::event::{EndedBy, Outcome};
use crate::output::text::{counted, grouped, harmless, seconds};
use crate::report::{HostDrops, InboundFigures, Place, Summary};

/// A sentence for each kind of trouble that there was.
pub(super) fn troubles(summary: &Summary) -> [Option<String>; 7] {
    [
        listeners(summary),
        not_accepting(summary),
        handshakes(summary),
        ack_drops(summary),
        zero_window(summary),
        reader(summary),
        ends(summary),
    ]
}

/// Where to look for the kernel's drop reasons that begin with these words.
const ADVICE: [(&[&str], &str); 5] = [
    (
        &["NETFILTER"],
        "its firewall (nft list ruleset) and its conntrack table",
    ),
    (
        &["TC_", "XDP", "SOCKET_FILTER", "BPF_"],
        "its TC, XDP and cgroup programs (bpftool net)",
    ),
    (
        &["QDISC", "FQ_", "CAKE_", "FULL_RING"],
        "its queues (tc -s qdisc)",
    ),
    (
        &[
            "SOCKET_",
            "PROTO_MEM",
            "NOMEM",
            "TCP_OFO",
            "TCP_ZERO",
            "TCP_OVER",
        ],
        "its socket buffers (ss -tm) and the reader",
    ),
    (
        &["CPU_BACKLOG"],
        "its softirq load and net.core.netdev_max_backlog",
    ),
];

/// The commonest reason for `drops`, and where to look for it.
fn reason(drops: &HostDrops) -> Option<(String, &'static str)> {
    let (reason, _) = drops.iter().min_by_key(|&(_, count)| Reverse(count))?;
    let fits = |starts: &[&str]| starts.iter().any(|start| reason.starts_with(start));
    let advice = ADVICE.iter().find(|(starts, _)| fits(starts));
    let advice = advice.map_or("its counters (nstat)", |(_, advice)| advice);
    Some((harmless(reason, 40), advice))
}

pub(super) fn inbound_drops(figures: &InboundFigures, worst: Option<&Place>) -> Option<String> {
    let (reason, advice) = reason(figures.host_drops.as_ref()?)?;
    Some(format!(
        "This host, not the path, dropped {} that had arrived ({reason}){}{}: look at {advice}.",
        counted(figures.dropped_here(), "segment"),
        worst.map_or_else(String::new, |worst| whose(&worst.open, ", most from")),
        since(",", figures.since),
    ))
}

fn ack_drops(summary: &Summary) -> Option<String> {
    let drops = &summary.figures.acks_dropped_here;
    let (reason, advice) = reason(drops)?;
    Some(format!(
        "This host dropped {} that had arrived ({reason}): look at {advice}.",
        counted(drops.total(), "ACK")
    ))
}

fn listeners(summary: &Summary) -> Option<String> {
    let open = &summary.listeners.first()?.open;
    Some(format!(
        "This host's listen queue overflowed {}, most at {}{}: have it accept faster, or raise its backlog (ss -lt).",
        counted(summary.handshakes.listen_overflows, "time"),
        open.local,
        process(open),
    ))
}

fn not_accepting(summary: &Summary) -> Option<String> {
    Some(format!(
        "The first data {} was resent while the peer repeated its SYN-ACK: look at its listen queue (ss -lt) before the path.",
        whose(&summary.places.not_accepting.as_ref()?.open, "to")
    ))
}

fn handshakes(summary: &Summary) -> Option<String> {
    let all = &summary.handshakes;
    let example = all.example.as_ref()?;
    let is_server = example.open.is_server == Some(true);
    let count = all.outcomes[example.outcome as usize];
    let (what, advice) = match example.outcome {
        Outcome::Refused => (
            if count == 1 {
                "was refused"
            } else {
                "were refused"
            },
            "nothing listens there, or a firewall rejects it",
        ),
        Outcome::Unreachable => ("found no route", "look at the routes and at ICMP"),
        Outcome::Established if is_server => (
            "had to be retried",
            "SYN-ACKs or their ACKs are lost, or the listen queue is full",
        ),
        Outcome::Established => (
            "had to be retried",
            "SYNs or their answers are lost, or the peer's listen queue is full",
        ),
        _ => (
            "got no answer",
            "look for a firewall that drops SYNs, a host that is down, or a full listen queue",
        ),
    };
    let delay = example
        .delay
        .filter(|_| example.syn_retransmits > 0)
        .map(|delay| format!(" after {}", seconds(delay)));
    let rest = all.outcomes.iter().sum::<u64>() - count;
    Some(format!(
        "{} {what}{}, {} {}{}: {advice}.{}",
        counted(count, "handshake"),
        since("", all.since),
        if count == 1 {
            "on the way"
        } else {
            "the first on the way"
        },
        whose(&example.open, if is_server { "from" } else { "to" }),
        delay.unwrap_or_default(),
        if rest > 0 {
            format!(" {} more failed or were retried.", grouped(rest))
        } else {
            String::new()
        },
    ))
}

/// A zero window is told of from this long on. A healthy reader's closes for moments too.
const NOTABLE_MS: u64 = 200;

fn zero_window(summary: &Summary) -> Option<String> {
    let worst = summary
        .places
        .zero_window
        .as_ref()
        .filter(|&&Place { amount: millis, .. }| millis >= NOTABLE_MS)?;
    Some(format!(
        "Data waited {} behind a zero window, longest {}: the peer's application is not reading, which is no fault of the network.",
        seconds(summary.figures.zero_window),
        whose(&worst.open, "to"),
    ))
}

fn reader(summary: &Summary) -> Option<String> {
    Some(format!(
        "This host's window was closed on {}, such as one {}: its application is not reading.",
        counted(summary.stalled_readers, "connection"),
        whose(&summary.places.stalled_reader.as_ref()?.open, "from"),
    ))
}

fn ends(summary: &Summary) -> Option<String> {
    let worst = summary.places.broken.as_ref()?;
    let ways = [
        (EndedBy::Timeout, "timed out"),
        (EndedBy::PeerReset, "ended by the peer's reset"),
    ];
    let ways = ways
        .map(|(end, words)| (summary.ends[end as usize], words))
        .into_iter()
        .filter(|&(count, _)| count > 0);
    let parts: Vec<_> = ways
        .map(|(count, words)| format!("{} {words}", counted(count, "connection")))
        .collect();
    Some(format!(
        "{}, such as one {}: look at the peer's logs and at firewalls between.",
        parts.join(" and "),
        whose(&worst.open, "with")
    ))
}
