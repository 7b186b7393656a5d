//! What the sender knows of each segment that it has sent.

use std::ops::Range;
use std::time::Duration;

use super::timer::Timed;

/// Duplicate ACKs, or SACKed segments above a hole, that signal a loss.
pub(super) const THRESHOLD: u32 = 3;

#[derive(Default)]
pub(super) struct Scoreboard {
    segments: Vec<Segment>,
    /// The oldest unacknowledged segment.
    pub(super) una: u32,
    /// The shortest round trip of a segment that was sent once.
    pub(super) rtt_min: Option<Duration>,
}

#[derive(Default)]
struct Segment {
    first_sent: Duration,
    last_sent: Duration,
    was_resent: bool,
    is_sacked: bool,
    /// If it was resent in this recovery: the first new segment to follow that copy.
    follower: Option<u32>,
}

impl Scoreboard {
    /// The first segment that has never been sent.
    pub(super) fn high(&self) -> u32 {
        self.segments.len() as u32
    }

    pub(super) fn outstanding(&self) -> u32 {
        self.high() - self.una
    }

    pub(super) fn is_sacked(&self, segment: u32) -> bool {
        let known = self.segments.get(segment as usize);
        known.is_some_and(|known| known.is_sacked)
    }

    pub(super) fn on_send(&mut self, now: Duration, segment: u32) {
        let high = self.high();
        match self.segments.get_mut(segment as usize) {
            Some(old) => (old.last_sent, old.was_resent, old.follower) = (now, true, Some(high)),
            None => self.segments.push(Segment {
                first_sent: now,
                last_sent: now,
                ..Segment::default()
            }),
        }
    }

    /// Takes in a cumulative ACK above `una`.
    pub(super) fn advance(&mut self, now: Duration, next: u32) -> Timed {
        let covered = &self.segments[self.una as usize..next as usize];
        let timed = Timed {
            segment: self.una,
            since_first: now - covered[0].first_sent,
            since_last: now - covered[0].last_sent,
            is_ambiguous: covered.iter().any(|segment| segment.was_resent),
        };
        if !timed.is_ambiguous {
            let newest = now - covered[covered.len() - 1].first_sent;
            self.rtt_min = Some(self.rtt_min.map_or(newest, |least| least.min(newest)));
        }
        self.una = next;
        timed
    }

    /// Takes in SACK blocks, and tells whether they held any news.
    pub(super) fn mark(&mut self, blocks: &[Range<u32>]) -> bool {
        let mut is_news = false;
        for segment in blocks.iter().cloned().flatten() {
            is_news |= !std::mem::replace(&mut self.segments[segment as usize].is_sacked, true);
        }
        is_news
    }

    /// After a timeout the receiver may have reneged (RFC 2018, section 5).
    pub(super) fn forget_sacks(&mut self) {
        for segment in &mut self.segments[self.una as usize..] {
            segment.is_sacked = false;
        }
    }

    pub(super) fn begin_recovery(&mut self) {
        for segment in &mut self.segments[self.una as usize..] {
            segment.follower = None;
        }
    }

    /// The first hole not yet resent that has `evidence` SACKed segments or more above it.
    pub(super) fn next_hole(&self, evidence: u32) -> Option<u32> {
        let due = self.holes().filter(|(_, _, above)| *above >= evidence);
        let fresh = due.filter(|(_, hole, _)| hole.follower.is_none());
        fresh.map(|(number, ..)| number).min()
    }

    /// `SetPipe` of RFC 3517.
    pub(super) fn pipe(&self) -> u32 {
        self.holes()
            .map(|(_, hole, above)| {
                u32::from(above < THRESHOLD) + u32::from(hole.follower.is_some())
            })
            .sum()
    }

    /// The first hole whose copy was sent before a segment of this block (SACK+).
    pub(super) fn overtaken_copy(&self, block: &Range<u32>) -> Option<u32> {
        self.holes()
            .filter(|(_, hole, _)| hole.follower.is_some_and(|follower| follower < block.end))
            .map(|(number, ..)| number)
            .min()
    }

    /// Each segment not known to have arrived, from the top, with the count of SACKed above it.
    fn holes(&self) -> impl Iterator<Item = (u32, &Segment, u32)> {
        let mut above = 0;
        (self.una..self.high()).rev().filter_map(move |number| {
            let segment = &self.segments[number as usize];
            above += u32::from(segment.is_sacked);
            (!segment.is_sacked).then_some((number, segment, above))
        })
    }
}
