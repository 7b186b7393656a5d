//! Landmarks by which two files can find the same place in a stream, whatever its sequence numbers.
//!
//! A mark is the first byte that was sent with some TCP timestamp. Neither TSO nor GRO moves it: a
//! batch has one timestamp. Which marks are kept depends on their timestamps alone, so two files
//! keep the same ones.

use crate::units::Offset;

const MAX_MARKS: usize = 256;

#[derive(Default)]
pub(super) struct Marks {
    kept: Vec<(u32, Offset)>,
    last: Option<u32>,
    /// One timestamp in two to the power of this is kept.
    level: u32,
}

impl Marks {
    pub(super) fn note(&mut self, tsval: Option<u32>, offset: Offset) {
        let Some(tsval) = tsval.filter(|&tsval| self.last.replace(tsval) != Some(tsval)) else {
            return;
        };
        if self.kept.len() == MAX_MARKS && self.level < u32::BITS {
            self.level += 1;
            self.kept.retain(|&(tsval, _)| rarity(tsval) >= self.level);
        }
        if rarity(tsval) >= self.level && self.kept.len() < MAX_MARKS {
            self.kept.push((tsval, offset));
        }
    }

    /// For each timestamp that both have, how far this stream's offset lies ahead of the other's.
    pub(super) fn shifts(&self, other: &Self) -> Vec<i64> {
        let shift = |&(tsval, offset): &(u32, Offset)| {
            let (_, theirs) = other.kept.iter().find(|(it, _)| *it == tsval)?;
            Some(offset - *theirs)
        };
        self.kept.iter().filter_map(shift).collect()
    }
}

/// A clock may tick in even steps, so its values are scrambled first (Fibonacci hashing).
fn rarity(tsval: u32) -> u32 {
    tsval.wrapping_mul(0x9e37_79b9).leading_zeros()
}
