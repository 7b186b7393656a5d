//! Shows what each rule and constant of the estimator earns, by scoring without it.

use std::path::Path;

use anyhow::Result;
use least_core::ablation::{Ablation, Part};
use least_core::event::Event;
use least_core::report::Figures;
use least_core::{Tracker, TrackerOptions};

use super::outcome::{Estimate, Sample};
use super::score::{Figure, RangeScore};
use super::{tables, transfer};
use crate::parallel::in_parallel;

/// `directory` holds the recordings of `samples`.
pub(super) fn print(samples: &[Sample], directory: &Path, jobs: usize) -> Result<()> {
    let mut variants = vec![("nothing".to_owned(), Ablation::default())];
    for &rule in Part::RULES {
        variants.push((format!("without {rule:?}"), Ablation::without(rule)));
    }
    for (&constant, factor) in Part::CONSTANTS
        .iter()
        .flat_map(|it| [(it, 0.25), (it, 4.0)])
    {
        variants.push((
            format!("{constant:?} x {factor}"),
            Ablation::scaling(constant, factor),
        ));
    }
    let replay = |sample: &Sample| -> Result<Vec<Estimate>> {
        let events = transfer::events(directory, sample.case)?;
        Ok((variants.iter())
            .map(|&(_, ablation)| Estimate::from(&sum(&events, ablation)))
            .collect())
    };
    let estimates: Vec<_> =
        (in_parallel(samples, jobs, replay).into_iter()).collect::<Result<_>>()?;

    let rows = variants.iter().enumerate().map(|(index, (name, _))| {
        let samples: Vec<_> = (samples.iter().zip(&estimates))
            .map(|(&sample, all)| Sample {
                estimate: &all[index],
                ..sample
            })
            .collect();
        let figures = |it: &Estimate| [it.lost_min, it.lost, it.lost_max];
        let changed = estimates
            .iter()
            .filter(|all| figures(&all[index]) != figures(&all[0]));
        let (score, range) = (Figure::Lost.score(&samples), RangeScore::of(&samples));
        let shares = [
            score.exact,
            score.close,
            score.error,
            range.holds,
            range.width,
        ];
        let mut row = vec![name.clone(), changed.count().to_string()];
        row.extend(shares.map(|share| share.to_string()));
        row
    });
    let header = [
        "changed",
        "transfers that differ",
        "exact",
        "within 10%",
        "summed error",
        "range holds",
        "range width",
    ];
    tables::table("Ablation", &header, rows);
    Ok(())
}

fn sum(events: &[Event], ablation: Ablation) -> Figures {
    let mut options = TrackerOptions::default();
    options.ablation = ablation;
    let mut tracker = Tracker::new(options);
    events.iter().for_each(|event| tracker.observe(event));
    tracker.finish();
    tracker.summary().figures
}
