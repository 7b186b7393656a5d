//! Scores `cause` against what the link was set to do.

use std::collections::BTreeMap;

use super::outcome::Sample;
use super::score::Share;
use super::tables;

/// Fewer losses need not be named.
const ENOUGH: u64 = 15;

/// What its loss should be called, if it had enough and the path has one kind of loss.
fn expected<'a>(sample: &Sample<'a>) -> Option<&'a str> {
    let name = match sample.case.scenario.as_str() {
        "random" | "bursty" | "ackloss" | "duplicate" => "random",
        "droptail" => "full_queue",
        other => other.strip_prefix("causes-")?.split('-').next()?,
    };
    (sample.truth.dropped >= ENOUGH).then_some(name)
}

/// The shares that are named right and wrongly. The rest are not named.
pub(super) fn score(samples: &[Sample]) -> [Share; 2] {
    let [mut right, mut wrong] = [Share::default(); 2];
    for sample in samples {
        if let Some(expected) = expected(sample) {
            let named = sample.estimate.cause.as_deref();
            right.add((named == Some(expected)).into(), 1);
            wrong.add(named.is_some_and(|named| named != expected).into(), 1);
        }
    }
    [right, wrong]
}

pub(super) fn print(samples: &[Sample]) {
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    for sample in samples.iter().filter(|sample| expected(sample).is_some()) {
        paths
            .entry(&sample.case.scenario)
            .or_default()
            .push(*sample);
    }
    if paths.is_empty() {
        return;
    }
    let rows = paths.into_iter().map(|(name, samples)| {
        let [right, wrong] = score(&samples);
        let mut rates: Vec<_> = samples
            .iter()
            .filter_map(|sample| sample.estimate.policed_bps)
            .collect();
        rates.sort_unstable();
        let rates = rates.first().zip(rates.last());
        let rates = rates
            .map(|(&low, &high)| format!("{:.1} to {:.1}", low as f64 / 1e6, high as f64 / 1e6));
        vec![
            name.clone(),
            right.whole.to_string(),
            right.to_string(),
            wrong.to_string(),
            rates.unwrap_or_default(),
        ]
    });
    tables::table(
        "Causes",
        &["path", "transfers", "right", "wrong", "policed Mbit/s"],
        rows,
    );
}
