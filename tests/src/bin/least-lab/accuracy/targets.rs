//! The accuracy that `lost` must reach.

use clap::ValueEnum;

use super::both_ends;
use super::case::Receiver;
use super::causes;
use super::delays;
use super::outcome::Sample;
use super::scenario::{Set, value_name};
use super::score::{Figure, RangeScore, Share};

/// How many percentage points a receiver's scores may lie below those of `--baseline`.
const BELOW_BASELINE: u64 = 2;

pub(super) struct Check {
    /// The set and the receiver.
    pub(super) row: String,
    pub(super) target: String,
    pub(super) measured: Share,
    pub(super) met: bool,
}

/// The samples of each kind of receiver that has any.
pub(super) fn by_receiver<'a>(samples: &[Sample<'a>]) -> Vec<(Receiver, Vec<Sample<'a>>)> {
    let group = |kind| {
        let name = value_name(kind);
        let mut own = samples.to_vec();
        own.retain(|sample| sample.case.receiver == name);
        (!own.is_empty()).then_some((kind, own))
    };
    Receiver::value_variants()
        .iter()
        .copied()
        .filter_map(group)
        .collect()
}

/// The least shares that are exact and within 10%, and the most summed error, in percent.
///
/// The outbound shares lie about two standard deviations of a default run below what is measured.
/// The summed error has more room, since one bad transfer can double it.
fn floors(set: Set, kind: Receiver) -> [Option<u64>; 3] {
    use Receiver::{Dsack, DsackNoTimestamps, NoSack, Sack, Smoltcp};
    match (set, kind) {
        (Set::Paths, Dsack) => [Some(79), Some(90), Some(4)],
        (Set::Paths, DsackNoTimestamps) => [Some(85), Some(94), Some(3)],
        (Set::Paths, Sack) => [Some(74), Some(85), Some(6)],
        (Set::Paths, NoSack) => [Some(54), Some(80), Some(6)],
        (Set::Paths, Smoltcp) => [Some(62), Some(76), Some(6)],
        (Set::Other, DsackNoTimestamps) => [None, Some(85), Some(8)],
        (Set::Other, Dsack) => [None, Some(70), Some(15)],
        (Set::Other, _) => [None, Some(50), Some(45)],
        (Set::Thinned, Dsack | DsackNoTimestamps) => [None, Some(68), Some(15)],
        (Set::Thinned, Sack) => [None, Some(68), Some(40)],
        (Set::Thinned, _) => [None, Some(52), Some(45)],
        (Set::Shifted, NoSack) => [None, Some(66), Some(15)],
        (Set::Shifted, _) => [None, Some(52), Some(25)],
        (Set::SmallRing, NoSack) => [None, Some(62), Some(15)],
        (Set::SmallRing, _) => [None, Some(78), Some(8)],
        (Set::Veth, _) => [None, None, Some(1)],
        (Set::Inbound, _) => [Some(95), Some(97), None],
        (Set::Requests, _) => [Some(85), Some(90), None],
        (Set::Unnumbered, _) => [Some(44), Some(78), None],
        (Set::Busy | Set::Dead | Set::Causes | Set::Delays, _) => [None; 3],
    }
}

pub(super) fn check(set: Set, samples: &[Sample]) -> Vec<Check> {
    let mut checks = Vec::new();
    // These targets are for all receivers together.
    let is_pooled = set.is_inbound() || matches!(set, Set::Causes | Set::Delays);
    let groups = if is_pooled {
        vec![(Receiver::Dsack, samples.to_vec())]
    } else {
        by_receiver(samples)
    };
    for (kind, samples) in groups {
        let row = if is_pooled {
            set.name()
        } else {
            format!("{}, {}", set.name(), value_name(kind))
        };
        let mut check = |what, measured: Share, percent: Option<u64>, is_floor: bool| {
            checks.extend(percent.map(|percent| Check {
                row: row.clone(),
                target: format!(
                    "{what}: {percent}% or {}",
                    if is_floor { "more" } else { "less" }
                ),
                measured,
                met: match is_floor {
                    true => measured.at_least(percent),
                    false => measured.at_most(percent),
                },
            }));
        };
        let (score, range) = (Figure::Lost.score(&samples), RangeScore::of(&samples));
        let [exact, close, error] = floors(set, kind);
        let holds = if set == Set::Dead { 100 } else { 98 };
        check("exact", score.exact, exact, true);
        check("within 10%", score.close, close, true);
        check("summed error", score.error, error, false);
        check("range holds", range.holds, Some(holds), true);
        if set == Set::Causes {
            let [right, wrong] = causes::score(&samples);
            check("named right, with 15 losses or more", right, Some(85), true);
            check("named wrongly", wrong, Some(5), false);
        }
        if set == Set::Delays {
            for (traffic, what) in [
                ("bulk", "delayed_ms within 10%, bulk"),
                ("requests", "delayed_ms within 10%, requests"),
            ] {
                let own = samples
                    .iter()
                    .filter(|it| it.case.scenario.contains(traffic));
                check(what, delays::score(own), Some(90), true);
            }
        }
        let code = match set {
            Set::Thinned => Some("acks_thinned"),
            Set::Shifted => Some("sack_invalid"),
            _ => None,
        };
        // Without SACK there is no block to shift.
        if let Some(code) = code.filter(|_| (set, kind) != (Set::Shifted, Receiver::NoSack)) {
            let mut warned = Share::default();
            for sample in samples
                .iter()
                .filter(|sample| sample.truth.retransmitted >= 10)
            {
                warned.add(sample.estimate.warnings.contains(code).into(), 1);
            }
            check(
                "warned, of those with 10 retransmissions",
                warned,
                Some(75),
                true,
            );
        }
        check(
            "range width",
            range.width,
            (set == Set::Paths).then_some(28),
            false,
        );
        if set == Set::Paths && Figure::Baseline.is_in(&samples) {
            let baseline = Figure::Baseline.score(&samples);
            for (what, measured, theirs) in [
                ("exact", score.exact, baseline.exact),
                ("within 10%", score.close, baseline.close),
            ] {
                checks.push(Check {
                    row: row.clone(),
                    target: format!("{what}: the baseline's {theirs} less {BELOW_BASELINE} points"),
                    measured,
                    met: measured.at_most_below(theirs, BELOW_BASELINE),
                });
            }
        }
    }
    checks
}

/// The targets of `compare`, for all transfers together.
pub(super) fn check_both_ends(samples: &[Sample]) -> Vec<Check> {
    let mut checks = Vec::new();
    for (kind, name) in both_ends::KIND_NAMES.into_iter().enumerate() {
        let [exact, holds] = both_ends::score(samples, kind);
        for (what, measured, percent) in [("exact", exact, 99), ("range holds", holds, 100)] {
            checks.extend((measured.whole > 0).then(|| Check {
                row: format!("both ends, {name}"),
                target: format!("{what}: {percent}% or more"),
                measured,
                met: measured.at_least(percent),
            }));
        }
    }
    checks
}
