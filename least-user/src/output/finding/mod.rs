//! The finding of a report: what is wrong, where, since when, and what to look at next. Its words go
//! no further than the figures do.

mod host;
mod outbound;
mod phrases;
#[cfg(test)]
mod tests;

use self::phrases::{since, whose};
use super::scope::Directions;
use super::text::{bit_rate, counted, percent, rate_and_range};
use crate::event::Warning;
use crate::report::{Cause, Conclusion, Direction, InboundFigures, Place, Summary};

/// The finding's text, unless nothing was seen at all.
pub(super) fn finding(summary: &Summary, directions: Directions) -> Option<String> {
    let others = other_troubles(summary, directions);
    let can_clear_path = !summary.inbound.is_troubled()
        && summary.handshakes.retried + summary.handshakes.listen_overflows == 0
        && !summary.has_blind_spots();
    let mut sentences = Vec::new();
    if directions.has(Direction::Out) && summary.connections > 0 {
        let figures = &summary.figures;
        // The sentence on the peer's listen queue explains these retransmissions already.
        let is_explained =
            figures.lost == 0 && figures.warnings.contains(Warning::PeerNotAccepting);
        let is_clean = figures.retransmitted == 0
            && figures.lost_max == 0
            && figures.local_drops.unwrap_or(0) == 0;
        if !(is_explained || is_clean && !others.is_empty()) {
            sentences = outbound::sentences(figures, can_clear_path);
        }
        if let Some(worst) = &summary.places.outbound {
            sentences.push(cause(worst, summary));
        }
    } else if others.is_empty() && directions.has(Direction::In) && summary.inbound_connections > 0
    {
        let is_clear = summary.conclusion() == Conclusion::NoLoss || can_clear_path;
        let caveat = if is_clear { "" } else { " in what was seen" };
        sentences.push(format!("Inbound, no loss shows{caveat}."));
    }
    // The direction that lost more comes first.
    let all = if summary.inbound.missing() > summary.figures.lost {
        [others, sentences].concat()
    } else {
        [sentences, others].concat()
    };
    (!all.is_empty()).then(|| all.join(" "))
}

/// The sentences on all but the data that this host sent.
pub(crate) fn other_troubles(summary: &Summary, directions: Directions) -> Vec<String> {
    let mut sentences = Vec::new();
    if directions.has(Direction::In) {
        let worst = summary.places.inbound.as_ref();
        sentences.extend(inbound(&summary.inbound, worst));
        sentences.extend(host::inbound_drops(&summary.inbound, worst));
    }
    sentences.extend(host::troubles(summary).into_iter().flatten());
    sentences
}

/// Where the outbound loss was worst, and what to look at for its cause.
fn cause(worst: &Place, summary: &Summary) -> String {
    let advice = match (worst.cause, worst.policed_bps) {
        (Some(Cause::Policer), rate) => format!(
            "It looks like a policer{}: find the rate limit on the path, or pace below it.",
            rate.map_or_else(String::new, |rate| format!(" that holds it to {}", bit_rate(rate)))
        ),
        (Some(Cause::FullQueue), _) => "It looks like a full queue: look at the slowest link and what else fills it.".into(),
        (Some(Cause::Random), _) => "It looks random: look for a faulty link or radio, and at error counters.".into(),
        (Some(Cause::Outage), _) => "It looks like an outage: look for a link or a route that went down.".into(),
        (Some(Cause::MtuBlackHole), _) => {
            "It looks like an MTU black hole, as only large packets vanish: look for a tunnel and blocked ICMP, \
             or set net.ipv4.tcp_mtu_probing=1.".into()
        }
        (Some(Cause::ThisHost), _) => "This host dropped more of its data than the path did.".into(),
        _ => String::new(),
    };
    let share = if worst.amount == summary.figures.lost {
        "all"
    } else {
        "worst"
    };
    let text = format!(
        "It was {share} on the way {}{}. {advice}",
        whose(&worst.open, "to"),
        since(",", summary.figures.since)
    );
    text.trim_end().to_owned()
}

fn inbound(figures: &InboundFigures, worst: Option<&Place>) -> Option<String> {
    if figures.warnings.contains(Warning::DataUnseen) && figures.lost == 0 {
        return Some("Inbound, some data passed unseen, so its loss is unknown.".into());
    } else if figures.lost == 0 {
        let most = counted(Some(figures.lost_max).filter(|&most| most > 0)?, "segment");
        return Some(format!(
            "Inbound, no loss shows, though up to {most} may have been lost."
        ));
    }
    let remarks = rate_and_range(
        figures.loss_rate().map(percent),
        figures.lost_min,
        figures.lost_max,
    );
    Some(format!(
        "Inbound, the path {} {}{remarks}{}{}: look at the way in, or run least-bpf at the sender for the cause.",
        if figures.lost_min > 0 {
            "lost"
        } else {
            "may have lost"
        },
        counted(figures.lost, "segment"),
        worst.map_or_else(String::new, |worst| whose(
            &worst.open,
            ", most on the way from"
        )),
        since(",", figures.since),
    ))
}
