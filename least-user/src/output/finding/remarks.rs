//! Sentences on what no finding covers: loss that is ruled out, or that the evidence leaves open.

use super::path::{followed, share};
use super::phrases::held_up;
use crate::event::{EndedBy, Warning};
use crate::output::scope::Directions;
use crate::output::text::counted;
use crate::report::{Code, Delays, Direction, Finding, InboundFigures, Summary, prelude};

pub(super) fn remarks(
    summary: &Summary,
    findings: &[Finding],
    directions: Directions,
) -> Vec<String> {
    let has = |code| findings.iter().any(|finding| finding.code == code);
    let is_told = |direction| findings.iter().any(|it| tells_of_loss(it, direction));
    let figures = &summary.figures;
    let mut remarks = Vec::new();
    if directions.has(Direction::Out) && summary.connections > 0 {
        let is_clean = figures.retransmitted == 0 && figures.lost_max == 0;
        if !is_told(Direction::Out) && (!is_clean || findings.is_empty()) {
            remarks.push(outbound(summary, has(Code::Needless)));
        }
        if figures.unacknowledged > 0 && !has(Code::PeerSilent) {
            let segments = counted(figures.unacknowledged, "segment");
            remarks.push(format!(
                "{segments} went unacknowledged, and may be lost too."
            ));
        }
        remarks.extend(cost(figures.delays, findings, Direction::Out));
    }
    if directions.has(Direction::In) && !is_told(Direction::In) {
        let has_inbound = summary.inbound_connections > 0;
        remarks.extend(inbound(&summary.inbound));
        if has_inbound && remarks.is_empty() && findings.is_empty() {
            let caveat = if summary.has_blind_spots() {
                " in what was seen"
            } else {
                ""
            };
            remarks.push(format!("Inbound, no loss shows{caveat}."));
        }
        let all = summary.connections + summary.silent_connections;
        let may_hang = summary.ends[EndedBy::Fin as usize] < all && summary.source.sees_inbound;
        if may_hang && findings.is_empty() && !remarks.is_empty() {
            let text = "Data that never arrives leaves no sign here: if a download hangs, watch its sender.";
            remarks.push(text.into());
        }
    }
    if directions.has(Direction::In) {
        remarks.extend(cost(summary.inbound.delays, findings, Direction::In));
    }
    if summary.handshakes.retried > 0 && findings.is_empty() {
        let handshakes = counted(summary.handshakes.retried, "handshake");
        remarks.push(format!("{handshakes} had to be retried."));
    }
    remarks
}

/// What one direction's loss cost, if it has a finding and no single one tells the whole cost.
fn cost(delays: Option<Delays>, findings: &[Finding], direction: Direction) -> Option<String> {
    let delays = delays.filter(|delays| delays.count > 0)?;
    let told = findings.iter().filter(|it| tells_of_loss(it, direction));
    let most_told = told.map(|it| it.delays.map_or(0, |it| it.count)).max()?;
    let data = match direction {
        Direction::Out => "data",
        Direction::In => "inbound data",
    };
    (most_told < delays.count).then(|| format!("Loss held {data} up {}.", held_up(delays)))
}

/// Whether the finding says what became of the data that went missing in this direction.
fn tells_of_loss(finding: &Finding, direction: Direction) -> bool {
    let is_on_data = match finding.code {
        Code::PathLoss | Code::PeerSilent => true,
        Code::ListenOverflow => direction == Direction::Out,
        _ => finding.drops().is_some_and(|drops| drops.segments > 0),
    };
    is_on_data && finding.direction.is_none_or(|it| it == direction)
}

/// `is_needless_told` if a finding has said how many retransmissions were needless.
fn outbound(summary: &Summary, is_needless_told: bool) -> String {
    let figures = &summary.figures;
    let segments = |count| counted(count, "segment");
    let loss = match (figures.lost, figures.lost_max) {
        (0, 0) if summary.has_blind_spots() => "no loss shows in what was seen".to_owned(),
        (0, 0) => "none of the data sent was lost".to_owned(),
        (0, most) => format!(
            "no loss shows, though up to {} may have been lost",
            segments(most)
        ),
        (lost, _) if figures.lost_min > 0 => format!("about {} got lost", segments(lost)),
        (lost, _) => format!(
            "{} may have been lost, which nothing proves",
            segments(lost)
        ),
    };
    let is_open = figures.lost_min == 0
        && figures.lost_max >= figures.retransmitted
        && figures.causes.spurious_for_acks == 0;
    if figures.retransmitted == 0 && figures.lost_max > 0 {
        "Nothing was retransmitted.".to_owned()
    } else if figures.retransmitted == 0 {
        format!("Nothing was retransmitted: {loss}.")
    } else if figures.discarded_by_peer > figures.lost.max(figures.spurious()) {
        format!(
            "The peer itself discarded {}.",
            segments(figures.discarded_by_peer)
        )
    } else if is_open {
        "The evidence cannot tell whether these retransmissions were needed.".to_owned()
    } else if figures.spurious() > figures.lost && !is_needless_told {
        let share = share(figures.spurious(), figures.retransmitted);
        let why = followed(prelude(figures));
        format!("{share} of retransmissions were needless{why}: {loss}.")
    } else {
        format!("Outbound, {loss}.")
    }
}

fn inbound(figures: &InboundFigures) -> Option<String> {
    let doubt = if figures.lost > 0 {
        format!("{} may have been lost", counted(figures.lost, "segment"))
    } else if figures.warnings.contains(Warning::DataUnseen) {
        "some data passed unseen, so its loss is unknown".to_owned()
    } else if figures.lost_max > 0 {
        let most = counted(figures.lost_max, "segment");
        format!("no loss shows, though up to {most} may have been lost")
    } else {
        return None;
    };
    Some(format!("Inbound, {doubt}."))
}
