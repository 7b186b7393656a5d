//! Assembles a connection's outbound and inbound rows.

use std::time::Duration;

use super::connection::{Detail, Tracked};
use super::drops::ConnectionDrops;
use super::reconcile;
use super::run::Run;
use crate::estimator::Estimate;
use crate::estimator::inbound::Tally;
use crate::event::Warning;
use crate::report::{
    Cause, Connection, DelayHistogram, Delays, Figures, Inbound, InboundFigures, Life, LossTimes,
    Method,
};
use crate::units::Time;

impl Tracked {
    /// The outbound row as it stands, unless no data was sent.
    pub(super) fn row(&self, run: &Run, is_final: bool) -> Option<Box<Connection>> {
        let totals = self.totals();
        if self.detail.is_none() && totals.segments_sent == 0 {
            return None;
        }
        let mut row = Box::new(Connection {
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
            silence: None,
            needless_between: [None; 2],
            were_acks_dropped_here: false,
        });
        match &self.detail {
            Some(detail) if run.source.is_capture || !detail.has_sent_cleanly() => {
                detail.fill(&mut row, run)
            }
            // In a capture, a pause may hide loss before the capture point.
            None if run.source.is_capture => self.clean.to_detail().fill(&mut row, run),
            _ => row.figures.delays = Some(Delays::default()),
        }
        let figures = &row.figures;
        let has_tried =
            figures.local_drops.is_some_and(|drops| drops > 0) || figures.data_dropped_here > 0;
        (figures.segments_sent > 0 || has_tried).then_some(row)
    }

    /// The inbound row as it stands, unless no data came.
    pub(super) fn inbound_row(&self, run: &Run, is_final: bool) -> Option<Box<Inbound>> {
        if !run.source.sees_inbound {
            return None;
        }
        let (figures, holes) = match &self.detail {
            Some(detail) => detail.inbound_figures(run, is_final),
            None => self.clean.to_detail().inbound_figures(run, is_final),
        };
        let has_data = figures.sent_by_peer() > 0 || figures.dropped_elsewhere > 0;
        has_data.then(|| {
            Box::new(Inbound {
                id: self.id,
                open: self.identity.open(),
                workload: self.identity.workload(),
                method: self.status().inbound_method,
                figures,
                life: self.life(run),
                is_final,
                holes,
            })
        })
    }

    pub(super) fn life(&self, run: &Run) -> Life {
        let ended = self.detail.as_ref().and_then(|detail| detail.ended);
        Life {
            started_at: run.time_of_day(self.started),
            ended_at: ended.and_then(|time| run.time_of_day(time)),
            ended_by: self.status().ended_by,
            seen_at: (self.detail.as_ref()).and_then(|detail| run.time_of_day(detail.seen)),
        }
    }

    fn method(&self) -> Method {
        let outbound = self.detail.as_ref().and_then(|it| it.outbound.as_ref());
        let estimators = outbound.map(|outbound| &outbound.estimators);
        if estimators.is_some_and(|it| it.is_sack_invalid()) {
            return Method::Reno;
        } else if self.totals().socket_dsacks.is_some_and(|dsacks| dsacks > 0) {
            return Method::Dsack;
        }
        match estimators.map(|it| it.paper.method()) {
            Some(method @ (Method::Dsack | Method::Sack)) => method,
            _ if self.identity.sack() => Method::Sack,
            _ => Method::Reno,
        }
    }
}

impl Detail {
    /// Whether there is nothing to estimate or to reconcile, as on most connections.
    fn has_sent_cleanly(&self) -> bool {
        let counts = [
            self.totals.unreported,
            self.totals.local_drops.unwrap_or(0),
            self.status.zero_window_ms.into(),
        ];
        self.outbound.is_none()
            && self.drops.is_none()
            && self.warnings.is_empty()
            && counts == [0; 3]
    }

    fn fill(&self, row: &mut Connection, run: &Run) {
        let figures = &mut row.figures;
        figures.warnings = self.warnings;
        figures.zero_window = Duration::from_millis(self.status.zero_window_ms.into());
        let mut estimate = Estimate::default();
        let mut remainders = 0;
        let mut lost_between = None;
        let mut stall = None;
        let mut times = None;
        if let Some(outbound) = &self.outbound {
            let diagnosis = outbound
                .diagnosis
                .ahead(|rule| estimate = outbound.estimators.estimate(rule));
            figures.causes = diagnosis.causes(&estimate);
            figures.retransmitted = outbound.retransmitted;
            figures.lost_min = estimate.lost_min;
            figures.lost = estimate.lost;
            figures.lost_max = estimate.lost_max;
            figures.unacknowledged = estimate.unacknowledged;
            (figures.lost_settled, figures.spurious_settled) =
                outbound.estimators.refined.settled();
            figures.lost_paper = outbound.estimators.paper.lost();
            figures.warnings.merge(estimate.warnings);
            (row.cause, row.policed_bps) = diagnosis.cause(&estimate, &self.status);
            row.needless_between = run.times_of_day(diagnosis.needless_between);
            remainders = diagnosis.mtu_remainders();
            lost_between = diagnosis.lost_between;
            stall = diagnosis.unanswered(&self.status);
            times = Some(LossTimes {
                timeline: diagnosis.timeline,
                delays: diagnosis.delays,
                settled: outbound.diagnosis.delays,
            });
        }
        let no_drops = ConnectionDrops::default();
        let drops = self.drops.as_deref().unwrap_or(&no_drops);
        if self.drops.is_some() {
            let mut all = drops.outbound.here.clone();
            all.merge(&drops.acks);
            figures.host_drops = Some(all);
        }
        figures.data_dropped_here = drops.outbound.here.total();
        figures.dropped_elsewhere = drops.outbound.elsewhere;
        row.were_acks_dropped_here = drops.has_lost_acks;
        // In a capture, the inbound estimator follows this sender's data up to the capture point.
        let upstream = run.source.is_capture.then(|| self.inbound_tally());
        lost_between = spanning(lost_between, drops.outbound.between);
        lost_between = spanning(lost_between, upstream.and_then(|tally| tally.between));

        let duplications = estimate.duplications;
        reconcile::outbound(figures, self, duplications, remainders, upstream.as_ref());

        // Away from the sender, a capture has the holes of the loss before it.
        if upstream.is_some_and(|tally| tally.lost > estimate.lost) {
            times = self.inbound.as_ref().map(|inbound| inbound.times());
        }
        let lacks_acks = [
            Warning::AcksUnseen,
            Warning::OneDirection,
            Warning::EventsDropped,
        ]
        .into_iter()
        .any(|warning| figures.warnings.contains(warning));
        let missing = figures.lost + figures.data_dropped_here + figures.discarded_by_peer;
        let times = times.filter(|_| missing > 0);
        figures.timeline = times.map(|times| Box::new(times.timeline));
        if !lacks_acks {
            (figures.delays, figures.delays_settled) =
                delays(times.as_ref(), figures.lost, row.is_final);
        }

        let here = figures
            .data_dropped_here
            .max(figures.local_drops.unwrap_or(0));
        let on_machine = here + drops.outbound.elsewhere - drops.outbound.doomed;
        let on_path =
            (figures.lost + drops.outbound.doomed).saturating_sub(drops.outbound.elsewhere);
        let is_stalled_here = stall.is_some_and(|stall| drops.last >= Some(stall.since));
        if on_machine > on_path || is_stalled_here {
            row.cause = Some(Cause::ThisHost);
        } else if figures.lost == 0 || upstream.is_some_and(|tally| tally.lost > 0) {
            // Loss before the capture point shows none of the signs of a cause.
            row.cause = None;
        }
        row.policed_bps
            .take_if(|_| row.cause != Some(Cause::Policer));
        if let Some(stall) = stall.filter(|_| !is_stalled_here) {
            row.silence = Some(run.times_of_day(Some([stall.since, stall.until])));
        }
        if figures.lost > 0 || row.cause.is_some() {
            [figures.since, figures.until] = run.times_of_day(lost_between);
        }
        if run.is_cut_short {
            figures.lost_uncounted = self.retransmits.uncounted_part(figures.lost);
        }
        if row.is_final {
            figures.lost_settled = figures.lost_settled.max(figures.lost);
            figures.spurious_settled = figures.spurious_settled.max(figures.spurious());
        }
    }

    fn inbound_tally(&self) -> Tally {
        let inbound = self.inbound.as_ref();
        inbound.map(|inbound| inbound.tally()).unwrap_or_default()
    }

    /// The figures, and how many separate losses there were.
    fn inbound_figures(&self, run: &Run, is_final: bool) -> (InboundFigures, u64) {
        let tally = self.inbound_tally();
        let mut figures = InboundFigures {
            segments_received: self.totals.segments_received,
            lost_min: tally.lost_min,
            lost: tally.lost,
            lost_max: tally.lost_max,
            duplicates: tally.duplicates,
            reordered: tally.reordered,
            host_drops: run.source.sees_drops.then(Default::default),
            warnings: self.status.inbound_warnings,
            ..InboundFigures::default()
        };
        let mut between = tally.between;
        if let Some(drops) = &self.drops {
            figures.host_drops = Some(drops.inbound.here.clone());
            figures.dropped_elsewhere = drops.inbound.elsewhere;
            between = spanning(between, drops.inbound.between);
        }
        [figures.since, figures.until] = run.times_of_day(between);
        if tally.is_overfull {
            figures.warnings.insert(Warning::LedgerFull);
        }

        reconcile::inbound(&mut figures, self);

        let estimator = self.inbound.as_ref().filter(|_| figures.missing() > 0);
        let times = estimator.map(|inbound| Box::new(inbound.times()));
        figures.timeline = times.as_ref().map(|times| Box::new(times.timeline));
        if figures.warnings.is_empty() {
            (figures.delays, figures.delays_settled) =
                delays(times.as_deref(), figures.lost, is_final);
        }

        figures.lost_settled = figures.lost;
        if !is_final {
            let settled = self.inbound.as_ref().map_or(0, |inbound| inbound.settled());
            figures.lost_settled = settled.min(figures.lost);
        }
        if run.is_cut_short {
            figures.lost_uncounted = self.arrivals.uncounted_part(figures.lost);
        }
        (figures, tally.occasions)
    }
}

/// A row's `delays` and `delays_settled`. They are unknown if no delay shows for what was `lost`.
fn delays(
    times: Option<&LossTimes>,
    lost: u64,
    is_final: bool,
) -> (Option<Delays>, Option<Box<DelayHistogram>>) {
    let Some(&(mut times)) = times else {
        return ((lost == 0).then(Delays::default), None);
    };
    times.delays.end();
    let sum = times.delays.sum();
    let settled = if is_final {
        times.delays
    } else {
        times.settled
    };
    (
        (sum.count > 0 || lost == 0).then_some(sum),
        settled.histogram(),
    )
}

/// The first and the last of the times in two such pairs.
fn spanning(a: Option<[Time; 2]>, b: Option<[Time; 2]>) -> Option<[Time; 2]> {
    let times = b.into_iter().flatten();
    times.fold(a, |between, time| Some(time.widen(between)))
}
