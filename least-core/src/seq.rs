//! TCP sequence numbers, which wrap at 2^32 and so have no total order.

use std::ops::Add;

/// A position in a connection's byte stream, as it stands on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Seq(pub u32);

impl Seq {
    /// Bytes from `earlier` to `self` by the shorter way round; negative if `self` comes first.
    pub fn since(self, earlier: Seq) -> i32 {
        self.0.wrapping_sub(earlier.0) as i32
    }

    /// Whether `self` comes before `other`.
    pub fn before(self, other: Seq) -> bool {
        self.since(other) < 0
    }

    /// Whether `self` comes after `other`.
    pub fn after(self, other: Seq) -> bool {
        self.since(other) > 0
    }
}

impl Add<u32> for Seq {
    type Output = Seq;

    fn add(self, bytes: u32) -> Seq {
        Seq(self.0.wrapping_add(bytes))
    }
}

/// The bytes from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SeqRange {
    /// The first byte.
    pub start: Seq,
    /// One past the last byte.
    pub end: Seq,
}

impl SeqRange {
    /// The range between two raw sequence numbers.
    pub fn new(start: u32, end: u32) -> Self {
        Self {
            start: Seq(start),
            end: Seq(end),
        }
    }

    /// The number of bytes; 0 if the ends are the wrong way round.
    pub fn len(self) -> u32 {
        self.end.since(self.start).max(0) as u32
    }

    /// Whether it holds no byte.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Whether all of `other` lies within `self`.
    pub fn covers(self, other: SeqRange) -> bool {
        !other.start.before(self.start) && !other.end.after(self.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_holds_across_the_wrap() {
        let early = Seq(u32::MAX - 9);
        let late = early + 20;
        assert!(early.before(late) && late.after(early));
        assert_eq!(
            SeqRange {
                start: early,
                end: late
            }
            .len(),
            20
        );
        assert_eq!(
            SeqRange {
                start: late,
                end: early
            }
            .len(),
            0
        );
    }
}
