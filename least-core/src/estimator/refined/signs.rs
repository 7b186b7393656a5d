//! ACKs that tell of an arrival which brought nothing new, without naming the segment.

use std::collections::VecDeque;

use super::ledger::Entry;
use crate::event::Nanos;
use crate::report::Evidence;

/// One such ACK.
#[derive(Clone, Copy)]
pub(super) struct Sign {
    pub(super) time: Nanos,
    /// Its cumulative acknowledgment.
    pub(super) ack: i64,
    /// One past the highest byte sent by then.
    pub(super) high_data: i64,
    /// It came on the heels of the ACK before it.
    pub(super) is_prompt: bool,
    pub(super) evidence: Evidence,
}

/// Signs that no needless copy accounts for, oldest first: late originals, or the path's own
/// duplicates.
#[derive(Clone, Default)]
pub(super) struct Signs(VecDeque<Sign>);

impl Signs {
    pub(super) fn push(&mut self, sign: Sign, capacity: usize) {
        if self.0.len() >= capacity {
            self.0.pop_front();
        }
        self.0.push_back(sign);
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Takes the oldest sign that a transmission of `entry` can have drawn. Entries must ask in
    /// stream order, since signs too early for one are dropped.
    pub(super) fn claim(&mut self, entry: &Entry) -> Option<Evidence> {
        while self
            .0
            .pop_front_if(|sign| sign.high_data <= entry.bytes.start)
            .is_some()
        {}
        // A receiver with D-SACK names any duplicate below its cumulative ACK.
        let fits = |sign: &mut Sign| {
            sign.time <= entry.quiet_after()
                && (sign.evidence != Evidence::ReceiverDiscard
                    || sign.ack < entry.bytes.end
                        && entry
                            .cover
                            .is_none_or(|cover| cover.after_newer || cover.is_selective))
        };
        self.0.pop_front_if(fits).map(|sign| sign.evidence)
    }
}
