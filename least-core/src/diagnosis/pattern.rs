//! How losses are spread: their periods and distances (RFC 3357), as in Figure 1 of the LEAST paper.
//!
//! Only originals count, since a retransmission has no place of its own in the stream.

use crate::report::{Causes, Ruling};
use crate::units::{Offset, segments};

#[derive(Clone, Default)]
pub(super) struct Pattern {
    /// Where the last lost segment ended.
    last_end: Option<Offset>,
    /// The largest lost segment, which is the unit of distance.
    segment_size: i64,
    /// The segments lost in a row so far.
    period: u64,
}

impl Pattern {
    pub(super) fn on_loss(&mut self, ruling: &Ruling, causes: &mut Causes) {
        let bytes = Offset(ruling.offset).span(ruling.range.len());
        self.segment_size = self.segment_size.max(bytes.len());
        if let Some(last_end) = self.last_end.replace(bytes.end) {
            let between = segments((bytes.start - last_end).abs(), self.segment_size);
            causes.loss_distances.add(between + 1);
            if between > 0 {
                self.end_period(causes);
            }
        }
        self.period += 1;
    }

    pub(super) fn end_period(&mut self, causes: &mut Causes) {
        if self.period > 0 {
            causes.loss_periods.add(std::mem::take(&mut self.period));
        }
    }
}
