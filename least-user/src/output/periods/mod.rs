//! `--interval`: the figures of each period alone.
//!
//! A period's counts are what the run's totals gained in it, so the periods add up to the summary. A
//! retransmission is in the totals from when it is sent, as lost. If a later ACK shows it to have
//! been needless, the loss is taken back from the period that had it. So a period with loss is held
//! until that is settled.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use least_core::units::Time;
use rustc_hash::FxHashMap;

use crate::Tracker;
use crate::event::{Event, Kind};
use crate::report::{Delays, Summary};

/// No period is held for longer. On a dead path nothing settles for many minutes.
const MAX_HOLD: Duration = Duration::from_secs(60);
/// A recording has each open connection's count of segments at least this often, on all but the
/// largest hosts.
const SWEEP_PERIOD: Duration = Duration::from_millis(2500);
/// A longer silence in a file is given as one period, since its clock may have been set.
const MAX_QUIET_PERIODS: u128 = 100_000;

/// What a period counts. Times are in microseconds.
#[derive(Clone, Copy)]
pub(super) enum Count {
    Sent,
    Retransmitted,
    Spurious,
    Lost,
    Delays,
    Delayed,
    Received,
    InboundLost,
    InboundDelays,
    InboundDelayed,
}

/// Indexed by `Count as usize`.
type Counts = [u64; Count::InboundDelayed as usize + 1];

fn totals(summary: &Summary) -> Counts {
    let (outbound, inbound) = (&summary.figures, &summary.inbound);
    let count = |delays: Option<Delays>| delays.map_or(0, |it| it.count);
    let micros = |delays: Option<Delays>| delays.map_or(0, |it| it.total.as_micros() as u64);
    [
        outbound.segments_sent,
        outbound.retransmitted,
        outbound.spurious(),
        outbound.lost,
        count(outbound.delays),
        micros(outbound.delays),
        inbound.segments_received,
        inbound.lost,
        count(inbound.delays),
        micros(inbound.delays),
    ]
}

/// One period of a run.
pub(crate) struct Period {
    /// Its bounds, counted from the start of the run, and as times of day.
    pub(super) from: Duration,
    pub(crate) to: Duration,
    pub(super) times_of_day: [Option<SystemTime>; 2],
    pub(super) sees_inbound: bool,
    counts: Counts,
}

impl Period {
    pub(super) fn get(&self, count: Count) -> u64 {
        self.counts[count as usize]
    }

    pub(super) fn time(&self, count: Count) -> Duration {
        Duration::from_micros(self.get(count))
    }

    pub(super) fn loss_rate(&self) -> Option<f64> {
        share(self.get(Count::Lost), self.get(Count::Sent))
    }

    pub(super) fn inbound_loss_rate(&self) -> Option<f64> {
        let lost = self.get(Count::InboundLost);
        share(lost, self.get(Count::Received).saturating_add(lost))
    }
}

fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0 && part <= whole).then(|| part as f64 / whole as f64)
}

pub(crate) struct Periods {
    interval: Duration,
    /// The start of the current period.
    from: Duration,
    /// The periods that have ended and are not released yet, oldest first.
    held: VecDeque<Period>,
    /// The sum of all periods that have ended, and of the released ones.
    counted: Counts,
    released: Counts,
    /// The settled loss at the end of the last period, outbound and inbound.
    settled: [u64; 2],
    /// In a file: the time of the first event, and whether the file is a capture.
    start: Option<Time>,
    is_capture: bool,
    /// In a recording: when each open connection's segments were last counted, and those counts.
    last_counts: FxHashMap<u64, (Duration, [u64; 2])>,
}

impl Periods {
    pub(crate) fn new(interval: Duration) -> Self {
        Self {
            interval,
            from: Duration::ZERO,
            held: VecDeque::new(),
            counted: Counts::default(),
            released: Counts::default(),
            settled: [0; 2],
            start: None,
            is_capture: false,
            last_counts: FxHashMap::default(),
        }
    }

    /// Ends the current period where the summary does.
    pub(crate) fn end(&mut self, summary: &Summary) {
        self.end_at(summary.elapsed.max(self.from), summary);
    }

    /// Takes a file's event before the tracker does, and ends the periods that lie before it.
    pub(crate) fn observe(&mut self, event: &Event, tracker: &Tracker) {
        let time = Time(event.time);
        let now = time.since(*self.start.get_or_insert(time));
        if now >= self.from + self.interval {
            let summary = tracker.summary();
            self.end_at(self.from + self.interval, &summary);
            let silence = (now - self.from).as_nanos();
            let quiet = silence / self.interval.as_nanos();
            if quiet > MAX_QUIET_PERIODS {
                let rest = Duration::from_nanos((silence % self.interval.as_nanos()) as u64);
                self.end_at(now - rest, &summary);
            }
            while now >= self.from + self.interval {
                self.end_at(self.from + self.interval, &summary);
            }
        }
        match &event.kind {
            Kind::Source(source) => self.is_capture = source.is_capture,
            // A capture counts its segments at the end of each period.
            _ if self.is_capture => {}
            Kind::Open(_) => drop(self.last_counts.insert(event.connection, (now, [0; 2]))),
            Kind::Close | Kind::Forget => drop(self.last_counts.remove(&event.connection)),
            Kind::Totals(totals) => {
                let counts = [totals.segments_sent, totals.segments_received];
                self.spread(event.connection, now, counts);
            }
            _ => {}
        }
    }

    /// Shares a connection's new segments evenly over the time since they were last counted. A
    /// connection that sent none has no event, so that time is at most one sweep's.
    fn spread(&mut self, connection: u64, now: Duration, counts: [u64; 2]) {
        let Some(last) = self.last_counts.get_mut(&connection) else {
            return;
        };
        let (then, before) = std::mem::replace(last, (now, counts));
        let then = then.max(now.saturating_sub(SWEEP_PERIOD));
        let overlapping = self.held.iter_mut().rev().take_while(|it| it.to > then);
        for period in overlapping.filter(|period| period.to <= now) {
            let share = (period.to - period.from.max(then)).div_duration_f64(now - then);
            for (side, count) in [Count::Sent, Count::Received].into_iter().enumerate() {
                let part = (counts[side].saturating_sub(before[side]) as f64 * share) as u64;
                for counts in [&mut period.counts, &mut self.counted] {
                    counts[count as usize] = counts[count as usize].saturating_add(part);
                }
            }
        }
    }

    fn end_at(&mut self, to: Duration, summary: &Summary) {
        let totals = totals(summary);
        self.reverse_verdicts(Count::Lost, Count::Spurious, &totals);
        self.reverse_verdicts(Count::Spurious, Count::Lost, &totals);
        let mut counts = Counts::default();
        for (index, &total) in totals.iter().enumerate() {
            self.take_back(index, self.counted[index].saturating_sub(total), None);
            counts[index] = total.saturating_sub(self.counted[index]);
            self.counted[index] += counts[index];
        }
        let from = std::mem::replace(&mut self.from, to);
        self.held.push_back(Period {
            from,
            to,
            times_of_day: [from, to].map(|time| summary.time_of_day(time)),
            sees_inbound: summary.source.sees_inbound,
            counts,
        });
        self.settled = [summary.figures.settled_loss(), summary.inbound.lost_settled];
    }

    /// Where one total has fallen and the other risen, changes the latest retransmissions' verdicts.
    fn reverse_verdicts(&mut self, old: Count, new: Count, totals: &Counts) {
        let [old, new] = [old as usize, new as usize];
        let fall = self.counted[old].saturating_sub(totals[old]);
        let rise = totals[new].saturating_sub(self.counted[new]);
        self.take_back(old, fall.min(rise), Some(new));
    }

    /// Takes `amount` off one count of the held periods, newest first, and perhaps adds it to another.
    /// What they do not hold is left for later periods to make up.
    fn take_back(&mut self, index: usize, mut amount: u64, instead: Option<usize>) {
        for period in self.held.iter_mut().rev() {
            if amount == 0 {
                return;
            }
            let part = amount.min(period.counts[index]);
            amount -= part;
            for counts in [&mut period.counts, &mut self.counted] {
                counts[index] -= part;
                if let Some(other) = instead {
                    counts[other] += part;
                }
            }
        }
    }

    /// Gives the oldest period, if its figures will not change or the run `is_over`.
    pub(crate) fn release(&mut self, is_over: bool) -> Option<Period> {
        let oldest = self.held.front()?;
        let age = self.from - oldest.to;
        let is_settled = |count: Count, settled: u64| {
            let lost = oldest.get(count);
            lost == 0 || self.released[count as usize].saturating_add(lost) <= settled
        };
        let awaits_sweep = self.start.is_some() && !self.is_capture && age < SWEEP_PERIOD;
        let is_final = !awaits_sweep
            && is_settled(Count::Lost, self.settled[0])
            && is_settled(Count::InboundLost, self.settled[1]);
        if !(is_final || is_over || age >= MAX_HOLD) {
            return None;
        }
        for (sum, count) in self.released.iter_mut().zip(oldest.counts) {
            *sum = sum.saturating_add(count);
        }
        self.held.pop_front()
    }
}
