//! Names what the pattern of a connection's loss looks like.
//!
//! | Cause | Sign |
//! |---|---|
//! | outage | three quarters of the losses come as whole flights, each followed by a timeout |
//! | full queue | the round trip stands high at each loss |
//! | policer | the round trip does not rise, and from loss to loss data arrives at one rate |
//! | random | losses are sparse, and lie as far apart as they would by chance |
//!
//! Each cause needs its own sign, and that of another casts doubt on it. Between them lies a margin in
//! which none is named, since wrong advice is worse than none.

use std::time::Duration;

use super::policer;
use super::runs::{Run, Runs};
use crate::estimator::Estimate;
use crate::report::Cause;

/// Fewer losses, or fewer runs of them, show no pattern.
const MIN_LOSSES: u64 = 12;
const MIN_RUNS: usize = 8;
/// An outage takes at least two initial windows of segments (RFC 6928).
const MIN_OUTAGE: u64 = 20;
/// An outage, or a smaller MTU, is the cause only while it accounts for this share of the losses.
const MAIN_SHARE: f64 = 0.75;
/// The share of an outage that must be proven where the path reorders or loses otherwise. A flight
/// that was only overtaken looks the same, and so does going back after a timeout.
const PROVEN_SHARE: f64 = 0.25;
/// Below this round trip a whole flight leaves in one burst, and the hosts' own delays rival a queue's.
const SHORT_PATH: Duration = Duration::from_millis(1);
/// Lilliefors' bound on the Kolmogorov-Smirnov statistic, times the root of the sample's size. An
/// exponential sample exceeds it less than once in a hundred times.
const BY_CHANCE: f64 = 1.35;
/// Losses are sparse up to this share of the segments. Denser ones lie so few segments apart that
/// any spacing passes for chance.
const SPARSE: f64 = 0.1;
/// A rise of the round trip by fewer nanoseconds is a host's own jitter.
const JITTER: f64 = 500_000.0;
/// A further rise by this share of the round trip is a queue at any rate.
const LONG_QUEUE: f64 = 0.25;
/// A rise by this share is a queue only if it holds more segments than a sender's burst does. Half of
/// both may be a shaper's short queue.
const SHORT_QUEUE: f64 = 0.05;
const BURST_SEGMENTS: f64 = 8.0;
/// A full queue has one length: the 25th percentile of its delay is over this share of the 90th.
/// Over the second share, it may have.
const STEADY: f64 = 0.8;
const FAIRLY_STEADY: f64 = 0.5;
/// Fewer distinct delays may be steady only because the round trip was seldom sampled.
const MIN_DISTINCT_DELAYS: usize = 3;
/// A queue delivers while it drops, so that ACKs go on and at most this share of its runs end in a timeout.
const RARE_TIMEOUTS: f64 = 0.05;

/// `of_mtu` is the cause of the segments that were lost for their size, and their number.
pub(super) fn name(
    runs: &Runs,
    of_mtu: Option<(Cause, u64)>,
    estimate: &Estimate,
) -> Option<Cause> {
    let lost = |run: &Run| u64::from(run.segments);
    let in_runs: u64 = runs.recent.iter().map(lost).sum();
    let is_most = |part: u64, others: u64| part as f64 >= MAIN_SHARE * (part + others) as f64;
    if let Some((cause, too_large)) = of_mtu
        && is_most(too_large, in_runs)
    {
        return Some(cause);
    }
    // On a short path a policer drops a whole flight too, but has tokens again by the first timeout.
    let timeouts = if runs.rtt_min < SHORT_PATH { 2 } else { 1 };
    let is_outage = |run: &&Run| run.is_flight() && run.flight.backoff >= timeouts;
    let outage: u64 = runs.recent.iter().filter(is_outage).map(lost).sum();
    let others = in_runs - outage;
    if outage >= MIN_LOSSES && outage > others {
        let is_plain = outage >= MIN_OUTAGE && is_most(outage, others);
        let is_proven = estimate.lost_min as f64 >= PROVEN_SHARE * outage as f64;
        let is_alone = estimate.reorderings == 0 && others == 0;
        (is_plain && (is_proven || is_alone)).then_some(Cause::Outage)
    } else if estimate.lost < MIN_LOSSES || runs.recent.len() < MIN_RUNS || estimate.lost_min == 0 {
        // Late originals come in patterns too, so a cause needs some proven loss.
        None
    } else {
        by_pattern(runs, in_runs as f64)
    }
}

/// Tells a full queue, random loss and a policer apart. `lost` is the sum of the runs.
fn by_pattern(runs: &Runs, lost: f64) -> Option<Cause> {
    let distances: Vec<_> = runs.recent.iter().filter_map(|run| run.distance).collect();
    let is_sparse = lost < SPARSE * (lost + distances.iter().sum::<f64>());
    let is_by_chance = is_exponential(distances);
    let is_short = runs.rtt_min < SHORT_PATH;
    let rate = policer::rate(runs);
    let delay = Delay::of(runs);
    let rises_by = |share| delay.median > share * runs.rtt_min.as_nanos() as f64 + JITTER;
    let segments_in = |delay: f64| delay * rate.unwrap_or(0.0) / f64::from(runs.segment_size);

    let is_queued =
        rises_by(LONG_QUEUE) || rises_by(SHORT_QUEUE) && segments_in(delay.median) > BURST_SEGMENTS;
    let is_steady = delay.low > STEADY * delay.high && delay.distinct >= MIN_DISTINCT_DELAYS;
    if is_queued && (!is_by_chance || is_steady && !is_short) {
        let timed_out = runs.recent.iter().filter(|run| run.flight.backoff > 0);
        let may_be_hosts = timed_out.count() as f64 > RARE_TIMEOUTS * runs.recent.len() as f64;
        (!(is_short && may_be_hosts)).then_some(Cause::FullQueue)
    } else if is_by_chance {
        let may_be_queue = is_queued && delay.low > FAIRLY_STEADY * delay.high;
        (is_sparse && !may_be_queue).then_some(Cause::Random)
    } else {
        let may_be_queue = segments_in(delay.low) > BURST_SEGMENTS / 2.0
            && (is_short || rises_by(SHORT_QUEUE / 2.0));
        rate.filter(|_| !may_be_queue).map(|_| Cause::Policer)
    }
}

/// By how many nanoseconds the round trip exceeded its least at the losses.
struct Delay {
    /// The 25th, 50th and 90th percentile.
    low: f64,
    median: f64,
    high: f64,
    /// How many different values there are.
    distinct: usize,
}

impl Delay {
    /// `runs` must hold a run.
    fn of(runs: &Runs) -> Self {
        let delay = |run: &Run| run.flight.srtt.saturating_sub(runs.rtt_min);
        let mut delays: Vec<_> = runs.recent.iter().map(delay).collect();
        delays.sort_unstable();
        let percentile = |percent: usize| delays[delays.len() * percent / 100].as_nanos() as f64;
        Self {
            low: percentile(25),
            median: percentile(50),
            high: percentile(90),
            distinct: delays.chunk_by(PartialEq::eq).count(),
        }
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
