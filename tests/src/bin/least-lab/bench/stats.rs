//! Order statistics, which a few disturbed runs do not move.

/// One or more measurements.
pub(super) struct Sample(Vec<f64>);

impl Sample {
    pub(super) fn new(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        Self(values)
    }

    pub(super) fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// About the 95% confidence interval of the median. The share of n values that lie below the
    /// true median has a standard deviation of 0.5 / sqrt(n), whatever their distribution.
    pub(super) fn interval(&self) -> (f64, f64) {
        let reach = (0.98 / (self.0.len() as f64).sqrt()).min(0.5);
        (self.quantile(0.5 - reach), self.quantile(0.5 + reach))
    }

    fn quantile(&self, share: f64) -> f64 {
        let rank = share * (self.0.len() - 1) as f64;
        let (low, high) = (self.0[rank.floor() as usize], self.0[rank.ceil() as usize]);
        low + (high - low) * rank.fract()
    }
}

#[test]
fn an_outlier_does_not_move_the_median() {
    let sample = Sample::new(vec![900.0, 2.0, 4.0, 1.0, 3.0]);
    assert_eq!(sample.median(), 3.0);
    assert_eq!(Sample::new(vec![1.0, 2.0]).median(), 1.5);
    assert_eq!(Sample::new(vec![7.0]).interval(), (7.0, 7.0));
}
