//! The finding of a report: what is wrong, where, since when, and what to look at next. Its words go
//! no further than the figures do.

mod host;
mod outbound;
#[cfg(test)]
mod tests;

use std::time::SystemTime;

use super::Direction;
use super::text::{bit_rate, clock, counted, harmless, percent, rate_and_range};
use crate::event::{Open, Warning};
use crate::report::{Cause, Conclusion, InboundFigures, Place, Summary};

/// Its sentences: none if nothing was seen at all.
pub(crate) fn finding(summary: &Summary, direction: Direction) -> Vec<String> {
    let others = other_troubles(summary, Some(direction));
    let is_whole = !summary.inbound.is_troubled()
        && summary.handshakes.retried + summary.handshakes.listen_overflows == 0
        && !summary.has_blind_spots();
    let mut sentences = Vec::new();
    if direction.has_out() && summary.connections > 0 {
        let figures = &summary.figures;
        // The peer's listen queue explains those retransmissions.
        let is_explained =
            figures.lost == 0 && figures.warnings.contains(Warning::PeerNotAccepting);
        let is_calm = figures.retransmitted == 0
            && figures.lost_max == 0
            && figures.local_drops.unwrap_or(0) == 0;
        if !(is_explained || is_calm && !others.is_empty()) {
            sentences = outbound::sentences(figures, is_whole);
        }
        sentences.extend(
            summary
                .places
                .outbound
                .as_ref()
                .map(|place| cause(place, summary)),
        );
    } else if others.is_empty() && direction.has_in() && summary.inbound_connections > 0 {
        let is_clear = summary.conclusion() == Conclusion::NoLoss || is_whole;
        sentences.push(format!(
            "Inbound, no loss shows{}.",
            if is_clear { "" } else { " in what was seen" }
        ));
    }
    // The direction that lost more comes first.
    match summary.inbound.harm().0 > summary.figures.lost {
        true => [others, sentences].concat(),
        false => [sentences, others].concat(),
    }
}

/// The sentences on all but the data that this host sent.
pub(crate) fn other_troubles(summary: &Summary, direction: Option<Direction>) -> Vec<String> {
    let has_in = direction.is_none_or(Direction::has_in);
    let place = summary.places.inbound.as_ref();
    let inbound = [
        inbound(&summary.inbound, place),
        host::inbound_drops(&summary.inbound, place),
    ];
    let inbound = inbound.into_iter().filter(|_| has_in);
    inbound.chain(host::troubles(summary)).flatten().collect()
}

/// A connection's peer, and its process if that is known.
fn whose(open: &Open, preposition: &str) -> String {
    let process = open
        .owner
        .comm
        .as_deref()
        .map(|comm| format!(" ({})", harmless(comm, 16)));
    let peer = if open.is_server == Some(true) {
        open.remote.ip().to_string()
    } else {
        open.remote.to_string()
    };
    format!("{preposition} {peer}{}", process.unwrap_or_default())
}

fn since(time: Option<SystemTime>) -> String {
    time.map_or_else(String::new, |time| format!(", since {}", clock(time)))
}

fn cause(place: &Place, summary: &Summary) -> String {
    let advice = match (place.cause, place.policed_bps) {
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
    let share = if place.amount == summary.figures.lost {
        "all"
    } else {
        "worst"
    };
    let place = format!(
        "It was {share} on the way {}{}. {advice}",
        whose(&place.open, "to"),
        since(summary.figures.since)
    );
    place.trim_end().to_owned()
}

fn inbound(figures: &InboundFigures, place: Option<&Place>) -> Option<String> {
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
        place.map_or_else(String::new, |place| whose(
            &place.open,
            ", most on the way from"
        )),
        since(figures.since),
    ))
}
