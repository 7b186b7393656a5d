//! Names what a connection's loss looks like.
//!
//! | Cause | Sign |
//! |---|---|
//! | MTU black hole | a large segment times out again and again, where smaller ones got through |
//! | outage | three quarters of the losses come as whole flights |
//! | full queue | the round trip stands high at each loss |
//! | policer | the round trip does not rise, and from loss to loss data arrives at one rate |
//! | random | losses lie as far apart as they would by chance |
//!
//! The policer's sign is that of Flach et al., "An Internet-Wide Analysis of Traffic Policing"
//! (SIGCOMM 2016): its bucket is empty at each loss, so what passes between two is what its rate
//! earned. They fit one rate to a whole transfer. Here each stretch gives its own, so that a pause
//! in which the bucket overflows spoils only that stretch.

use super::runs::{Run, Runs};
use crate::estimator::Estimate;
use crate::event::{Nanos, Status};
use crate::report::Cause;

/// Fewer losses, or fewer runs of them, show no pattern.
const MIN_LOSSES: u64 = 12;
const MIN_RUNS: usize = 8;
/// An outage takes at least two initial windows of segments (RFC 6928).
const MIN_OUTAGE: u64 = 20;
/// Lilliefors' bound on the Kolmogorov-Smirnov statistic, times the root of the sample's size. An
/// exponential sample exceeds it less than once in a hundred times.
const BY_CHANCE: f64 = 1.35;
/// The IPv4 and TCP headers with timestamps, which a policer counts too.
const HEADERS: f64 = 52.0;

/// The cause, and a policer's rate in bits a second.
pub(super) fn name(
    runs: &Runs,
    estimate: &Estimate,
    status: &Status,
) -> Option<(Cause, Option<u64>)> {
    if runs.is_black_hole(status.mean_acked) {
        return Some((Cause::MtuBlackHole, None));
    }
    let stranded = estimate.unacknowledged * u64::from(runs.is_silent());
    let (recent, size) = (runs.recent(), f64::from(runs.segment_size));
    let lost = |run: &Run| u64::from(run.segments);
    let in_flights: u64 = recent.iter().filter(|run| run.is_flight()).map(lost).sum();
    let all: u64 = recent.iter().map(lost).sum();
    if stranded > all {
        return Some((Cause::Outage, None));
    } else if in_flights + stranded >= MIN_LOSSES && 2 * (in_flights + stranded) > all + stranded {
        // A crowded queue drops a short flight whole too, among losses of other kinds.
        let is_plain =
            in_flights + stranded >= MIN_OUTAGE && 4 * (all - in_flights) <= all + stranded;
        // A flight that was only overtaken looks the same, and so does going back after a timeout.
        // So where the path reorders or loses otherwise, a quarter of these losses must be proven.
        let is_proven = 4 * (estimate.lost_min + stranded) >= in_flights;
        let is_alone = estimate.reorderings == 0 && all == in_flights;
        return (is_plain && (is_proven || is_alone)).then_some((Cause::Outage, None));
    } else if estimate.lost < MIN_LOSSES || recent.len() < MIN_RUNS || estimate.lost_min == 0 {
        // Late originals come in patterns too, so a cause needs some proven loss.
        return None;
    }

    let is_by_chance = is_exponential(recent.iter().filter_map(|run| run.distance).collect());
    let rtt = runs.rtt_min as f64;
    let mut waits: Vec<_> = recent
        .iter()
        .map(|run| (run.srtt as f64 - rtt).max(0.0))
        .collect();
    waits.sort_by(f64::total_cmp);
    let [low, median, high] = [25, 50, 90].map(|percent| waits[waits.len() * percent / 100]);
    let rate = rate(&recent, runs.rtt_min, size);
    // Less than this is a host's own jitter, or the time that a few packets take to pass.
    let is_queued = median > rtt / 4.0 + 500_000.0
        || median > rtt / 20.0 + 500_000.0 && rate.is_some_and(|rate| median * rate > 8.0 * size);
    waits.dedup();
    let is_steady = is_queued && low > 0.8 * high;
    match () {
        _ if is_queued && !is_by_chance || is_steady && waits.len() >= 3 => {
            Some((Cause::FullQueue, None))
        }
        _ if is_steady => None,
        _ if is_by_chance => Some((Cause::Random, None)),
        _ => rate.map(|rate| {
            (
                Cause::Policer,
                Some((rate * 8e9 * (1.0 + HEADERS / size)) as u64),
            )
        }),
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

/// The rate, in bytes a nanosecond, at which data arrives from one loss to another, if there is one.
fn rate(runs: &[Run], rtt: Nanos, size: f64) -> Option<f64> {
    let sightings: Vec<_> = runs.iter().filter_map(|run| run.sighting).collect();
    let (mut rates, mut from) = (Vec::new(), *sightings.first()?);
    for &to in &sightings {
        // A shorter stretch is blurred by the tokens that are left at its ends.
        let (bytes, time) = from.until(to);
        if bytes >= 20.0 * size && time > rtt as f64 {
            rates.push(bytes / time);
            from = to;
        }
    }
    let rate = usual(rates)?;
    // A sender that pauses may let the bucket overflow in every stretch. The few packets that pass
    // between the losses of one burst still come at the full rate.
    let steps = sightings.windows(2).map(|pair| pair[0].until(pair[1]));
    let (bytes, time) = steps
        .filter(|&(bytes, time)| bytes <= 8.0 * size && time < rtt as f64 / 8.0)
        .fold((0.0, 0.0), |sum, step| (sum.0 + step.0, sum.1 + step.1));
    let is_higher = bytes >= 32.0 * size && (1.2 * rate..2.0 * rate).contains(&(bytes / time));
    Some(if is_higher { bytes / time } else { rate })
}

/// The highest rate that a quarter of `rates`, and four at least, agree on within a tenth. Pauses
/// and other flows only ever lower one.
fn usual(mut rates: Vec<f64>) -> Option<f64> {
    rates.sort_by(f64::total_cmp);
    let agreeing = rates.len().div_ceil(4).max(4);
    let highest = rates
        .windows(agreeing)
        .rfind(|rates| rates[agreeing - 1] < 1.1 * rates[0])?[0];
    rates.retain(|&rate| (0.95 * highest..1.1 * highest).contains(&rate));
    Some(rates[rates.len() / 2])
}
