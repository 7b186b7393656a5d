//! Measures the rate at which data arrives from one loss to another.
//!
//! A steady rate is a policer's sign in Flach et al., "An Internet-Wide Analysis of Traffic Policing"
//! (SIGCOMM 2016): its bucket is empty at each loss, so what passes between two losses is what its
//! rate earned. They fit one rate to a whole transfer. Here each stretch gives its own, so that a
//! pause in which the bucket overflows spoils only that stretch.

use std::ops::Range;

use super::runs::Runs;

/// A stretch of fewer segments is distorted by the tokens that are left at its ends.
const MIN_STRETCH: f64 = 20.0;
/// Two losses are of one burst if at most so many segments and this share of a round trip part them.
const BURST_STEP: f64 = 8.0;
const BURST_STEP_RTT: f64 = 0.125;
/// The rate within bursts counts from so many segments on, and at so many times the stretches' rate.
/// Below that the two agree, and above it the packets came at the link's speed.
const MIN_BURST_SAMPLE: f64 = 32.0;
const BURST_RATES: Range<f64> = 1.2..2.0;
/// One stretch in so many, and at least so many, must agree on a rate, so that it is no accident.
const AGREEING: usize = 4;
/// Rates agree if they are within these multiples of the lowest of a group.
const AGREEMENT: Range<f64> = 0.95..1.1;
/// The IPv4 and TCP headers with timestamps, which a policer counts too.
const HEADERS: f64 = 52.0;

/// The rate of payload in bytes a nanosecond, if there is one.
pub(super) fn rate(runs: &Runs) -> Option<f64> {
    let rtt = runs.rtt_min.as_nanos() as f64;
    let size = f64::from(runs.segment_size);
    let acks: Vec<_> = runs.recent.iter().filter_map(|run| run.ack).collect();
    let mut rates = Vec::new();
    let mut from = *acks.first()?;
    for &to in &acks {
        let (bytes, time) = from.until(to);
        if bytes >= MIN_STRETCH * size && time > rtt {
            rates.push(bytes / time);
            from = to;
        }
    }
    let rate = highest_agreed(rates)?;
    // A sender that pauses may let the bucket overflow in every stretch. The few packets that pass
    // between the losses of one burst still come at the full rate.
    let steps = acks.windows(2).map(|pair| pair[0].until(pair[1]));
    let (bytes, time) = steps
        .filter(|&(bytes, time)| bytes <= BURST_STEP * size && time < BURST_STEP_RTT * rtt)
        .fold((0.0, 0.0), |sum, step| (sum.0 + step.0, sum.1 + step.1));
    let higher = BURST_RATES.start * rate..BURST_RATES.end * rate;
    let is_higher = bytes >= MIN_BURST_SAMPLE * size && higher.contains(&(bytes / time));
    Some(if is_higher { bytes / time } else { rate })
}

/// The [`rate`] in bits a second, headers included.
pub(super) fn bits_on_wire(runs: &Runs) -> Option<u64> {
    Some((rate(runs)? * 8e9 * (1.0 + HEADERS / f64::from(runs.segment_size))) as u64)
}

/// The highest rate that enough of `rates` agree on. Pauses and other flows only ever lower a rate.
fn highest_agreed(mut rates: Vec<f64>) -> Option<f64> {
    rates.sort_by(f64::total_cmp);
    let count = rates.len().div_ceil(AGREEING).max(AGREEING);
    let agrees = |group: &&[f64]| group[count - 1] < AGREEMENT.end * group[0];
    let lowest = rates.windows(count).rfind(agrees)?[0];
    rates.retain(|rate| (AGREEMENT.start * lowest..AGREEMENT.end * lowest).contains(rate));
    Some(rates[rates.len() / 2])
}
