//! What is known of the run as a whole.

use std::time::{Duration, SystemTime};

use crate::event::Source;
use crate::units::Time;

#[derive(Clone, Copy, Default)]
pub(super) struct Run {
    pub(super) source: Source,
    /// The time of the `Source` event, if there was one.
    pub(super) epoch: Option<Time>,
    /// The source ended early, so the last `Totals` of an open connection may be seconds old.
    pub(super) is_cut_short: bool,
}

impl Run {
    /// The times of day of a first and a last sign.
    pub(super) fn times_of_day(&self, between: Option<[Time; 2]>) -> [Option<SystemTime>; 2] {
        between.map_or([None; 2], |times| times.map(|time| self.time_of_day(time)))
    }

    pub(super) fn time_of_day(&self, time: Time) -> Option<SystemTime> {
        let since_epoch = time.0.wrapping_sub(self.epoch?.0) as i64;
        let unix_time = self.source.unix_time.checked_add_signed(since_epoch)?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(unix_time))
    }
}
