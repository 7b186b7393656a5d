//! What was lost between two points on a path.

use super::sum::summed;
use crate::event::{Open, Warnings, Workload};

summed! {
    /// The counts for one direction of one connection, or the sum over many. They count segments.
    pub struct ComparedFigures {
        /// Data segments at the point nearer to the sender, retransmissions included.
        pub segments_sent: u64,
        /// Those that reached the other point, duplicates included, less `dropped_by_receiver`.
        pub segments_received: u64,
        /// Those that did not reach it.
        pub lost: u64,
        /// The fewest that the two files allow.
        pub lost_min: u64,
        /// The most that they allow.
        pub lost_max: u64,
        /// The copies that the path is seen to have made.
        pub duplicates: u64,
        /// What arrived and was dropped by the receiving host, if its recording can say.
        pub dropped_by_receiver: Option<u64>,
        /// Why the range is not exact.
        pub warnings: Warnings,
    }
}

impl ComparedFigures {
    /// `lost` as a fraction of `segments_sent`, if anything was sent.
    pub fn loss_rate(&self) -> Option<f64> {
        (self.segments_sent > 0).then(|| self.lost as f64 / self.segments_sent as f64)
    }

    /// Whether the two files allow only one count.
    pub fn is_exact(&self) -> bool {
        self.lost_min == self.lost_max
    }
}

/// One direction of a connection that both files have.
#[derive(Clone, Debug, PartialEq)]
pub struct Compared {
    /// As the file nearer to the sender has it. `partial` is set if the files share only a part.
    pub open: Open,
    /// The sender's unit, container and pod.
    pub workload: Workload,
    /// Its counts.
    pub figures: ComparedFigures,
}
