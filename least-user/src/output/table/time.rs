//! The table's lines on when things happened: events, periods and the timeline of loss.

use std::time::{Duration, SystemTime};

use crate::output::breakdown::Breakdown;
use crate::output::event::describe;
use crate::output::periods::{Count, Period};
use crate::output::scope::Directions;
use crate::output::text::{bars, clock, exact_clock, grouped, peak, percent, seconds};
use crate::report::{Direction, Judged, Summary};

/// The most columns of a timeline.
const COLUMNS: u64 = 40;

/// The time of day, or else the time since the start of the run.
fn moment(time_of_day: Option<SystemTime>, elapsed: Duration) -> String {
    time_of_day.map_or_else(|| format!("{:.6}", elapsed.as_secs_f64()), exact_clock)
}

pub(super) fn event(judged: &Judged) -> String {
    let at = moment(judged.time_of_day, Duration::from_nanos(judged.at));
    let (open, what) = (&judged.open, describe(&judged.what));
    format!("{at} {} > {} {what}", open.local, open.remote)
}

pub(super) fn period(period: &Period) -> String {
    let count = |count| grouped(period.get(count));
    let loss = |lost, rate: Option<f64>, delayed| {
        let mut text = format!("lost {}", count(lost));
        if let Some(rate) = rate.filter(|&rate| rate > 0.0) {
            text += &format!(" ({})", percent(rate));
        }
        if period.get(delayed) > 0 {
            text += &format!(", delayed {}", seconds(period.time(delayed)));
        }
        text
    };
    let mut line = format!(
        "{} +{}: sent {}, retransmitted {}, {}",
        moment(period.times_of_day[0], period.from),
        seconds(period.to - period.from),
        count(Count::Sent),
        count(Count::Retransmitted),
        loss(Count::Lost, period.loss_rate(), Count::Delayed),
    );
    if period.get(Count::Received) > 0 || period.get(Count::InboundLost) > 0 {
        let rate = period.inbound_loss_rate();
        let loss = loss(Count::InboundLost, rate, Count::InboundDelayed);
        line += &format!("; received {}, {loss}", count(Count::Received));
    }
    line
}

/// A line for each direction that lost data, with a bar for each equal part of the run.
pub(super) fn timelines(summary: &Summary, directions: Directions) -> Breakdown {
    let end = |elapsed| (summary.time_of_day(elapsed)).map_or_else(|| seconds(elapsed), clock);
    let both = [
        ("Loss out", Direction::Out, &summary.figures.timeline),
        ("Loss in", Direction::In, &summary.inbound.timeline),
    ];
    let mut lines = Breakdown::new();
    for (label, direction, timeline) in both {
        let Some(timeline) = timeline.as_ref().filter(|_| directions.has(direction)) else {
            continue;
        };
        let columns = summary.columns(timeline, COLUMNS);
        let losses = Vec::from_iter(columns.iter().map(|&count| count as f32));
        let peak = peak(&losses);
        if peak > 0.0 {
            let bars = bars(&losses, peak, 0, 1);
            let (from, to) = (end(Duration::ZERO), end(summary.elapsed));
            lines.push((label, format!("{from} {bars} {to}")));
        }
    }
    lines
}
