//! Names what a connection's loss looks like.
//!
//! | Cause | Sign |
//! |---|---|
//! | MTU black hole | a large segment times out again and again, where smaller ones got through |
//! | outage | three quarters of the losses come as whole flights |
//! | full queue | the round trip stands high at each loss |
//! | policer | the round trip does not rise, and from loss to loss data arrives at one rate |
//! | random | losses lie as far apart as they would by chance |

use super::policer;
use super::runs::{Run, Runs};
use crate::estimator::Estimate;
use crate::event::Status;
use crate::report::Cause;

/// Fewer losses, or fewer runs of them, show no pattern.
const MIN_LOSSES: u64 = 12;
const MIN_RUNS: usize = 8;
/// An outage takes at least two initial windows of segments (RFC 6928).
const MIN_OUTAGE: u64 = 20;
/// The least share of the losses that an outage has in whole flights. A crowded queue drops a short
/// flight whole too, but among losses of other kinds.
const OUTAGE_SHARE: f64 = 0.75;
/// The share of an outage that must be proven where the path reorders or loses otherwise. A flight
/// that was only overtaken looks the same, and so does going back after a timeout.
const PROVEN_SHARE: f64 = 0.25;
/// Lilliefors' bound on the Kolmogorov-Smirnov statistic, times the root of the sample's size. An
/// exponential sample exceeds it less than once in a hundred times.
const BY_CHANCE: f64 = 1.35;
/// A rise of the round trip by fewer nanoseconds is a host's own jitter.
const JITTER: f64 = 500_000.0;
/// A further rise by this share of the round trip is a queue at any rate.
const LONG_QUEUE: f64 = 0.25;
/// A rise by this share is a queue only if it holds more segments than a sender's burst does.
const SHORT_QUEUE: f64 = 0.05;
const BURST_SEGMENTS: f64 = 8.0;
/// A full queue has one length: the 25th percentile of its delay is over this share of the 90th.
const STEADY: f64 = 0.8;
/// Fewer distinct delays may be steady only because the round trip was seldom sampled.
const MIN_DISTINCT_DELAYS: usize = 3;

pub(super) fn name(runs: &Runs, estimate: &Estimate, status: &Status) -> Option<Cause> {
    if runs.is_black_hole(status.mean_acked) {
        return Some(Cause::MtuBlackHole);
    }
    let lost = |run: &Run| u64::from(run.segments);
    let in_runs: u64 = runs.recent.iter().map(lost).sum();
    let flights = runs.recent.iter().filter(|run| run.is_flight());
    let in_flights: u64 = flights.map(lost).sum();
    let silenced = runs.is_silent().then_some(estimate.unacknowledged);
    let stranded = silenced.unwrap_or(0);
    let outage = in_flights + stranded;
    let others = in_runs - in_flights;
    if stranded > in_runs {
        Some(Cause::Outage)
    } else if outage >= MIN_LOSSES && outage > others {
        let is_plain =
            outage >= MIN_OUTAGE && outage as f64 >= OUTAGE_SHARE * (outage + others) as f64;
        let is_proven = (estimate.lost_min + stranded) as f64 >= PROVEN_SHARE * in_flights as f64;
        let is_alone = estimate.reorderings == 0 && others == 0;
        (is_plain && (is_proven || is_alone)).then_some(Cause::Outage)
    } else if estimate.lost < MIN_LOSSES || runs.recent.len() < MIN_RUNS || estimate.lost_min == 0 {
        // Late originals come in patterns too, so a cause needs some proven loss.
        None
    } else {
        by_pattern(runs)
    }
}

/// Tells a full queue, random loss and a policer apart.
fn by_pattern(runs: &Runs) -> Option<Cause> {
    let is_by_chance = is_exponential(runs.recent.iter().filter_map(|run| run.distance).collect());
    let rtt = runs.rtt_min.as_nanos() as f64;
    let size = f64::from(runs.segment_size);
    let delay = |run: &Run| (run.flight.srtt.as_nanos() as f64 - rtt).max(0.0);
    let mut delays: Vec<_> = runs.recent.iter().map(delay).collect();
    delays.sort_by(f64::total_cmp);
    let [low, median, high] = [25, 50, 90].map(|percent| delays[delays.len() * percent / 100]);
    delays.dedup();
    let rate = policer::rate(runs);
    let holds_burst = rate.is_some_and(|rate| median * rate > BURST_SEGMENTS * size);
    let exceeds = |share| median > share * rtt + JITTER;
    let is_queued = exceeds(LONG_QUEUE) || exceeds(SHORT_QUEUE) && holds_burst;
    let is_steady = is_queued && low > STEADY * high;
    if is_queued && !is_by_chance || is_steady && delays.len() >= MIN_DISTINCT_DELAYS {
        Some(Cause::FullQueue)
    } else if is_by_chance {
        (!is_steady).then_some(Cause::Random)
    } else {
        rate.map(|_| Cause::Policer)
    }
}

/// Whether `distances` could be those between independent events.
fn is_exponential(mut distances: Vec<f64>) -> bool {
    distances.sort_by(f64::total_cmp);
    let count = distances.len() as f64;
    let mean = distances.iter().sum::<f64>() / count;
    let misfit = |(rank, distance): (usize, &f64)| {
        let expected = 1.0 - (-distance / mean).exp();
        (expected - rank as f64 / count).max((rank + 1) as f64 / count - expected)
    };
    distances.iter().enumerate().map(misfit).fold(0.0, f64::max) * count.sqrt() < BY_CHANCE
}
