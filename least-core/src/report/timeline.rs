//! When the losses came, in a fixed size however long the run.

use super::sum::Add;
use crate::units::Time;

const SLOTS: usize = 64;

/// Losses counted in slots of time, which double in length whenever a loss would not fit.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeline {
    /// A slot is two to the power of this many nanoseconds long, and begins at a multiple of that.
    scale: u32,
    /// The first and the last loss.
    between: Option<[Time; 2]>,
    /// The first slot holds the first loss.
    counts: [u32; SLOTS],
}

impl Default for Timeline {
    fn default() -> Self {
        Self {
            scale: 0,
            between: None,
            counts: [0; SLOTS],
        }
    }
}

impl Timeline {
    pub(crate) fn count(&mut self, time: Time, losses: u32) {
        let [first, last] = time.widen(self.between);
        let mut scale = self.scale;
        while (last.0 >> scale) - (first.0 >> scale) >= SLOTS as u64 {
            scale += 1;
        }
        let index = |time: Time| ((time.0 >> scale) - (first.0 >> scale)) as usize;
        if scale != self.scale || self.between.is_some_and(|[old, _]| first < old) {
            let mut counts = [0_u32; SLOTS];
            for (time, count) in self.slots() {
                counts[index(time)] = counts[index(time)].saturating_add(count);
            }
            self.counts = counts;
        }
        self.counts[index(time)] = self.counts[index(time)].saturating_add(losses);
        self.scale = scale;
        self.between = Some([first, last]);
    }

    /// The count of each slot that has any, with a time within that slot.
    fn slots(&self) -> impl Iterator<Item = (Time, u32)> {
        let [first, _] = self.between.unwrap_or_default();
        let start = move |index| Time(((first.0 >> self.scale) + index) << self.scale).max(first);
        let slots = (0..).zip(self.counts).filter(|&(_, count)| count > 0);
        slots.map(move |(index, count)| (start(index), count))
    }

    /// The counts in at most `most` equal columns, which together span the two times.
    pub(super) fn columns(&self, [start, end]: [Time; 2], most: u64) -> Vec<u64> {
        let mut scale = self.scale;
        while (end.0 >> scale) - (start.0 >> scale) >= most {
            scale += 1;
        }
        let index =
            |time: Time| ((time.clamp(start, end).0 >> scale) - (start.0 >> scale)) as usize;
        let mut columns = vec![0; index(end) + 1];
        for (time, count) in self.slots() {
            columns[index(time)] += u64::from(count);
        }
        columns
    }
}

impl Add for Timeline {
    fn add(&mut self, more: &Self) {
        // The finer of the two is counted into the coarser.
        let mut finer = *more;
        if finer.scale > self.scale {
            std::mem::swap(self, &mut finer);
        }
        for (time, count) in finer.slots() {
            self.count(time, count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_stays_in_its_place_over_a_week() {
        const WEEK: u64 = 1 << 49;
        let mut burst = Timeline::default();
        (0..100).for_each(|step| burst.count(Time(WEEK / 2 + (99 - step) * 1000), 1));
        let mut all = Timeline::default();
        all.count(Time(WEEK - 1), 2);
        all.count(Time(7), 1);
        all.add(&burst);
        let week = [Time(0), Time(WEEK - 1)];
        assert_eq!(all.columns(week, 8), [1, 0, 0, 0, 100, 0, 0, 2]);
        assert_eq!(burst.columns(week, 4), [0, 0, 100, 0]);
    }
}
