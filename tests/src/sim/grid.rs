//! Every kind of sender and receiver over every standard path.

use std::fmt;
use std::time::Duration;

use super::{Feedback, Formula, Recovery, Setup};
use crate::wire::Path;

/// The senders, each with every receiver that suits it.
pub const PAIRS: [(Recovery, Feedback); 8] = [
    (Recovery::Reno, Feedback::Cumulative),
    (Recovery::NewReno, Feedback::Cumulative),
    (Recovery::Sack1, Feedback::Sack),
    (Recovery::Sack1, Feedback::Dsack),
    (Recovery::Sack2, Feedback::Sack),
    (Recovery::Sack2, Feedback::Dsack),
    (Recovery::SackPlus, Feedback::Sack),
    (Recovery::SackPlus, Feedback::Dsack),
];

/// Two runs of each combination of the four options.
const SEEDS: u64 = 32;

/// One transfer of the grid. It prints as `sender/receiver/path/seed`.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// The two ends.
    pub pair: (Recovery, Feedback),
    /// One of [`Path::NAMES`].
    pub path: &'static str,
    /// From its lowest bit up, it also turns on timestamps, IP identification, delayed ACKs and
    /// Limited Transmit.
    pub seed: u64,
}

impl Case {
    /// The cases of one pair on one path.
    pub fn cell(pair: (Recovery, Feedback), path: &'static str) -> impl Iterator<Item = Self> {
        (0..SEEDS).map(move |seed| Self { pair, path, seed })
    }

    /// The whole grid.
    pub fn all() -> impl Iterator<Item = Self> {
        let row = |pair| {
            Path::NAMES
                .into_iter()
                .flat_map(move |path| Self::cell(pair, path))
        };
        PAIRS.into_iter().flat_map(row)
    }

    /// The transfer. Its timer has the floor of Linux's, which the paths' delay spikes are to beat.
    pub fn setup(&self) -> Setup {
        let bit = |place: u32| self.seed >> place & 1 == 1;
        Setup {
            feedback: self.pair.1,
            timestamps: bit(0),
            ip_ids: bit(1),
            delayed_acks: bit(2),
            limited_transmit: bit(3),
            formula: Formula::Deviation {
                floor: Duration::from_millis(200),
            },
            initial_window: 3,
            segments: 2000,
            path: Path::named(self.path).expect("a standard path"),
            seed: self.seed,
            ..Setup::new(self.pair.0)
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sender, receiver) = (self.pair.0.name(), self.pair.1.name());
        write!(f, "{sender}/{receiver}/{}/{}", self.path, self.seed)
    }
}
