//! The lines of the table and the view that break the counts down by cause.

use super::counters::{by_cause, by_trigger};
use super::text::{grouped, harmless, seconds};
use crate::event::Outcome;
use crate::report::{Figures, Histogram, HostDrops, Summary};

/// A label and a text for each line.
pub(super) type Breakdown = Vec<(&'static str, String)>;

/// The most listeners that are named.
const LISTENERS: usize = 5;

/// The lines on the data that this host sent. A line with nothing to count is left out.
pub(super) fn outbound(figures: &Figures) -> Breakdown {
    let causes = &figures.causes;
    let mut timeouts = list(by_cause(causes.timeouts));
    if !timeouts.is_empty() {
        timeouts += &format!(
            "; stalled {}; longest back-off {}",
            seconds(causes.stalled),
            causes.max_backoff
        );
    }
    let repairs = causes
        .share_without_timeout()
        .map_or(String::new(), |share| {
            let percent = (share * 100.0).floor();
            format!(
                "{percent}% without a timeout; lost retransmissions {}",
                grouped(causes.lost_retransmits)
            )
        });
    without_empty([
        ("Triggers", list(by_trigger(causes.retransmits))),
        ("Timeouts", timeouts),
        ("Repairs", repairs),
        ("Dropped here", drops(figures.host_drops.as_ref())),
    ])
}

/// The lines on how the lost segments lie in the stream.
pub(super) fn histograms(figures: &Figures) -> Breakdown {
    without_empty([
        ("Loss period", histogram(&figures.causes.loss_periods)),
        ("Loss distance", histogram(&figures.causes.loss_distances)),
    ])
}

/// The line on one inbound row.
pub(super) fn inbound(drops_here: Option<&HostDrops>) -> Breakdown {
    without_empty([("Dropped here", drops(drops_here))])
}

/// The lines on inbound data, handshakes and listeners.
pub(super) fn others(summary: &Summary) -> Breakdown {
    let inbound = &summary.inbound;
    let disorder = [
        ("reordered", inbound.reordered),
        ("duplicates", inbound.duplicates),
    ];
    let outcomes = Outcome::ALL.map(|outcome| match outcome {
        Outcome::Established => "retried",
        other => other.code(),
    });
    let listeners = summary
        .listeners
        .iter()
        .take(LISTENERS)
        .map(|it| (it.open.local.to_string(), it.overflows));
    let disorder = disorder.into_iter().filter(|_| inbound.is_troubled());
    let no_port = (
        Outcome::NoLocalPort.code(),
        summary.handshakes.no_local_port,
    );
    let outcomes = outcomes
        .into_iter()
        .zip(summary.handshakes.outcomes)
        .chain([no_port]);
    without_empty([
        ("Inbound", list(disorder)),
        ("Inbound drops", drops(inbound.host_drops.as_ref())),
        ("Handshakes", list(outcomes)),
        ("Listen drops", list(listeners)),
    ])
}

fn without_empty<const N: usize>(lines: [(&'static str, String); N]) -> Breakdown {
    lines
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .collect()
}

fn drops(drops: Option<&HostDrops>) -> String {
    let reasons = drops.into_iter().flat_map(HostDrops::iter);
    list(reasons.map(|(reason, count)| (harmless(reason, 40), count)))
}

fn histogram(histogram: &Histogram) -> String {
    let buckets = histogram.buckets();
    list(buckets.map(|(sizes, count)| (format!("{sizes}:"), count)))
}

fn list(counts: impl Iterator<Item = (impl AsRef<str>, u64)>) -> String {
    let some = counts.filter(|&(_, count)| count > 0);
    // A no-break space keeps each name with its count.
    let items = some.map(|(name, count)| format!("{}\u{a0}{}", name.as_ref(), grouped(count)));
    items.collect::<Vec<_>>().join(", ")
}
