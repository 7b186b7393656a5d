//! A bounded set of byte ranges, such as a SACK scoreboard.

use std::collections::VecDeque;

use crate::units::{Offset, Span};

/// Sorted ranges that neither touch nor overlap.
#[derive(Default)]
pub(crate) struct RangeSet {
    pub(super) ranges: VecDeque<Span>,
    capacity: usize,
    /// The sum of the ranges' lengths.
    pub(super) bytes: i64,
}

impl RangeSet {
    /// An empty set that forgets its lowest range when it would exceed `capacity`.
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            ..Self::default()
        }
    }

    /// Adds `new`, and calls `added` with each part that was absent.
    pub(super) fn insert(&mut self, new: Span, mut added: impl FnMut(Span)) {
        if new.is_empty() {
            return;
        }
        let first = self.first_reaching(new.start);
        let mut last = first;
        let mut next = new.start;
        let mut merged = new;
        while let Some(old) = self.ranges.get(last).filter(|old| old.start <= new.end) {
            if next < old.start {
                added(next.to(old.start));
            }
            next = old.end;
            merged = merged.start.min(old.start).to(merged.end.max(old.end));
            self.bytes -= old.len();
            last += 1;
        }
        if next < new.end {
            added(next.to(new.end));
        }
        self.bytes += merged.len();
        if first == last {
            self.ranges.insert(first, merged);
        } else {
            self.ranges[first] = merged;
            self.ranges.drain(first + 1..last);
        }
        if self.ranges.len() > self.capacity {
            self.bytes -= self.ranges.pop_front().map_or(0, Span::len);
        }
    }

    /// Forgets everything below `offset`, and gives how many bytes that was.
    pub(super) fn remove_below(&mut self, offset: Offset) -> i64 {
        let before = self.bytes;
        while let Some(range) = self.ranges.pop_front_if(|range| range.end <= offset) {
            self.bytes -= range.len();
        }
        if let Some(range) = self.ranges.front_mut().filter(|range| range.start < offset) {
            self.bytes -= offset - range.start;
            range.start = offset;
        }
        before - self.bytes
    }

    /// Whether the set holds all of `bytes`.
    pub(crate) fn covers(&self, bytes: Span) -> bool {
        let range = self.ranges.get(self.first_reaching(bytes.end));
        range.is_some_and(|range| range.start <= bytes.start)
    }

    /// The index of the first range that ends at or after `offset`.
    fn first_reaching(&self, offset: Offset) -> usize {
        // An ACK's SACK blocks, four at most, mostly repeat the top ranges.
        let mut top = (0..self.ranges.len()).rev().take(4);
        match top.find(|&index| self.ranges[index].end < offset) {
            Some(below) => below + 1,
            None => self.ranges.partition_point(|range| range.end < offset),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn span(range: Range<i64>) -> Span {
        Offset(range.start).to(Offset(range.end))
    }

    /// Every sequence of three ranges over eight bytes, against an array of flags.
    #[test]
    fn agrees_with_a_plain_array() {
        let all: Vec<_> = (0..8)
            .flat_map(|a| (a + 1..=8).map(move |b| a..b))
            .collect();
        for index in 0..all.len().pow(3) {
            let mut set = RangeSet::new(8);
            let mut flags = [false; 8];
            for place in 0..3 {
                let new = all[index / all.len().pow(place) % all.len()].clone();
                let absent: Vec<_> = new.clone().filter(|&i| !flags[i as usize]).collect();
                let mut added = Vec::new();
                set.insert(span(new.clone()), |part| {
                    added.extend(part.start.0..part.end.0)
                });
                assert_eq!(added, absent);
                new.for_each(|i| flags[i as usize] = true);
            }
            set.remove_below(Offset(2));
            flags[..2].fill(false);
            for range in &all {
                assert_eq!(
                    set.covers(span(range.clone())),
                    range.clone().all(|i| flags[i as usize])
                );
            }
        }
    }

    #[test]
    fn forgets_the_lowest_range_when_full() {
        let mut set = RangeSet::new(6);
        (0..8).for_each(|i| set.insert(span(i * 10..i * 10 + 5), |_| ()));
        let held: Vec<_> = (0..8)
            .filter(|i| set.covers(span(i * 10..i * 10 + 5)))
            .collect();
        assert_eq!(held, [2, 3, 4, 5, 6, 7]);
    }
}
