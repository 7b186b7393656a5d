//! The findings on the path: loss, silence, middleboxes and needless retransmissions.

use super::phrases::{connections, held_up, peer, when};
use crate::event::{Source, Warning};
use crate::output::text::{bit_rate, counted, grouped, percent, rate_and_range};
use crate::report::{Cause, Direction, Facts, Finding, Loss, Prelude};

const BLACK_HOLE: &str = "It looks like an MTU black hole, as only large packets vanish: look for a \
                          tunnel and blocked ICMP, or set net.ipv4.tcp_mtu_probing=1.";
const OUTAGE: &str = "It looks like an outage: look for a host, a link or a route that went down.";

/// A range is wide if it spans over half of the loss, and over half of this many segments.
const WIDE_RANGE: u64 = 10;

pub(super) fn loss(finding: &Finding, source: Source) -> String {
    let loss = match finding.facts {
        Facts::Loss(loss) => loss,
        _ => Loss::default(),
    };
    let is_inbound = finding.direction == Some(Direction::In);
    let sent = loss.sent.filter(|&sent| sent > 0);
    let rate = sent.map(|sent| percent(finding.packets as f64 / sent as f64));
    let mut sentences = vec![format!(
        "The path {} {} lost {}{} on {}{}.",
        if is_inbound { "from" } else { "to" },
        peer(finding),
        counted(finding.packets, "segment"),
        rate_and_range(rate, loss.min, loss.max),
        connections(finding),
        when(finding),
    )];
    if let Some(delays) = finding.delays.filter(|delays| delays.count > 0) {
        sentences.push(format!("That held data up {}.", held_up(delays)));
    }
    if let Some((few, all)) = loss.few {
        sentences.push(format!(
            "The loss strikes only {} of {}: look for one bad member of an ECMP group or a bond.",
            grouped(few),
            counted(all, "connection"),
        ));
    } else if is_inbound {
        sentences.push("Its cause shows only at the sender: run least-bpf there.".into());
    } else {
        sentences.extend(finding.cause.and_then(|cause| advice(cause, loss)));
    }
    if loss.max - loss.min > finding.packets.max(WIDE_RANGE) / 2 {
        sentences.push("For an exact count, record at both ends and run least-bpf compare.".into());
    }
    if !source.sees_drops && !source.is_capture {
        sentences.push("This machine's own drops were not visible, and may be among them.".into());
    }
    sentences.join(" ")
}

fn advice(cause: Cause, loss: Loss) -> Option<String> {
    let text = match cause {
        Cause::Policer => {
            let rate = loss.policed_bps.map(bit_rate);
            let rate = rate.map_or_else(String::new, |it| {
                format!(" that holds a connection to {it}")
            });
            &format!("It looks like a policer{rate}: find the rate limit, or pace below it.")
        }
        Cause::FullQueue => {
            "It looks like a full queue: look at the slowest link and what else fills it."
        }
        Cause::Random => "It looks random: look for a faulty link or radio, and at error counters.",
        Cause::Outage => OUTAGE,
        Cause::MtuBlackHole => BLACK_HOLE,
        Cause::PathMtu => {
            "They exceeded the path's MTU. ICMP said so and TCP adapted, which costs one flight for \
             each new peer: clamp the MSS to spare that."
        }
        _ => return None,
    };
    Some(text.to_owned())
}

pub(super) fn silence(finding: &Finding) -> String {
    let unacknowledged = match finding.packets {
        0 => String::new(),
        count => format!(", and {} went unacknowledged", counted(count, "segment")),
    };
    let advice = match finding.cause {
        Some(Cause::IdleTimeout) => {
            "It followed a long pause, as when a NAT or a load balancer forgets an idle connection: \
             send keep-alives sooner than its idle timeout."
        }
        Some(Cause::MtuBlackHole) => BLACK_HOLE,
        Some(_) => OUTAGE,
        None => "Check that the peer is up and can be reached.",
    };
    format!(
        "No more answers came from {} on {}{}{unacknowledged}. {advice}",
        peer(finding),
        connections(finding),
        when(finding),
    )
}

pub(super) fn middlebox(finding: &Finding) -> String {
    let (sign, advice) = match finding.facts {
        Facts::Warned(Warning::SackInvalid) => (
            "The SACK blocks do not fit the data sent",
            "TCP recovers slowly: look for a firewall or another middlebox that rewrites sequence numbers.",
        ),
        _ => (
            "A quarter of the ACKs or more went missing",
            "Look on the way back for a full or lossy link, or for a device that thins ACKs.",
        ),
    };
    format!(
        "{sign} on {} with {}{}. {advice}",
        connections(finding),
        peer(finding),
        when(finding),
    )
}

pub(super) fn needless(finding: &Finding) -> String {
    let (all, prelude) = match finding.facts {
        Facts::Needless(all, prelude) => (all, prelude),
        _ => (finding.packets, None),
    };
    let advice = match prelude {
        Some(Prelude::LostAcks) => ": look at the way back",
        Some(Prelude::Reordering) => {
            ": look for a bond or ECMP that spreads one connection, and at RPS"
        }
        Some(Prelude::DelaySpikes) => ": look for a queue or a pause on the path",
        _ => "",
    };
    format!(
        "{} of {} to {} were needless{}{}{advice}.",
        share(finding.packets, all),
        counted(all, "retransmission"),
        peer(finding),
        followed(prelude),
        when(finding),
    )
}

/// A whole percentage, rounded down, so that all but one is never called 100%.
pub(super) fn share(part: u64, whole: u64) -> String {
    format!("{}%", u128::from(part) * 100 / u128::from(whole.max(1)))
}

/// What needless retransmissions followed, to append to a clause.
pub(super) fn followed(prelude: Option<Prelude>) -> &'static str {
    match prelude {
        Some(Prelude::LostAcks) => " and followed lost ACKs",
        Some(Prelude::Reordering) => " and followed reordering",
        Some(Prelude::DelaySpikes) => " and followed delay spikes",
        Some(Prelude::LateAcks) => " and were probes for a late or lost ACK",
        Some(Prelude::GoingBack) => " and came from going back after a timeout",
        None => "",
    }
}
