//! Sums the loss in one direction of one peer's connections, and decides whether the path is at fault.
//!
//! Connections to one peer share a path, so together they tell more than each does. They outvote one
//! that misreads its pattern, and they show whether the loss strikes all of them or only a few.

use std::time::SystemTime;

use super::finding::{Facts, Finding, Loss};
use crate::report::causes::Cause;
use crate::report::delays::Delays;
use crate::report::sum::{Add, least, most};

/// A count of drops can fall a little short, if the kernel skips a hook or the ring is full. So
/// proven loss must exceed the drops on this machine by over one part in so many.
const DROP_MARGIN_PARTS: u64 = 10;
/// A connection loses steadily from so many separate losses on.
const STEADY_LOSSES: u64 = 5;
/// Few connections lose if the others lose at under one part in so many of their rate,
const RATE_RATIO: f64 = 10.0;
/// though at the same rate the others would have lost at least so many segments.
const EXPECTED_LOSSES: f64 = 30.0;

/// One direction of one connection.
pub(super) struct Sample {
    pub(super) sent: u64,
    /// `sent` is too old to give a rate.
    pub(super) is_sent_stale: bool,
    /// `lost_min`, `lost` and `lost_max`.
    pub(super) lost: [u64; 3],
    /// The segments that another namespace of this machine dropped.
    pub(super) dropped_elsewhere: u64,
    /// The runs in which its losses came.
    pub(super) runs: u64,
    pub(super) cause: Option<Cause>,
    pub(super) policed_bps: Option<u64>,
    pub(super) delays: Option<Delays>,
    /// When it began, and when it ended if it has.
    pub(super) life: [Option<SystemTime>; 2],
}

/// Some of a peer's connections.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Traffic {
    connections: u64,
    sent: u64,
    lost: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct PathLoss {
    /// The sum of the connections with loss that no drop on this machine accounts for.
    sum: Option<Finding>,
    dropped_elsewhere: u64,
    is_sent_stale: bool,
    /// The lost segments of the connections with each cause, indexed by `Cause as usize`.
    votes: [u64; Cause::EVERY.len()],
    /// The connections that lose steadily, and all others.
    steady: Traffic,
    others: Traffic,
    /// When the first of the others began and the last ended, and whether any is still open.
    others_from: Option<SystemTime>,
    others_to: Option<SystemTime>,
    is_other_open: bool,
}

impl PathLoss {
    /// `finding` makes a finding on the connection, given its lost segments.
    pub(super) fn add(&mut self, sample: &Sample, finding: impl FnOnce(u64) -> Finding) {
        let on_path = |count: u64| count.saturating_sub(sample.dropped_elsewhere);
        let [min, lost, max] = sample.lost;
        let (min, lost, max) = (on_path(min), on_path(lost), on_path(max));
        self.dropped_elsewhere.add(&sample.dropped_elsewhere);
        self.is_sent_stale |= sample.is_sent_stale;
        let traffic = if sample.runs >= STEADY_LOSSES {
            &mut self.steady
        } else {
            let [began, ended] = sample.life;
            least(&mut self.others_from, &began);
            most(&mut self.others_to, &ended);
            self.is_other_open |= ended.is_none();
            &mut self.others
        };
        traffic.connections += 1;
        traffic.sent.add(&sample.sent);
        traffic.lost.add(&lost);
        if max == 0 {
            return;
        }
        if let Some(cause) = sample.cause {
            self.votes[cause as usize].add(&lost);
        }
        let mut finding = finding(lost);
        finding.packets = lost;
        if lost == 0 {
            finding.connections = 0;
        } else {
            finding.delays = sample.delays;
        }
        finding.facts = Facts::Loss(Loss {
            min,
            max,
            policed_bps: sample.policed_bps,
            ..Loss::default()
        });
        match &mut self.sum {
            Some(sum) => sum.absorb(&finding),
            None => self.sum = Some(finding),
        }
    }

    /// The finding, if some loss on the path is proven.
    pub(super) fn finding(&self) -> Option<Finding> {
        let mut finding = self.sum.clone()?;
        finding.cause = self.cause(finding.packets);
        let few = self.few(&finding);
        let Facts::Loss(loss) = &mut finding.facts else {
            return None;
        };
        let sent = self.steady.sent.saturating_add(self.others.sent);
        loss.sent = (!self.is_sent_stale).then_some(sent);
        loss.few = few;
        (loss.min > self.dropped_elsewhere / DROP_MARGIN_PARTS).then_some(finding)
    }

    /// The cause of the connections that hold most of the loss, unless many others contradict it.
    fn cause(&self, lost: u64) -> Option<Cause> {
        let votes = |cause: Cause| self.votes[cause as usize];
        let named = self.votes.into_iter().fold(0, u64::saturating_add);
        let wins = |&cause: &Cause| votes(cause) > lost / 2 && votes(cause) >= named / 4 * 3;
        let cause = Cause::EVERY.iter().copied().find(wins);
        cause.filter(|&cause| cause != Cause::ThisHost)
    }

    /// How many connections lose and how many there are, if the rest are spared. A hash of the ports
    /// keeps each connection on one member of an ECMP group or a bond (RFC 2992).
    fn few(&self, finding: &Finding) -> Option<(u64, u64)> {
        let Self { steady, others, .. } = self;
        let expected = steady.lost as f64 / steady.sent.max(1) as f64 * others.sent as f64;
        let are_spared =
            expected >= EXPECTED_LOSSES && RATE_RATIO * (others.lost as f64) < expected;
        let were_there = self.others_from <= finding.until
            && (self.is_other_open || self.others_to >= finding.since);
        // A queue or a policer spares the connections that send slowly.
        let is_by_chance = matches!(finding.cause, None | Some(Cause::Random));
        (are_spared && were_there && is_by_chance && steady.connections <= others.connections)
            .then_some((steady.connections, steady.connections + others.connections))
    }
}
