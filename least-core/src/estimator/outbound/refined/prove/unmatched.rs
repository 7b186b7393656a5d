//! Unnamed duplicate notices, which wait for a verdict to claim them.
//! `refined/mod.rs` defines the words, such as notice and redundant.

use std::collections::VecDeque;

use crate::estimator::outbound::classify::ClassifiedAck;
use crate::estimator::outbound::refined::{ledger::Segment, path::Path};
use crate::event::Trigger;
use crate::units::{Span, Time};

/// An unnamed notice: when it came, and what was in flight then.
#[derive(Clone, Copy)]
pub(crate) struct Unnamed {
    pub(super) time: Time,
    pub(super) flight: Span,
}

impl Unnamed {
    pub(super) fn of(ack: &ClassifiedAck) -> Self {
        Self {
            time: ack.time,
            flight: ack.acked.start.to(ack.snd_nxt),
        }
    }
}

/// The duplicate notice that was matched to a retransmission.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Notice {
    Dsack,
    /// An unnamed notice that came just when one was due for a redundant retransmission.
    Due,
    /// An unnamed notice that may as well be a neighbouring segment's. The count is the same.
    Nearby,
}

/// Unnamed notices that no redundant retransmission accounts for, oldest first. They were drawn by
/// late originals, or by duplicates that the path made.
#[derive(Clone, Default)]
pub(crate) struct Unmatched(pub(crate) VecDeque<Unnamed>);

impl Unmatched {
    /// Takes the notice for a retransmission, if it has one. Segments must ask in stream order, and
    /// their retransmissions newest first: the newest is the likeliest to have been redundant.
    pub(crate) fn take(&mut self, segment: &Segment, index: usize, path: &Path) -> Option<Notice> {
        let newer = segment.count() - 1 - index;
        if newer < segment.dsacks() {
            return Some(Notice::Dsack);
        } else if newer < segment.dsacks() + usize::from(segment.unnamed) {
            return Some(Notice::Due);
        }
        let is_below = |notice: &mut Unnamed| notice.flight.end <= segment.bytes.start;
        while self.0.pop_front_if(is_below).is_some() {}
        let is_redundant = segment.retransmissions[index].redundant.is_some();
        if segment.is_remainder || !is_redundant && is_too_late(segment, path) {
            return None;
        }
        // A receiver with D-SACK names every duplicate, unless it discards the segment for its old
        // timestamp (PAWS, RFC 7323, section 5.3) while it lacks the data.
        let first_ack = segment.first_ack;
        let may_discard = first_ack.is_none_or(|ack| ack.is_after_paws || ack.is_sack);
        let fits = |notice: &mut Unnamed| {
            let is_discard = may_discard && notice.flight.start < segment.bytes.end;
            (!path.has_dsack || is_discard) && notice.time <= segment.notices_until()
        };
        self.0.pop_front_if(fits).map(|_| Notice::Nearby)
    }
}

/// Whether a retransmission after a timeout is known to have arrived first. For an earlier
/// transmission to arrive after it, the path would have to delay that by as long as the timer ran.
fn is_too_late(segment: &Segment, path: &Path) -> bool {
    let trigger = segment.last().trigger;
    let is_long_after =
        trigger == Trigger::Timeout || trigger == Trigger::AfterTimeout && path.reorderings == 0;
    let is_echoed = segment.first_ack.is_some_and(|ack| ack.echoes_rtx);
    is_long_after && is_echoed
}
