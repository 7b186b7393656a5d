//! Sums the needless retransmissions to one peer, and tells what they followed.

use super::finding::{Facts, Finding, Prelude};
use crate::event::Trigger;
use crate::report::causes::TimeoutCause;
use crate::report::outbound::Figures;

/// Any path has a needless probe now and then. They matter from so many on,
const NOTABLE: u64 = 10;
/// and from one in so many of the segments sent.
const NOTABLE_ONE_IN: u64 = 200;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Needless {
    sent: u64,
    /// The connections with needless retransmissions, and the figures of all that retransmitted.
    sum: Option<Finding>,
    figures: Option<Box<Figures>>,
}

impl Needless {
    /// `finding` makes a finding on the connection, given its needless retransmissions.
    pub(super) fn add(&mut self, figures: &Figures, finding: impl FnOnce(u64) -> Finding) {
        self.sent = self.sent.saturating_add(figures.segments_sent);
        if figures.retransmitted > 0 {
            **self.figures.get_or_insert_default() += figures;
        }
        if figures.spurious() > 0 {
            let finding = finding(figures.spurious());
            match &mut self.sum {
                Some(sum) => sum.absorb(&finding),
                None => self.sum = Some(finding),
            }
        }
    }

    /// All retransmissions to the peer.
    pub(super) fn retransmitted(&self) -> u64 {
        self.figures
            .as_ref()
            .map_or(0, |figures| figures.retransmitted)
    }

    /// The finding, if most retransmissions were needless and that is more than a guess.
    pub(super) fn finding(&self) -> Option<Finding> {
        let figures = self.figures.as_ref()?;
        let needless = figures.spurious();
        let is_known =
            figures.lost_max < figures.retransmitted || figures.causes.spurious_for_acks > 0;
        let is_notable = needless >= NOTABLE.max(self.sent / NOTABLE_ONE_IN);
        let mut finding = self.sum.clone()?;
        finding.packets = needless;
        finding.facts = Facts::Needless(figures.retransmitted, prelude(figures));
        (needless > figures.lost && is_known && is_notable).then_some(finding)
    }
}

/// What the needless retransmissions followed, if most have one cause.
pub fn prelude(figures: &Figures) -> Option<Prelude> {
    let causes = &figures.causes;
    let needless = figures.spurious();
    // Whether these triggers sent three quarters of the needless retransmissions.
    let most = |triggers: &[Trigger]| {
        let counts = triggers.iter().map(|&it| causes.spurious[it as usize]);
        counts.fold(0, u64::saturating_add) >= needless - needless / 4
    };
    // A timeout is spurious only if the data was late, and not if its ACK was lost.
    let late_timeouts = causes.timeouts[TimeoutCause::Spurious as usize];
    let was_mostly_late = late_timeouts > causes.timeout_count() / 2;
    let by_timer = [Trigger::Timeout, Trigger::AfterTimeout, Trigger::TailProbe];
    if causes.spurious_for_acks > needless / 2 && !was_mostly_late {
        Some(Prelude::LostAcks)
    } else if most(&[Trigger::Fast]) && late_timeouts == 0 {
        Some(Prelude::Reordering)
    } else if most(&by_timer) && was_mostly_late {
        Some(Prelude::DelaySpikes)
    } else if most(&[Trigger::TailProbe]) {
        Some(Prelude::LateAcks)
    } else if most(&[Trigger::AfterTimeout]) {
        Some(Prelude::GoingBack)
    } else {
        None
    }
}
