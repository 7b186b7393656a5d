//! When a resent segment's original would have been acknowledged, had it arrived.
//!
//! From then until the ACK of its repair is for how long the loss held the stream up. Both are times
//! of ACKs, so the way back cancels out. The kernel keeps no trace of when the original left. So the
//! time is that of the ACK which first showed its hole, or else of the start of the timer that fired.

use std::collections::VecDeque;
use std::time::Duration;

use least_ebpf::timers::probe_timeout_us;

use crate::estimator::outbound::classify::{Batch, ClassifiedAck, Scoreboard};
use crate::event::Trigger;
use crate::units::{Offset, Span, Time, micros};

/// The most holes that are kept. Further ones lie in the same flight, and so in the same delay.
const MAX_HOLES: usize = 1024;
/// One tick of a 100 Hz clock.
const LONGEST_TICK: Duration = Duration::from_millis(10);

/// When an original was due. That depends on how its flight was sent, which shows only later.
#[derive(Clone, Copy, Default)]
pub(super) struct Due {
    time: Time,
    /// How much earlier the original was due, if the sender goes on to send data beyond `snd_nxt`.
    lag: Duration,
    snd_nxt: Offset,
}

impl Due {
    fn at(time: Time) -> Self {
        Self {
            time,
            ..Self::default()
        }
    }

    /// `snd_nxt` is how far the sender had got when the segment was acknowledged.
    pub(super) fn given(self, snd_nxt: Offset) -> Time {
        if snd_nxt > self.snd_nxt {
            self.time - self.lag
        } else {
            self.time
        }
    }
}

/// What one ACK showed to be missing.
struct Hole {
    /// From the first missing byte to the highest that had arrived.
    bytes: Span,
    shown: Time,
    /// From `snd_una` to `snd_nxt` at that time.
    flight: Span,
    /// The timestamp of the last segment that had arrived in order, and the bytes that were SACKed.
    echo: Option<u32>,
    sacked: i64,
}

#[derive(Default)]
pub(crate) struct Overdue {
    /// The holes above the cumulative ACK, lowest first.
    holes: VecDeque<Hole>,
    /// For how long the peer has sent nothing, if the source has told that of the next retransmission.
    pub(super) quiet: Duration,
}

impl Overdue {
    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck, board: &Scoreboard) {
        while (self.holes.front()).is_some_and(|hole| hole.bytes.end <= board.snd_una) {
            self.holes.pop_front();
        }
        if let Some((start, arrived)) = ack.hole
            && self.holes.back().is_none_or(|last| last.bytes.end <= start)
            && self.holes.len() < MAX_HOLES
        {
            self.holes.push_back(Hole {
                // A duplicate ACK does not tell what has arrived.
                bytes: start.to(board.fack.max(start + 1)),
                shown: ack.time,
                flight: board.snd_una.to(ack.snd_nxt),
                echo: ack.echo,
                sacked: arrived - board.snd_una.0,
            });
        }
    }

    /// When the original that begins at `start` was due. `batch` holds its first retransmission.
    pub(super) fn due(&self, start: Offset, batch: &Batch) -> Due {
        let index = self.holes.partition_point(|hole| hole.bytes.end <= start);
        if let Some(hole) = self
            .holes
            .get(index)
            .filter(|hole| hole.bytes.start <= start)
        {
            return hole.due(start, batch);
        }
        Due::at(self.timer_start(batch))
    }

    /// When an original was due whose hole no ACK has shown. That follows from how long the probe timer
    /// or the retransmission timer ran before `batch`. With any other trigger it is the time of `batch`.
    fn timer_start(&self, batch: &Batch) -> Time {
        let event = batch.event;
        let srtt = micros(event.srtt_us);
        let waited = match (event.trigger, event.waited_us) {
            // Older recordings lack a probe's wait.
            (Trigger::TailProbe, 0) => micros(probe_timeout_us(event.srtt_us, event.outstanding)),
            (Trigger::TailProbe | Trigger::Timeout, waited_us) => micros(waited_us),
            _ => Duration::ZERO,
        };
        // A lone segment's timer runs from its sending.
        if event.outstanding == 1 {
            return batch.time - waited.saturating_sub(srtt);
        }
        // With more in flight, the timer runs from the last ACK, unless the connection was idle after
        // that. Linux's timers fire up to an eighth late. A timeout may also follow a tail loss probe
        // that sent new data, and so left no event.
        let mut longest = waited + waited / 8 + LONGEST_TICK;
        if event.trigger == Trigger::Timeout {
            longest += micros(probe_timeout_us(event.srtt_us, event.outstanding));
        }
        let follows_ack = (waited..=longest).contains(&self.quiet);
        batch.time - if follows_ack { self.quiet } else { waited }
    }
}

impl Hole {
    /// The segment that showed the hole was sent after the missing one at `start`. A sender that is
    /// short of data sends all that it has at once. One that has more to send spreads a flight over a
    /// round trip, on average.
    fn due(&self, start: Offset, batch: &Batch) -> Due {
        if let Some(wait) = self.wait_for_probe(batch) {
            return Due::at(self.shown - wait);
        }
        let size = batch.original_size;
        let distance = (self.bytes.end - start - size).max(size);
        let share = distance as f64 / self.flight.len().max(distance).max(1) as f64;
        Due {
            time: self.shown,
            lag: micros(batch.event.srtt_us).mul_f64(share.max(0.0)),
            snd_nxt: self.flight.end,
        }
    }

    /// The time from the previous ACK to the one that showed this hole, if a tail loss probe drew that.
    ///
    /// A probe that carries new data is no retransmission (RFC 8985, section 7.3), and leaves no event.
    /// Its signs are that nothing else of the flight has arrived, and that TSecr is a probe timeout old.
    fn wait_for_probe(&self, batch: &Batch) -> Option<Duration> {
        /// Without timestamps, a shorter run of losses may as well have ended by chance.
        const LONG_RUN: i64 = 10;
        let (event, size) = (batch.event, batch.original_size);
        // With TSO a probe may be two segments.
        let not_missing = self.flight.len() - self.bytes.len() + self.sacked;
        let is_lone = self.bytes.start == self.flight.start && not_missing <= 2 * size;
        let timeout = micros(probe_timeout_us(event.srtt_us, event.outstanding));
        let wait = timeout + micros(event.rtt_min_us);
        let is_probe = match event.tsval.zip(self.echo) {
            Some((now, echo)) => {
                let age = Duration::from_millis(now.wrapping_sub(echo).into());
                let age = age.saturating_sub(batch.time.since(self.shown));
                // An older echo is from before the connection was idle.
                (wait..2 * wait + LONGEST_TICK).contains(&age)
            }
            None => self.bytes.len() > LONG_RUN * size,
        };
        (is_lone && is_probe).then_some(wait)
    }
}
