//! The tracker's settings.

/// How a [`Tracker`](crate::Tracker) works.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TrackerOptions {
    /// The most retransmitted segments per connection that may await a verdict.
    pub max_ranges: usize,
    /// Whether to give an [`Update::Judged`](crate::report::Update::Judged) for each retransmission and timeout.
    pub judgments: bool,
}

impl Default for TrackerOptions {
    fn default() -> Self {
        Self {
            max_ranges: 65_536,
            judgments: false,
        }
    }
}
