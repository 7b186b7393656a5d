//! Makes a connection's two rows from what is kept of it.

use std::time::{Duration, SystemTime};

use super::connection::{Detail, Tracked};
use super::gaps::allow_for_gaps;
use crate::estimator::Estimate;
use crate::estimator::inbound::Tally;
use crate::event::{Nanos, Source, Trigger, Warning};
use crate::report::{Cause, Connection, Figures, Inbound, InboundFigures, Life, Method};

/// What the rows need to know of the run.
#[derive(Clone, Copy, Default)]
pub(super) struct Run {
    pub(super) source: Source,
    /// The time of the `Source` event, if there was one.
    pub(super) epoch: Option<Nanos>,
    /// The source ended early, so the last `Totals` of an open connection may be seconds old.
    pub(super) is_cut_short: bool,
}

impl Run {
    pub(super) fn time_of_day(&self, time: Nanos) -> Option<SystemTime> {
        let unix_time = self
            .source
            .unix_time
            .checked_add_signed(time.wrapping_sub(self.epoch?) as i64)?;
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_nanos(unix_time))
    }
}

impl Tracked {
    /// The outbound row as it stands, unless no data was sent.
    pub(super) fn row(&self, run: &Run, is_final: bool) -> Option<Connection> {
        let totals = self.totals();
        if self.detail.is_none() && totals.segments_sent == 0 {
            return None;
        }
        let mut row = Connection {
            id: self.id,
            open: self.identity.open(),
            workload: self.identity.workload(),
            method: self.method(),
            limited_transmit: totals.limited_transmit,
            figures: Figures {
                segments_sent: totals.segments_sent,
                control_retransmits: totals.control_retransmits,
                local_drops: totals.local_drops,
                host_drops: run.source.sees_drops.then(Default::default),
                avoidable_timeouts: totals.avoidable_timeouts,
                rtt_min: totals.rtt_min,
                ..Figures::default()
            },
            cause: None,
            policed_bps: None,
            life: self.life(run),
            is_final,
        };
        if let Some(detail) = &self.detail {
            detail.fill(&mut row, run);
        }
        if run.source.is_capture {
            row.figures.lost_max += u64::from(self.status().possible_tails);
        }
        let figures = &row.figures;
        let has_tried =
            figures.local_drops.is_some_and(|drops| drops > 0) || figures.data_dropped_here > 0;
        (figures.segments_sent > 0 || has_tried).then_some(row)
    }

    /// The inbound row as it stands, unless no data came.
    pub(super) fn inbound_row(&self, run: &Run, is_final: bool) -> Option<Inbound> {
        if !run.source.sees_inbound {
            return None;
        }
        let status = self.status();
        let mut figures = InboundFigures {
            segments_received: self.totals().segments_received,
            host_drops: run.source.sees_drops.then(Default::default),
            warnings: status.inbound_warnings,
            ..InboundFigures::default()
        };
        if let Some(detail) = &self.detail {
            detail.fill_inbound(&mut figures, run, is_final);
        }
        figures.lost_max = (figures.lost_max).saturating_add(status.possible_tails.into());
        let has_data =
            figures.segments_received > 0 || figures.lost > 0 || figures.dropped_here() > 0;
        has_data.then(|| Inbound {
            id: self.id,
            open: self.identity.open(),
            workload: self.identity.workload(),
            method: status.inbound_method,
            figures,
            life: self.life(run),
            is_final,
        })
    }

    fn life(&self, run: &Run) -> Life {
        let ended = self.detail.as_ref().and_then(|detail| detail.ended);
        Life {
            started_at: run.time_of_day(self.started),
            ended_at: ended.and_then(|time| run.time_of_day(time)),
            ended_by: self.status().ended_by,
        }
    }

    fn method(&self) -> Method {
        let outbound = self
            .detail
            .as_ref()
            .and_then(|detail| detail.outbound.as_ref());
        match outbound.map(|it| {
            (
                it.estimators.is_sack_invalid(),
                it.estimators.paper.method(),
            )
        }) {
            Some((true, _)) => Method::Reno,
            _ if self.totals().socket_dsacks.is_some_and(|dsacks| dsacks > 0) => Method::Dsack,
            Some((_, method @ (Method::Dsack | Method::Sack))) => method,
            _ if self.identity.sack() => Method::Sack,
            _ => Method::Reno,
        }
    }
}

impl Detail {
    fn fill(&self, row: &mut Connection, run: &Run) {
        let (figures, mut estimate) = (&mut row.figures, Estimate::default());
        figures.warnings = self.warnings;
        figures.zero_window = Duration::from_millis(self.status.zero_window_ms.into());
        let mut since = None;
        if let Some(outbound) = &self.outbound {
            let diagnosis = outbound
                .diagnosis
                .ahead(|rule| estimate = outbound.estimators.estimate(rule));
            figures.causes = diagnosis.causes(&estimate);
            figures.retransmitted = outbound.retransmitted;
            (figures.lost_min, figures.lost, figures.lost_max) =
                (estimate.lost_min, estimate.lost, estimate.lost_max);
            figures.unacknowledged = estimate.unacknowledged;
            (figures.lost_settled, figures.spurious_settled) =
                outbound.estimators.refined.settled();
            figures.lost_paper = outbound.estimators.paper.lost();
            figures.warnings.merge(estimate.warnings);
            (row.cause, row.policed_bps) = diagnosis.cause(&estimate, &self.status);
            since = diagnosis.since;
        }
        allow_for_gaps(figures, &self.totals, estimate.duplications);
        // Totals come less often than retransmissions do.
        figures.segments_sent = figures.segments_sent.max(figures.retransmitted);
        // The peer itself has most likely dropped these, so their copies were needed.
        for (count, warning) in [
            (self.status.unaccepted, Warning::PeerNotAccepting),
            (self.status.past_window, Warning::PastWindow),
        ] {
            let discarded = figures.lost.min(count.into());
            if discarded > 0 {
                figures.warnings.insert(warning);
                figures.discarded_by_peer += discarded;
                figures.lost -= discarded;
                figures.lost_min = figures.lost_min.saturating_sub(count.into());
            }
        }
        if let Some(upstream) = self.inbound.as_ref().filter(|_| run.source.is_capture) {
            let tally = upstream.tally();
            add_upstream(figures, &tally);
            since = since.into_iter().chain(tally.since).min();
            // The signs of a cause show only at the sender.
            (row.cause, row.policed_bps) = (
                row.cause.filter(|_| tally.lost == 0),
                row.policed_bps.filter(|_| tally.lost == 0),
            );
        }
        if let Some(drops) = &self.drops {
            (figures.host_drops, figures.data_dropped_here) =
                (Some(drops.outbound.clone()), drops.outbound_data);
            take_off_silent_drops(figures);
            since = since.into_iter().chain(drops.since[0]).min();
        }
        let refused = figures.local_drops.unwrap_or(0);
        if refused > 0 {
            figures.warnings.insert(Warning::LocalDrops);
        }
        if refused.max(figures.data_dropped_here) > figures.lost {
            (row.cause, row.policed_bps) = (Some(Cause::ThisHost), None);
        } else if figures.lost == 0 {
            (row.cause, row.policed_bps, since) = (None, None, None);
        }
        figures.since = since.and_then(|time| run.time_of_day(time));
        if run.is_cut_short {
            figures.lost_uncounted = self.retransmits.uncounted_part(figures.lost);
        }
        if row.is_final {
            figures.lost_settled = figures.lost_settled.max(figures.lost);
            figures.spurious_settled = figures.spurious_settled.max(figures.spurious());
        }
    }

    fn fill_inbound(&self, figures: &mut InboundFigures, run: &Run, is_final: bool) {
        let mut tally = self
            .inbound
            .as_ref()
            .map(|inbound| inbound.tally())
            .unwrap_or_default();
        if let Some(drops) = &self.drops {
            figures.host_drops = Some(drops.inbound.clone());
            for count in [&mut tally.lost_min, &mut tally.lost, &mut tally.lost_max] {
                *count = count.saturating_sub(drops.inbound_unseen);
            }
            // The copy of what was dropped here was needed.
            tally.duplicates = tally
                .duplicates
                .saturating_sub(drops.inbound.total() - drops.inbound_unseen);
            tally.since = tally.since.into_iter().chain(drops.since[1]).min();
        }
        if tally.is_overfull {
            figures.warnings.insert(Warning::LedgerFull);
        }
        if !figures.warnings.is_empty() {
            // A missing record may have been a late original's, or any number of holes'.
            (tally.lost_min, tally.lost_max) = (0, tally.lost_max.max(figures.segments_received));
        }
        (figures.lost_min, figures.lost, figures.lost_max) =
            (tally.lost_min, tally.lost, tally.lost_max);
        (figures.duplicates, figures.reordered) = (tally.duplicates, tally.reordered);
        let settled = self.inbound.as_ref().map_or(0, |inbound| inbound.settled());
        figures.lost_settled = if is_final {
            tally.lost
        } else {
            settled.min(tally.lost)
        };
        figures.since = tally.since.and_then(|time| run.time_of_day(time));
        if run.is_cut_short {
            figures.lost_uncounted = self.arrivals.uncounted_part(figures.lost);
        }
    }
}

/// Adds what was lost between the sender and a capture. Each such loss took one more transmission,
/// and so did each duplicate that the source has not given as a retransmission.
fn add_upstream(figures: &mut Figures, tally: &Tally) {
    let Tally { lost, lost_min, .. } = *tally;
    let more = lost + tally.duplicates.saturating_sub(figures.retransmitted);
    figures.segments_sent += more;
    figures.retransmitted += more;
    figures.causes.retransmits[Trigger::Other as usize] += more;
    figures.lost += lost;
    figures.lost_paper += lost;
    figures.lost_min += lost_min;
    figures.lost_max += tally.lost_max;
    if tally.is_overfull {
        figures.warnings.insert(Warning::LedgerFull);
    }
}

/// A qdisc can drop a segment and not tell TCP, which then takes it for sent and lost. It never was
/// on the path, and so its copy is the first that was.
fn take_off_silent_drops(figures: &mut Figures) {
    let silent = figures
        .data_dropped_here
        .saturating_sub(figures.local_drops.unwrap_or(0));
    let mut repaired = silent.min(figures.lost);
    figures.segments_sent = figures
        .segments_sent
        .saturating_sub(silent)
        .max(figures.retransmitted - repaired);
    figures.retransmitted -= repaired;
    figures.lost -= repaired;
    figures.lost_paper = figures.lost_paper.saturating_sub(repaired);
    // A qdisc that refuses a batch may have dropped older segments in its place.
    figures.lost_min = figures.lost_min.saturating_sub(figures.data_dropped_here);
    figures.lost_max -= repaired;
    for count in &mut figures.causes.retransmits {
        let part = repaired.min(*count);
        (*count, repaired) = (*count - part, repaired - part);
    }
}
