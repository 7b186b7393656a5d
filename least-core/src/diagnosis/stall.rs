//! Follows a stall: the sender's timers resend data, and the cumulative ACK does not move.
//!
//! One timeout is common. Several in a row show that the data cannot get through, and what came just
//! before them suggests why.

use std::time::Duration;

use crate::estimator::outbound::ClassifiedAck;
use crate::event::{IDLE_PAUSE, Retransmit, Seq, Status, Trigger};
use crate::report::Cause;
use crate::units::{Time, micros};

/// After so many timeouts TCP itself suspects the path (R1 in RFC 9293, section 3.8.3).
const SILENT_TIMEOUTS: u32 = 3;
/// So many are enough if the connection was then given up, or its segments were made smaller.
const STUCK_TIMEOUTS: u32 = 2;
/// Every path carries a segment of this size (RFC 9293, section 3.7.1).
const ALWAYS_FITS: u32 = 536;
/// The timer doubles up to at least this (RFC 6298, section 2.5).
const LEAST_MAX_RTO: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(crate) struct Stall {
    /// The oldest unacknowledged byte.
    snd_una: Seq,
    /// When a timer first and last resent data.
    pub(crate) since: Time,
    pub(crate) until: Time,
    timeouts: u32,
    /// The size of the segment that the last timeout resent.
    size: u32,
    /// The connection had been idle before this data, and the peer has sent nothing since.
    follows_pause: bool,
}

#[derive(Clone, Default)]
pub(super) struct Stalls {
    current: Option<Stall>,
    /// For how long the peer has been quiet, if the source has told that of the next retransmission.
    quiet: Duration,
}

impl Stalls {
    pub(super) fn on_quiet(&mut self, quiet: Duration) {
        self.quiet = quiet;
    }

    /// Gives the former size of a stuck segment that the sender has now made smaller (RFC 4821).
    pub(super) fn on_retransmit(&mut self, time: Time, rtx: &Retransmit) -> Option<u32> {
        let quiet = std::mem::take(&mut self.quiet);
        self.on_snd_una(rtx.snd_una);
        if !matches!(rtx.trigger, Trigger::TailProbe | Trigger::Timeout) {
            return None;
        }
        // A watch may begin in mid-stall. The earlier waits then add up to less than this one.
        let waited = micros(rtx.timeout_us());
        let stall = self.current.get_or_insert(Stall {
            snd_una: rtx.snd_una,
            since: time,
            until: time,
            timeouts: 0,
            size: 0,
            follows_pause: quiet >= IDLE_PAUSE + 2 * waited && waited < LEAST_MAX_RTO,
        });
        stall.until = time;
        if rtx.trigger == Trigger::TailProbe {
            return None;
        }
        let size = rtx.range.len() / rtx.segments();
        let has_shrunk = stall.timeouts >= STUCK_TIMEOUTS && size < stall.size;
        let former_size = std::mem::replace(&mut stall.size, size);
        stall.timeouts = stall.timeouts.saturating_add(1);
        has_shrunk.then_some(former_size)
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck) {
        self.on_snd_una(ack.acked.end.seq());
        if let Some(stall) = &mut self.current {
            stall.follows_pause = false;
        }
    }

    pub(super) fn on_snd_una(&mut self, snd_una: Seq) {
        self.current.take_if(|stall| snd_una.after(stall.snd_una));
    }

    /// The timeouts since the cumulative ACK last moved.
    pub(super) fn timeouts(&self) -> u32 {
        self.current.map_or(0, |stall| stall.timeouts)
    }

    /// The stall in which the connection is or has ended, if it has lasted too long for chance.
    pub(super) fn unanswered(&self, status: &Status) -> Option<Stall> {
        let enough = match status.ended_by {
            Some(_) => STUCK_TIMEOUTS,
            None => SILENT_TIMEOUTS,
        };
        self.current.filter(|stall| stall.timeouts >= enough)
    }
}

impl Stall {
    /// `mean_acked` is the mean size of the segments that got through before.
    pub(super) fn cause(self, mean_acked: Option<u32>) -> Cause {
        let were_smaller = mean_acked.is_some_and(|mean| mean <= self.size / 2);
        if self.follows_pause {
            Cause::IdleTimeout
        } else if self.size > ALWAYS_FITS && were_smaller {
            Cause::MtuBlackHole
        } else {
            Cause::Outage
        }
    }
}
