//! Scores `delayed_ms` against the waits that the link's log gives.

use std::collections::BTreeMap;

use super::outcome::Sample;
use super::score::Share;
use super::tables;

/// The share that is within 10%, of the transfers for which the link or the report has any delay.
pub(super) fn score<'a>(samples: impl IntoIterator<Item = &'a Sample<'a>>) -> Share {
    let mut close = Share::default();
    for sample in samples {
        let (truth, figure) = (sample.delayed_ms, sample.estimate.delayed_ms);
        if truth > 0.0 || figure != Some(0.0) {
            let is_close = figure.is_some_and(|figure| (figure - truth).abs() <= truth / 10.0);
            close.add(is_close.into(), 1);
        }
    }
    close
}

pub(super) fn print(samples: &[Sample]) {
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    for sample in samples {
        paths
            .entry(&sample.case.scenario)
            .or_default()
            .push(*sample);
    }
    let rows = paths.into_iter().map(|(name, samples)| {
        let close = score(&samples);
        let truth: f64 = samples.iter().map(|it| it.delayed_ms).sum();
        let figure: f64 = samples.iter().filter_map(|it| it.estimate.delayed_ms).sum();
        let sums = format!("{figure:.0} / {truth:.0}");
        vec![
            name.clone(),
            close.whole.to_string(),
            close.to_string(),
            sums,
        ]
    });
    let heading = ["path", "with delays", "within 10%", "ms, reported / true"];
    tables::table("Delays", &heading, rows);
}
