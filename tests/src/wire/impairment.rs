//! What one direction of a path does to a packet.

use std::collections::VecDeque;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// One direction of a path. Shares are fractions; the default is a perfect wire.
///
/// SYNs and bare FINs are delayed but otherwise spared, so that a socket's count of
/// retransmissions covers data alone. A script can still drop them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impairment {
    /// The one-way delay.
    pub delay: Duration,
    /// The share of packets dropped at random.
    pub loss: f64,
    /// The mean length of a run of such drops; `None` makes them independent.
    pub burst: Option<f64>,
    /// The share of packets that come late, and are overtaken.
    pub late: f64,
    /// How late they come at most; the extra delay is uniform.
    pub late_by: Duration,
    /// The share of packets delivered twice.
    pub duplicate: f64,
    /// A rate limit.
    pub bottleneck: Option<Bottleneck>,
    /// A rate limit with no queue.
    pub policer: Option<Policer>,
    /// An MTU black hole: longer packets vanish.
    pub largest: Option<u32>,
    /// Delay spikes: nothing leaves the queue while one lasts.
    pub hold: Option<Periodic>,
    /// Outages: all is dropped while one lasts.
    pub blackout: Option<Periodic>,
    /// ACK thinning (RFC 3449, section 5.2.1): packets leave once in this long, and of a flow's
    /// pure ACKs that wait, only the last goes on.
    pub thinning: Option<Duration>,
}

/// A rate limit behind a drop-tail queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bottleneck {
    /// The rate, counting IP headers.
    pub megabits_per_second: f64,
    /// How many packets the queue takes.
    pub queue: usize,
}

/// A token bucket that drops what finds too few tokens in it (RFC 2697). It starts full.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policer {
    /// The rate, counting IP headers.
    pub megabits_per_second: f64,
    /// The size of the bucket, in bytes.
    pub burst: u32,
}

/// A recurring spell. The seed picks when the first begins, within a period of the first packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Periodic {
    /// How long it lasts.
    pub length: Duration,
    /// From the start of one to the start of the next.
    pub every: Duration,
}

impl Periodic {
    /// What remains of the spell that is under way after `elapsed`, if one is.
    fn remaining(self, elapsed: Duration, phase: f64) -> Option<Duration> {
        let first = self.every.saturating_sub(self.length).mul_f64(phase);
        let since = elapsed.checked_sub(first)?.as_nanos();
        let into = Duration::from_nanos(since.checked_rem(self.every.as_nanos())? as u64);
        (into < self.length).then(|| self.length - into)
    }
}

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The script said so.
    Script,
    /// Random loss.
    Random,
    /// The bottleneck's queue was full.
    Overflow,
    /// The policer had too few tokens.
    Policed,
    /// It was longer than the path carries.
    TooLarge,
    /// An outage.
    Blackout,
    /// A later ACK took its place.
    Thinned,
}

pub(super) struct Passage {
    pub(super) arrival: Duration,
    pub(super) twice: bool,
    /// Where ACKs are thinned, the turn in which it leaves.
    pub(super) turn: Option<Duration>,
}

/// An [`Impairment`] at work.
pub(super) struct Lane {
    impairment: Impairment,
    random: ChaCha8Rng,
    phase: f64,
    first_packet: Option<Duration>,
    in_burst: bool,
    /// When the policer's bucket will be full again.
    full_at: Duration,
    /// When each queued packet leaves the bottleneck.
    departures: VecDeque<Duration>,
}

impl Lane {
    pub(super) fn new(impairment: Impairment, seed: u64, stream: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        // Drawn before the streams part, so that spells on both directions keep in step.
        let phase = random.random();
        random.set_stream(stream);
        Self {
            impairment,
            random,
            phase,
            first_packet: None,
            in_burst: false,
            full_at: Duration::ZERO,
            departures: VecDeque::new(),
        }
    }

    pub(super) fn cross(
        &mut self,
        now: Duration,
        size: u32,
        spared: bool,
    ) -> Result<Passage, Cause> {
        while self.departures.front().is_some_and(|&time| time <= now) {
            self.departures.pop_front();
        }
        if !spared && let Some(cause) = self.reason_to_drop(now, size) {
            return Err(cause);
        }
        let departure = self.enqueue(now, size);
        let turn = self.impairment.thinning.map(|period| {
            Duration::from_nanos(departure.as_nanos().next_multiple_of(period.as_nanos()) as u64)
        });
        let mut arrival = turn.unwrap_or(departure) + self.impairment.delay;
        if !spared && self.chance(self.impairment.late) {
            arrival += self.impairment.late_by.mul_f64(self.random.random());
        }
        let twice = !spared && self.chance(self.impairment.duplicate);
        Ok(Passage {
            arrival,
            twice,
            turn,
        })
    }

    fn reason_to_drop(&mut self, now: Duration, size: u32) -> Option<Cause> {
        let queue = self.impairment.bottleneck.map_or(usize::MAX, |b| b.queue);
        if self.spell(self.impairment.blackout, now).is_some() {
            Some(Cause::Blackout)
        } else if self
            .impairment
            .largest
            .is_some_and(|largest| size > largest)
        {
            Some(Cause::TooLarge)
        } else if !self.has_tokens(now, size) {
            Some(Cause::Policed)
        } else if self.random_loss() {
            Some(Cause::Random)
        } else {
            (self.departures.len() >= queue).then_some(Cause::Overflow)
        }
    }

    /// Takes the packet's tokens, if the bucket has them.
    fn has_tokens(&mut self, now: Duration, size: u32) -> bool {
        let Some(policer) = self.impairment.policer else {
            return true;
        };
        let time_for = |bytes: u32| {
            Duration::from_secs_f64(f64::from(bytes) * 8.0 / (policer.megabits_per_second * 1e6))
        };
        let full_at = self.full_at.max(now) + time_for(size);
        let has_tokens = full_at - now <= time_for(policer.burst);
        if has_tokens {
            self.full_at = full_at;
        }
        has_tokens
    }

    /// Bursts follow Gilbert's two-state model, tuned so that the long-run share is `loss`.
    fn random_loss(&mut self) -> bool {
        let Impairment { loss, burst, .. } = self.impairment;
        self.in_burst = self.chance(match burst {
            None => loss,
            Some(mean) if self.in_burst => 1.0 - 1.0 / mean,
            Some(mean) => loss / (mean * (1.0 - loss)),
        });
        self.in_burst
    }

    fn enqueue(&mut self, now: Duration, size: u32) -> Duration {
        let mut departure = self.departures.back().copied().unwrap_or(now);
        departure += self
            .spell(self.impairment.hold, departure)
            .unwrap_or_default();
        if let Some(bottleneck) = self.impairment.bottleneck {
            let bits = f64::from(size) * 8.0;
            departure += Duration::from_secs_f64(bits / (bottleneck.megabits_per_second * 1e6));
        }
        self.departures.push_back(departure);
        departure
    }

    fn spell(&mut self, periodic: Option<Periodic>, time: Duration) -> Option<Duration> {
        let origin = *self.first_packet.get_or_insert(time);
        periodic?.remaining(time.saturating_sub(origin), self.phase)
    }

    fn chance(&mut self, share: f64) -> bool {
        share > 0.0 && self.random.random::<f64>() < share
    }
}
