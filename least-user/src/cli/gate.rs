//! `--fail-above`: turns the loss rate into an exit status.

use anyhow::{Result, bail, ensure};

use crate::output::{Directions, percent};
use crate::report::{Direction, Summary};

const TOO_LOSSY: u8 = 3;
/// The limit is a decimal fraction, which a float holds only nearly.
const TOLERANCE: f64 = 1.0 + 1e-12;

/// The exit status. A missing loss rate is an error, since a gate must not pass what it did not see.
pub(super) fn status(summary: &Summary, directions: Directions, limit: f64) -> Result<u8> {
    ensure!(
        directions != Directions::In || summary.source.sees_inbound,
        "this recording holds no inbound figures for --fail-above to judge; leave out --direction in"
    );
    let mut judged = Vec::new();
    if directions.has(Direction::Out) {
        judged.push((summary.figures.lost, summary.figures.loss_rate()));
    }
    if directions.has(Direction::In) {
        judged.push((summary.inbound.lost, summary.inbound.loss_rate()));
    }
    let rates = judged.iter().filter_map(|&(_, rate)| rate);
    let highest = rates.fold(0.0, f64::max);
    if judge(highest, limit) == TOO_LOSSY {
        return Ok(TOO_LOSSY);
    }
    let inbound = summary
        .inbound
        .loss_rate()
        .filter(|&rate| rate > limit * TOLERANCE);
    if let Some(rate) = inbound.filter(|_| directions == Directions::Out) {
        log::warn!(
            "the inbound loss rate, {}, is above --fail-above, which judges it only with --direction in or both",
            percent(rate)
        );
    }
    let lacks_rate = |&(lost, rate): &(_, Option<f64>)| lost > 0 && rate.is_none();
    if judged.iter().any(lacks_rate) {
        bail!(
            "the recording was cut short, so --fail-above has no loss rate to judge; \
             record again, and end the watch with Ctrl-C or SIGTERM"
        );
    }
    Ok(0)
}

/// The exit status for one loss rate.
pub(super) fn judge(rate: f64, limit: f64) -> u8 {
    if rate <= limit * TOLERANCE {
        return 0;
    }
    log::info!("the loss rate, {}, is above --fail-above", percent(rate));
    TOO_LOSSY
}
