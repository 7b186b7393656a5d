//! Sums up how far the figures of many transfers lie from the link's counts.

use std::fmt;

use super::Outcome;

/// One estimate against the truth, over many transfers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Accuracy {
    /// Transfers where it is exact.
    pub exact: u64,
    /// Transfers where it is within 10%.
    pub close: u64,
    /// The sum of its absolute errors.
    pub error: u64,
}

impl Accuracy {
    fn add(&mut self, estimate: u64, truth: u64) {
        let error = estimate.abs_diff(truth);
        self.exact += u64::from(error == 0);
        self.close += u64::from(error * 10 <= truth);
        self.error += error;
    }
}

impl fmt::Display for Accuracy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:5} {:5} {:6}", self.exact, self.close, self.error)
    }
}

/// The scores of a set of transfers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    /// How many there were.
    pub transfers: u64,
    /// The segments that the link dropped.
    pub dropped: u64,
    /// The plain count of retransmissions, taken as an estimate.
    pub retransmitted: Accuracy,
    /// The published algorithm.
    pub lost_paper: Accuracy,
    /// The refined one.
    pub lost: Accuracy,
    /// Transfers whose truth lies outside `lost_min..=lost_max`.
    pub outside: u64,
    /// Firings of the timer.
    pub timeouts: u64,
    /// Those with a cause that the link's log contradicts.
    pub misjudged: u64,
}

impl Score {
    /// Names the columns of the `Display` form.
    pub const HEADING: &str = " runs dropped | lost_paper: exact, within 10%, error \
        | lost: the same | outside range | timeouts, misjudged";

    /// The score of one transfer.
    pub fn of(outcome: &Outcome) -> Self {
        let mut score = Self::default();
        score.add(outcome);
        score
    }

    /// Counts one more transfer.
    pub fn add(&mut self, outcome: &Outcome) {
        let (figures, truth) = (&outcome.figures, outcome.truth.dropped);
        self.transfers += 1;
        self.dropped += truth;
        self.retransmitted.add(figures.retransmitted, truth);
        self.lost_paper.add(figures.lost_paper, truth);
        self.lost.add(figures.lost, truth);
        self.outside += u64::from(!(figures.lost_min..=figures.lost_max).contains(&truth));
        self.timeouts += outcome.timeouts() as u64;
        self.misjudged += outcome.misjudged_timeouts().len() as u64;
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:5} {:7} | ", self.transfers, self.dropped)?;
        write!(f, "{} | {} | ", self.lost_paper, self.lost)?;
        write!(
            f,
            "{:3} | {:5} {:4}",
            self.outside, self.timeouts, self.misjudged
        )
    }
}
