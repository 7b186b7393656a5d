//! What became of the data that this host sent.

use std::cmp::Reverse;

use crate::event::{Trigger, Warning};
use crate::output::text::{counted, percent, seconds};
use crate::report::{Causes, Figures, TimeoutCause};

/// Fewer losses than this show no pattern.
const ENOUGH_FOR_A_PATTERN: u64 = 10;

/// A sentence on the retransmissions, and one on each other trouble that there was.
/// `can_clear_path` tells that nothing else was lost or went unseen.
pub(super) fn sentences(figures: &Figures, can_clear_path: bool) -> Vec<String> {
    let first = retransmissions(figures, can_clear_path);
    [
        Some(first),
        unacknowledged(figures),
        timeouts(&figures.causes),
        middlebox(figures),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn retransmissions(figures: &Figures, can_clear_path: bool) -> String {
    let Figures {
        retransmitted,
        lost,
        lost_min,
        lost_max,
        ..
    } = *figures;
    // A send that failed may show in both counts, so they are not added.
    let failed_sends = figures.local_drops.unwrap_or(0);
    let refused = failed_sends.max(figures.data_dropped_here);
    let amount = match figures.loss_rate() {
        Some(rate) => format!("{} of the segments", percent(rate)),
        None => counted(lost, "segment"),
    };
    let about = if lost_min == lost_max { "" } else { "about " };
    if refused > lost_max {
        format!(
            "This host dropped more than the path did: look at its queues (tc -s qdisc) and its \
             firewall. It refused to send {}.",
            counted(refused, "segment")
        )
    } else if retransmitted == 0 && (lost_max > 0 || !can_clear_path) {
        "Nothing was retransmitted.".to_owned()
    } else if retransmitted == 0 {
        "Nothing was retransmitted: the path shows no loss.".to_owned()
    } else if figures.discarded_by_peer > lost.max(figures.spurious()) {
        format!(
            "The peer itself discarded {}, which is no loss on the path.",
            counted(figures.discarded_by_peer, "segment")
        )
    } else if lost_min == 0 && lost_max >= retransmitted && figures.causes.spurious_for_acks == 0 {
        // Where lost ACKs explain the retransmissions, the next sentence says so instead.
        "The evidence cannot tell whether these retransmissions were needed.".to_owned()
    } else if lost < figures.spurious() {
        // Rounded down, so that one loss is never called 100%.
        let share = u128::from(figures.spurious()) * 100 / u128::from(retransmitted);
        let loss = match (lost, lost_max) {
            (0, 0) if can_clear_path => "the path is not losing packets".to_owned(),
            (0, 0) => "none of the data sent was lost".to_owned(),
            (0, _) => format!(
                "no loss shows, though up to {} may have been lost",
                counted(lost_max, "segment")
            ),
            _ => format!("the path lost {about}{amount}"),
        };
        format!(
            "{share}% of retransmissions were needless{}: {loss}.",
            why_needless(figures)
        )
    } else {
        format!(
            "The loss is {}: the path lost {about}{amount}{}.",
            if lost_min > 0 { "real" } else { "likely" },
            pattern(&figures.causes)
        )
    }
}

fn unacknowledged(figures: &Figures) -> Option<String> {
    let segments = counted(figures.unacknowledged, "segment");
    let text = format!("{segments} went unacknowledged, and may be lost too.");
    (figures.unacknowledged > 0).then_some(text)
}

fn middlebox(figures: &Figures) -> Option<String> {
    let text = "The SACK blocks do not fit the data sent, so TCP recovers slowly: look for a \
                firewall or another middlebox that rewrites sequence numbers.";
    (figures.warnings.contains(Warning::SackInvalid)).then(|| text.to_owned())
}

/// What the needless retransmissions followed, if most have one cause.
fn why_needless(figures: &Figures) -> &'static str {
    let causes = &figures.causes;
    // Whether these triggers sent three quarters of the needless retransmissions.
    let most = |triggers: &[Trigger]| {
        let count: u64 = triggers
            .iter()
            .map(|&trigger| causes.spurious[trigger as usize])
            .sum();
        count >= figures.spurious() - figures.spurious() / 4
    };
    // A timeout is spurious only if the data was late, and not if its ACK was lost.
    let spurious_timeouts = causes.timeouts[TimeoutCause::Spurious as usize];
    if causes.spurious_for_acks > figures.spurious() / 2
        && spurious_timeouts <= causes.timeout_count() / 2
    {
        " and followed lost ACKs, so look at the way back"
    } else if most(&[Trigger::Fast]) && spurious_timeouts == 0 {
        " and followed reordering"
    } else if most(&[Trigger::Timeout, Trigger::AfterTimeout, Trigger::TailProbe])
        && spurious_timeouts > causes.timeout_count() / 2
    {
        " and followed delay spikes"
    } else if most(&[Trigger::TailProbe]) {
        " and were probes for a late or lost ACK"
    } else if most(&[Trigger::AfterTimeout]) {
        " and came from going back after a timeout"
    } else {
        ""
    }
}

fn pattern(causes: &Causes) -> &'static str {
    // A distance of one is a loss straight after another.
    let [following, ..] = causes.loss_distances.0;
    let [alone, ..] = causes.loss_periods.0;
    let losses = causes.loss_periods.total().saturating_add(following);
    match losses {
        ..ENOUGH_FOR_A_PATTERN => "",
        _ if alone > losses / 2 => ", mostly one at a time",
        _ => ", mostly in bursts",
    }
}

fn timeouts(causes: &Causes) -> Option<String> {
    let total = Some(causes.timeout_count()).filter(|&total| total > 0)?;
    let by_cause = TimeoutCause::ALL.into_iter().zip(causes.timeouts);
    let (cause, count) = by_cause.min_by_key(|&(_, count)| Reverse(count))?;
    let why = match cause {
        _ if count <= total / 2 => "",
        TimeoutCause::Spurious => {
            "for data that was only late: look for a queue or a pause on the path"
        }
        TimeoutCause::LostRetransmit => "because a retransmission was lost too",
        TimeoutCause::SmallWindow => "with too little in flight for a fast retransmit",
        TimeoutCause::MultipleLosses => "after several losses in one window",
        TimeoutCause::Silence => "after a whole window drew no ACK",
        TimeoutCause::Other => "",
    };
    let joint = match why {
        "" => "",
        _ if count == total => ", ",
        _ => ", mostly ",
    };
    Some(format!(
        "{} stalled sending for {}{joint}{why}.",
        counted(total, "timeout"),
        seconds(causes.stalled)
    ))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::output::samples::row;

    fn finding_for(retransmitted: u64, lost: u64, amend: impl FnOnce(&mut Figures)) -> String {
        let mut figures = row(1, 10_000, retransmitted, lost).figures;
        amend(&mut figures);
        sentences(&figures, true).join(" ")
    }

    #[test]
    fn reordering() {
        let fast = |figures: &mut Figures| figures.causes.spurious[Trigger::Fast as usize] = 999;
        assert_eq!(
            finding_for(999, 0, fast),
            "100% of retransmissions were needless and followed reordering: the path is not losing packets."
        );
        assert_eq!(
            finding_for(1000, 1, fast),
            "99% of retransmissions were needless and followed reordering: the path lost 0.01% of the segments."
        );
    }

    #[test]
    fn delay_spikes() {
        let text = finding_for(8, 0, |figures| {
            figures.lost_max = 2;
            figures.causes.spurious[Trigger::Timeout as usize] = 8;
            figures.causes.timeouts = [7, 0, 1, 0, 0, 0];
            figures.causes.stalled = Duration::from_millis(1640);
        });
        assert_eq!(
            text,
            "100% of retransmissions were needless and followed delay spikes: no loss shows, though up to 2 \
             segments may have been lost. \
             8 timeouts stalled sending for 1.6 s, mostly for data that was only late: look for a \
             queue or a pause on the path."
        );
    }

    #[test]
    fn real_loss_has_a_pattern_only_when_there_is_enough_of_it() {
        let bursts = |count| {
            move |figures: &mut Figures| {
                figures.causes.loss_periods.0[2] = count;
                figures.causes.loss_distances.0[0] = 2 * count;
            }
        };
        assert_eq!(
            finding_for(3, 3, bursts(1)),
            "The loss is real: the path lost 0.03% of the segments."
        );
        assert!(finding_for(30, 30, bursts(10)).ends_with("mostly in bursts."));
    }

    #[test]
    fn no_claim_without_evidence() {
        let text = finding_for(30, 30, |figures| figures.lost_min = 0);
        assert!(text.starts_with("The evidence cannot tell"), "{text}");
        let mixed = finding_for(0, 0, |figures| figures.causes.timeouts = [1, 1, 0, 0, 0, 0]);
        assert!(
            mixed.ends_with("2 timeouts stalled sending for 0 ms."),
            "{mixed}"
        );
    }

    #[test]
    fn unacknowledged_data_is_never_cleared() {
        let text = finding_for(0, 0, |figures| {
            (figures.unacknowledged, figures.lost_max) = (7, 7)
        });
        assert_eq!(
            text,
            "Nothing was retransmitted. 7 segments went unacknowledged, and may be lost too."
        );
    }

    #[test]
    fn invalid_blocks_point_at_a_middlebox() {
        let text = finding_for(3, 3, |figures| {
            figures.warnings.insert(Warning::SackInvalid)
        });
        assert!(
            text.ends_with("middlebox that rewrites sequence numbers."),
            "{text}"
        );
    }

    #[test]
    fn local_drops_point_at_the_host() {
        let text = finding_for(3, 3, |figures| figures.local_drops = Some(40));
        assert!(text.starts_with("This host dropped more"), "{text}");
    }
}
