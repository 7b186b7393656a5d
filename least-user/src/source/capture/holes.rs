//! Data that the sender must have sent, though the capture did not show it.
//!
//! Such a hole is a packet that the capture missed, that was reordered, or that was lost before the
//! capture point. The packet that fills the hole, if any does, tells which.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use least_core::units::{Offset, Time};

use super::segment::Segment;
use crate::event::Seq;

const MAX_HOLES: usize = 1024;

/// What tells the order in which two packets were sent.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    time: Time,
    ip_id: Option<u16>,
    tsval: Option<u32>,
}

impl Stamp {
    pub(super) fn of(segment: &Segment, has_ids: bool) -> Self {
        Self {
            time: segment.time,
            ip_id: segment.ip_id.filter(|_| has_ids),
            tsval: segment.tsval(),
        }
    }

    /// Whether this packet left before `other`, which was captured first.
    fn was_overtaken_by(self, other: Stamp) -> bool {
        // Few paths are short enough to repair a loss so soon.
        const TOO_SOON: Duration = Duration::from_millis(1);
        let ticks = (self.tsval.zip(other.tsval)).map(|(own, other)| Seq(own).since(Seq(other)));
        let steps =
            (self.ip_id.zip(other.ip_id)).map(|(own, other)| own.wrapping_sub(other) as i16);
        match (ticks, steps) {
            (Some(ticks), _) if ticks != 0 => ticks < 0,
            (_, Some(steps)) => steps < 0,
            _ => self.time < other.time + TOO_SOON,
        }
    }
}

struct Hole {
    bytes: Range<Offset>,
    /// The packet beyond the hole that revealed it; `None` if an ACK did.
    successor: Option<Stamp>,
}

#[derive(Default)]
pub(super) struct Holes {
    /// In stream order.
    holes: VecDeque<Hole>,
    /// Some hole was dropped for lack of room.
    has_forgotten: bool,
    /// The holes that later data showed, and that were then filled.
    pub(super) filled: u32,
}

/// What filled a hole.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Filler {
    /// Data that was recorded after its own ACK.
    Acknowledged,
    Original,
    Retransmission,
}

impl Holes {
    pub(super) fn open(&mut self, bytes: Range<Offset>, successor: Option<Stamp>) {
        self.holes.push_back(Hole { bytes, successor });
        self.trim();
    }

    fn trim(&mut self) {
        if self.holes.len() > MAX_HOLES {
            self.holes.pop_front();
            self.has_forgotten = true;
        }
    }

    pub(super) fn any_unfilled(&self) -> bool {
        self.has_forgotten || !self.holes.is_empty()
    }

    /// Whether a hole ends within `acked`, which the receiver has just acknowledged.
    pub(super) fn any_within(&self, acked: Range<Offset>) -> bool {
        let first = self.holes.get(self.index(acked.start));
        first.is_some_and(|hole| hole.bytes.end <= acked.end)
    }

    /// The index of the first hole that ends after `offset`.
    fn index(&self, offset: Offset) -> usize {
        self.holes.partition_point(|hole| hole.bytes.end <= offset)
    }

    /// The segments of `size` that are missing from `offset` on.
    pub(super) fn segments_from(&self, offset: Offset, size: u32) -> u64 {
        let later = self.holes.iter().filter(|hole| hole.bytes.end > offset);
        let lengths = later.map(|hole| (hole.bytes.end - hole.bytes.start) as u64);
        lengths.map(|len| len.div_ceil(size.into())).sum()
    }

    /// Takes a packet below the highest byte sent, and tells what it is if it begins in a hole.
    pub(super) fn fill(&mut self, bytes: &Range<Offset>, stamp: Stamp) -> Option<Filler> {
        let mut filler = None;
        let mut index = self.index(bytes.start);
        while (self.holes.get(index)).is_some_and(|hole| hole.bytes.start < bytes.end)
            && let Some(hole) = self.holes.remove(index)
        {
            let successor = hole.successor;
            if successor.is_some() {
                self.filled = self.filled.saturating_add(1);
            }
            if hole.bytes.start <= bytes.start {
                filler = Some(match successor {
                    None => Filler::Acknowledged,
                    Some(successor) if stamp.was_overtaken_by(successor) => Filler::Original,
                    Some(_) => Filler::Retransmission,
                });
            }
            for bytes in [hole.bytes.start..bytes.start, bytes.end..hole.bytes.end] {
                if !bytes.is_empty() {
                    self.holes.insert(index, Hole { bytes, successor });
                    index += 1;
                }
            }
        }
        self.trim();
        filler
    }
}
