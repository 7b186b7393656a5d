//! How a count has grown in the last minute, for the sparklines and the charts.

/// How far back a history goes, in seconds.
pub(super) const SPAN: usize = 60;

/// A rise within the seconds `first..=last`.
#[derive(Clone, Copy)]
struct Rise {
    first: u32,
    last: u32,
    by: u32,
}

/// Only the rises are kept, so a history is small for a quiet connection, and when refreshes are rare.
#[derive(Default)]
pub(super) struct History {
    count: u64,
    rises: Vec<Rise>,
}

impl History {
    /// Notes the count in the second `now`. The last call was in the second `before`.
    pub(super) fn note(&mut self, count: u64, before: u32, now: u32) {
        self.rises.retain(|rise| now - rise.last < SPAN as u32);
        let narrow = |count: u64| u32::try_from(count).unwrap_or(u32::MAX);
        if count > self.count {
            self.rises.reserve_exact(1);
            self.rises.push(Rise {
                first: now.min(before + 1),
                last: now,
                by: narrow(count - self.count),
            });
        }
        // An estimate falls when its latest losses prove to have been none.
        let mut fall = narrow(self.count.saturating_sub(count));
        for rise in self.rises.iter_mut().rev() {
            let part = fall.min(rise.by);
            rise.by -= part;
            fall -= part;
        }
        self.count = count;
    }

    /// The rise in each of the last `N` seconds, oldest first. A longer rise is spread out.
    pub(super) fn seconds<const N: usize>(&self, now: u32) -> [f32; N] {
        let mut seconds = [0.0; N];
        for rise in &self.rises {
            let share = rise.by as f32 / (rise.last - rise.first + 1) as f32;
            let ages = (now - rise.last) as usize..N.min((now - rise.first) as usize + 1);
            ages.for_each(|age| seconds[N - 1 - age] += share);
        }
        seconds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rises_are_spread_taken_back_and_forgotten() {
        let mut history = History::default();
        history.note(3, 0, 1);
        history.note(7, 1, 3);
        assert_eq!(history.seconds(3), [0.0, 3.0, 2.0, 2.0]);
        history.note(2, 3, 4);
        assert_eq!(history.seconds(4), [2.0, 0.0, 0.0, 0.0]);
        history.note(2, 4, 100);
        assert!(history.rises.is_empty());
    }
}
