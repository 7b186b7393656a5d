//! The findings on the two ends: handshakes, listen queues, closed windows and resets.

use super::phrases::{connections, held_up, local, peer, when};
use crate::event::Outcome;
use crate::output::text::{counted, seconds};
use crate::report::{Direction, Facts, Finding};

fn is_here(finding: &Finding) -> bool {
    finding.direction == Some(Direction::In)
}

pub(super) fn listen_overflow(finding: &Finding) -> String {
    if is_here(finding) {
        return format!(
            "The listen queue of {} overflowed {}{}: have it accept faster, or raise its backlog (ss -lt).",
            local(finding),
            counted(finding.packets, "time"),
            when(finding),
        );
    }
    format!(
        "On {} the first data to {} was resent while the peer repeated its SYN-ACK{}: look at its listen \
         queue (ss -lt) before the path.",
        connections(finding),
        peer(finding),
        when(finding),
    )
}

/// `all` are the report's findings, which may show where the handshake's packets went.
pub(super) fn connect_failed(finding: &Finding, all: &[Finding]) -> String {
    let may_be_its = |other: &&Finding| other.remote.is_none() || other.remote == finding.remote;
    let mut drops = all.iter().filter(may_be_its).filter_map(Finding::drops);
    let is_dropped_here = drops.any(|drops| drops.handshakes > 0);
    let outcome = match finding.facts {
        Facts::Attempts(outcome) => outcome,
        _ => Outcome::TimedOut,
    };
    let what = match outcome {
        Outcome::Refused => "met a refusal",
        Outcome::Unreachable => "found no route",
        Outcome::NoLocalPort => "found no free local port",
        Outcome::Established => "had to be retried",
        _ => "got no answer",
    };
    let advice = match outcome {
        Outcome::NoLocalPort => "reuse connections, or widen net.ipv4.ip_local_port_range",
        _ if is_dropped_here => "see what this machine dropped",
        Outcome::Refused => "nothing listens there, or a firewall rejects it",
        Outcome::Unreachable => "look at the routes and at ICMP",
        Outcome::Established => {
            "SYNs or their answers are lost, or the peer's listen queue is full"
        }
        _ => "look for a host that is down, a firewall that drops SYNs, or a full listen queue",
    };
    let cost = finding.delays.map_or_else(String::new, |delays| {
        format!(" That held a connect up {}.", held_up(delays))
    });
    format!(
        "{} to connect to {} {what}{}: {advice}.{cost}",
        counted(finding.connections, "attempt"),
        peer(finding),
        when(finding),
    )
}

pub(super) fn zero_window(finding: &Finding) -> String {
    match finding.facts {
        Facts::Waited(time) => format!(
            "Data waited {} behind a zero window on {} to {}{}: the peer's application is not reading.",
            seconds(time),
            connections(finding),
            peer(finding),
            when(finding),
        ),
        _ => format!(
            "This host's window was closed on {} with {}{}: its application is not reading.",
            connections(finding),
            peer(finding),
            when(finding),
        ),
    }
}

pub(super) fn resets(finding: &Finding) -> String {
    if is_here(finding) {
        return format!(
            "The listener at {} closed with {} still in its queue, and reset them{}: have it accept \
             them first, or hand the socket to its successor.",
            local(finding),
            connections(finding),
            when(finding),
        );
    }
    format!(
        "{} to {} ended by the peer's reset{}: look at its logs, and for restarts or a proxy's timeouts.",
        connections(finding),
        peer(finding),
        when(finding),
    )
}
