//! The accuracy that `lost` must reach.

use least_tests::lab::ReceiverKind;

use super::case::receiver_name;
use super::outcome::Sample;
use super::score::{Figure, RangeScore, Share};

pub(super) struct Check {
    pub(super) receiver: String,
    pub(super) target: String,
    pub(super) measured: Share,
    pub(super) met: bool,
}

/// The samples of each kind of receiver that has any.
pub(super) fn by_receiver<'a>(samples: &[Sample<'a>]) -> Vec<(ReceiverKind, Vec<Sample<'a>>)> {
    let group = |kind| {
        let name = receiver_name(kind);
        let mut own = samples.to_vec();
        own.retain(|sample| sample.case.receiver == name);
        (!own.is_empty()).then_some((kind, own))
    };
    ReceiverKind::ALL.into_iter().filter_map(group).collect()
}

pub(super) fn check(samples: &[Sample]) -> Vec<Check> {
    let mut checks = Vec::new();
    for (kind, samples) in by_receiver(samples) {
        let (exact, close, error) = match kind {
            ReceiverKind::Dsack | ReceiverKind::DsackNoTimestamps => (85, 95, 2),
            ReceiverKind::Sack => (80, 90, 8),
            ReceiverKind::NoSack => (60, 85, 12),
        };
        let at_least = |what, measured: Share, percent| Check {
            receiver: receiver_name(kind),
            target: format!("{what}: {percent}% or more"),
            measured,
            met: measured.at_least(percent),
        };
        let at_most = |what, measured: Share, percent| Check {
            receiver: receiver_name(kind),
            target: format!("{what}: {percent}% or less"),
            measured,
            met: measured.at_most(percent),
        };
        let (score, range) = (Figure::Lost.score(&samples), RangeScore::of(&samples));
        checks.extend([
            at_least("exact", score.exact, exact),
            at_least("within 10%", score.close, close),
            at_most("summed error", score.error, error),
            at_least("range holds", range.holds, 95),
            at_most("range width", range.width, 25),
        ]);
    }
    checks
}
