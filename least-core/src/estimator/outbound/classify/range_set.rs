//! A bounded set of byte ranges, such as a SACK scoreboard.

use std::collections::VecDeque;
use std::ops::Range;

/// Sorted ranges of stream offsets that neither touch nor overlap.
#[derive(Clone, Debug)]
pub(crate) struct RangeSet {
    ranges: VecDeque<Range<i64>>,
    capacity: usize,
    /// The sum of their lengths.
    len: i64,
}

impl RangeSet {
    /// An empty set that forgets its lowest range when it would exceed `capacity`.
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            ranges: VecDeque::new(),
            capacity: capacity.max(1),
            len: 0,
        }
    }

    /// Adds `new`, calls `added` with each part that was absent, and tells whether there was any.
    pub(crate) fn insert(&mut self, new: Range<i64>, mut added: impl FnMut(Range<i64>)) -> bool {
        if new.is_empty() {
            return false;
        }
        let mut added = |part: Range<i64>| {
            self.len += part.end - part.start;
            added(part);
        };
        let end = self.ranges.back().map(|range| range.end);
        if end < Some(new.start) && self.ranges.len() < self.capacity {
            added(new.clone());
            self.ranges.push_back(new);
            return true;
        }
        let first = first_reaching(&self.ranges, new.start);
        let (mut last, mut next, mut merged) = (first, new.start, new.clone());
        while let Some(old) = self.ranges.get(last).filter(|old| old.start <= new.end) {
            if old.start <= new.start && new.end <= old.end {
                return false;
            }
            if next < old.start {
                added(next..old.start);
            }
            next = old.end;
            merged = merged.start.min(old.start)..merged.end.max(old.end);
            last += 1;
        }
        if next < new.end {
            added(next..new.end);
        }
        if first == last {
            self.ranges.insert(first, merged);
            if self.ranges.len() > self.capacity {
                self.len -= self
                    .ranges
                    .pop_front()
                    .map_or(0, |lowest| lowest.end - lowest.start);
            }
        } else {
            self.ranges[first] = merged;
            if last > first + 1 {
                self.ranges.drain(first + 1..last);
            }
        }
        true
    }

    /// Forgets everything below `offset`, and gives how many bytes that was.
    pub(crate) fn remove_below(&mut self, offset: i64) -> i64 {
        let mut removed = 0;
        while let Some(first) = self.ranges.front_mut() {
            removed += (first.end.min(offset) - first.start).max(0);
            if first.end > offset {
                first.start = first.start.max(offset);
                break;
            }
            self.ranges.pop_front();
        }
        self.len -= removed;
        removed
    }

    /// Whether the set holds every byte of `range`.
    pub(crate) fn covers(&self, range: &Range<i64>) -> bool {
        self.ranges
            .get(first_reaching(&self.ranges, range.end))
            .is_some_and(|r| r.start <= range.start)
    }

    /// How many bytes it holds.
    pub(crate) fn len(&self) -> i64 {
        self.len
    }

    /// How many ranges they make.
    pub(crate) fn count(&self) -> usize {
        self.ranges.len()
    }
}

/// The index of the first range that ends at or after `offset`.
fn first_reaching(ranges: &VecDeque<Range<i64>>, offset: i64) -> usize {
    // SACK blocks mostly repeat the top few ranges.
    let mut index = ranges.len();
    for _ in 0..4 {
        if index == 0 || ranges[index - 1].end < offset {
            return index;
        }
        index -= 1;
    }
    ranges.partition_point(|range| range.end < offset)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every sequence of three ranges over eight bytes, against an array of flags.
    #[test]
    fn agrees_with_a_plain_array() {
        let all: Vec<_> = (0..8)
            .flat_map(|a| (a + 1..=8).map(move |b| a..b))
            .collect();
        for index in 0..all.len().pow(3) {
            let (mut set, mut flags) = (RangeSet::new(8), [false; 8]);
            for place in 0..3 {
                let new = all[index / all.len().pow(place) % all.len()].clone();
                let absent: Vec<_> = new.clone().filter(|&i| !flags[i as usize]).collect();
                let mut added = Vec::new();
                assert_eq!(
                    set.insert(new.clone(), |part| added.extend(part)),
                    !absent.is_empty()
                );
                assert_eq!(added, absent);
                new.for_each(|i| flags[i as usize] = true);
            }
            set.remove_below(2);
            flags[..2].fill(false);
            for range in &all {
                assert_eq!(set.covers(range), range.clone().all(|i| flags[i as usize]));
            }
        }
    }

    #[test]
    fn forgets_the_lowest_range_when_full() {
        let mut set = RangeSet::new(6);
        (0..8).for_each(|i| assert!(set.insert(i * 10..i * 10 + 5, |_| ())));
        let held: Vec<_> = (0..8)
            .filter(|i| set.covers(&(i * 10..i * 10 + 5)))
            .collect();
        assert_eq!(held, [2, 3, 4, 5, 6, 7]);
    }
}
