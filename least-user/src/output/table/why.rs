//! The lines that break a summary down by cause.

use crate::event::{Outcome, Trigger};
use crate::output::text::{grouped, harmless, seconds};
use crate::report::{Figures, Histogram, HostDrops, Summary, TimeoutCause};

/// Labels, and their text, for whatever happened at all.
pub(crate) fn why(figures: &Figures) -> Vec<(&'static str, String)> {
    let causes = &figures.causes;
    let triggers = Trigger::ALL
        .map(Trigger::code)
        .into_iter()
        .zip(causes.retransmits);
    let mut timeouts = list(
        TimeoutCause::ALL
            .map(TimeoutCause::code)
            .into_iter()
            .zip(causes.timeouts),
    );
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
    let lines = [
        ("Triggers", list(triggers)),
        ("Timeouts", timeouts),
        ("Repairs", repairs),
        (
            "Dropped here",
            figures.host_drops.as_ref().map(drops).unwrap_or_default(),
        ),
        ("Loss period", histogram(&causes.loss_periods)),
        ("Loss distance", histogram(&causes.loss_distances)),
    ];
    lines
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .collect()
}

/// The same for all but the data that this host sent.
pub(super) fn others(summary: &Summary) -> Vec<(&'static str, String)> {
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
        .take(5)
        .map(|it| (it.open.local.to_string(), it.overflows));
    let lines = [
        (
            "Inbound",
            list(disorder.into_iter().filter(|_| inbound.is_troubled())),
        ),
        (
            "Inbound drops",
            inbound.host_drops.as_ref().map(drops).unwrap_or_default(),
        ),
        (
            "Handshakes",
            list(outcomes.into_iter().zip(summary.handshakes.outcomes)),
        ),
        ("Listen drops", list(listeners)),
    ];
    lines
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .collect()
}

fn drops(drops: &HostDrops) -> String {
    list(
        drops
            .iter()
            .map(|(reason, count)| (harmless(reason, 40), count)),
    )
}

fn histogram(histogram: &Histogram) -> String {
    list(
        histogram
            .buckets()
            .map(|(sizes, count)| (format!("{sizes}:"), count)),
    )
}

fn list(counts: impl Iterator<Item = (impl AsRef<str>, u64)>) -> String {
    let some = counts.filter(|&(_, count)| count > 0);
    // A no-break space keeps each name with its count.
    let items = some.map(|(name, count)| format!("{}\u{a0}{}", name.as_ref(), grouped(count)));
    items.collect::<Vec<_>>().join(", ")
}
