//! The arithmetic of scoring.

use std::fmt;

use super::outcome::Sample;

/// A ratio of counts, kept whole so that no rounding can decide a target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Share {
    pub(super) part: u64,
    pub(super) whole: u64,
}

impl Share {
    pub(super) fn add(&mut self, part: u64, whole: u64) {
        self.part += part;
        self.whole += whole;
    }

    pub(super) fn at_least(self, percent: u64) -> bool {
        self.part * 100 >= self.whole * percent
    }

    pub(super) fn at_most(self, percent: u64) -> bool {
        self.part * 100 <= self.whole * percent
    }

    /// Whether it is no more than `points` percentage points below `other`.
    pub(super) fn at_most_below(self, other: Self, points: u64) -> bool {
        (self.part * 100 + self.whole * points) * other.whole >= other.part * 100 * self.whole
    }
}

/// In percent, to the precision asked for.
impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(1);
        match (self.part, self.whole) {
            (0, 0) => write!(f, "-"),
            (part, 0) => write!(f, "{part} of 0"),
            (part, whole) => write!(f, "{:.digits$}%", 100.0 * part as f64 / whole as f64),
        }
    }
}

/// A way to tell the loss.
#[derive(Clone, Copy)]
pub(super) enum Figure {
    Retransmits,
    Ss,
    Paper,
    Lost,
    /// `lost`, as the binary of `--baseline` has it.
    Baseline,
}

impl Figure {
    pub(super) const ALL: [Self; 4] = [Self::Retransmits, Self::Ss, Self::Paper, Self::Lost];

    /// Whether all of `samples` have this figure.
    pub(super) fn is_in(self, samples: &[Sample]) -> bool {
        !matches!(self, Self::Baseline) || samples.iter().all(|sample| sample.baseline.is_some())
    }

    /// The figures that all of `samples` have.
    pub(super) fn all_in(samples: &[Sample]) -> Vec<Self> {
        let figures = Self::ALL.into_iter().chain([Self::Baseline]);
        figures.filter(|figure| figure.is_in(samples)).collect()
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Retransmits => "retransmit count",
            Self::Ss => "ss",
            Self::Paper => "lost_paper",
            Self::Lost => "lost",
            Self::Baseline => "baseline",
        }
    }

    /// The `ss` figure goes below zero where the network duplicates, and is scored as it stands.
    pub(super) fn of(self, sample: &Sample) -> i64 {
        let counters = sample.counters;
        match self {
            Self::Retransmits => counters.total_retrans as i64,
            Self::Ss => counters.total_retrans as i64 - counters.dsack_dups as i64,
            Self::Paper => sample.estimate.lost_paper as i64,
            Self::Lost => sample.estimate.lost as i64,
            Self::Baseline => sample.baseline.unwrap_or(0) as i64,
        }
    }

    pub(super) fn score(self, samples: &[Sample]) -> Score {
        Score::of(samples.iter().map(|s| (self.of(s), s.truth.dropped)))
    }
}

#[derive(Default)]
pub(super) struct Score {
    pub(super) exact: Share,
    /// Within 10% of the truth. Where nothing was lost, only 0 is.
    pub(super) close: Share,
    /// Summed absolute error over summed true loss.
    pub(super) error: Share,
}

impl Score {
    fn of(figures_and_truths: impl IntoIterator<Item = (i64, u64)>) -> Self {
        let mut score = Self::default();
        for (figure, truth) in figures_and_truths {
            let error = figure.abs_diff(truth as i64);
            score.exact.add((error == 0).into(), 1);
            score.close.add((error * 10 <= truth).into(), 1);
            score.error.add(error, truth);
        }
        score
    }
}

/// How good `lost_min..lost_max` is.
#[derive(Default)]
pub(super) struct RangeScore {
    pub(super) holds: Share,
    /// Summed width over summed retransmissions.
    pub(super) width: Share,
}

impl RangeScore {
    pub(super) fn of(samples: &[Sample]) -> Self {
        let mut score = Self::default();
        for Sample {
            truth, estimate, ..
        } in samples
        {
            let (min, max) = (estimate.lost_min, estimate.lost_max);
            score.add(min, max, truth.dropped, truth.retransmitted);
        }
        score
    }

    fn add(&mut self, min: u64, max: u64, truth: u64, retransmitted: u64) {
        self.holds.add((min..=max).contains(&truth).into(), 1);
        self.width.add(max - min, retransmitted);
    }
}

/// Above zero for an overestimate, and infinite for any error where nothing was lost.
pub(super) fn percent_error(figure: i64, truth: u64) -> f64 {
    match figure - truth as i64 {
        0 => 0.0,
        error => 100.0 * error as f64 / truth as f64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(part: u64, whole: u64) -> Share {
        Share { part, whole }
    }

    #[test]
    fn errors_of_opposite_sign_do_not_cancel() {
        let score = Score::of([(50, 50), (55, 50), (45, 50), (56, 50), (-3, 10)]);
        assert_eq!(score.exact, share(1, 5));
        assert_eq!(score.close, share(3, 5));
        assert_eq!(score.error, share(5 + 5 + 6 + 13, 210));
    }

    #[test]
    fn without_loss_only_zero_is_close() {
        let score = Score::of([(0, 0), (1, 0)]);
        assert_eq!(score.close, share(1, 2));
        assert!(!score.error.at_most(100));
        assert_eq!(score.error.to_string(), "1 of 0");
        assert_eq!(percent_error(0, 0), 0.0);
        assert_eq!(percent_error(1, 0), f64::INFINITY);
        assert_eq!(percent_error(-1, 4), -125.0);
    }

    #[test]
    fn a_range_includes_both_ends() {
        let mut score = RangeScore::default();
        for truth in [2, 3, 5, 6] {
            score.add(3, 5, truth, 10);
        }
        assert_eq!(score.holds, share(2, 4));
        assert_eq!(score.width, share(8, 40));
    }

    #[test]
    fn rounding_never_meets_a_target() {
        assert!(share(102, 120).at_least(85));
        assert!(share(2, 100).at_most(2));
        assert_eq!(share(8499, 10_000).to_string(), "85.0%");
        assert!(!share(8499, 10_000).at_least(85));
        assert!(!share(201, 10_000).at_most(2));
        assert!(share(88, 100).at_most_below(share(108, 120), 2));
        assert!(!share(105, 120).at_most_below(share(108, 120), 2));
    }
}
