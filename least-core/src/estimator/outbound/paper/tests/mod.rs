mod properties;
mod reno;
mod sack;

use super::Paper;
use crate::estimator::Estimators;
use crate::testing::script::Steps;

fn play(sack: bool, max_ranges: usize, steps: Steps) -> Paper {
    Estimators::after(sack, max_ranges, &steps).paper
}
