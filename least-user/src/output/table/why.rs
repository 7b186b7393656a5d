//! The lines that break a summary down by cause.

use crate::event::Trigger;
use crate::output::text::{grouped, seconds};
use crate::report::{Figures, Histogram, TimeoutCause};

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
        ("Loss period", histogram(&causes.loss_periods)),
        ("Loss distance", histogram(&causes.loss_distances)),
    ];
    lines
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .collect()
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
