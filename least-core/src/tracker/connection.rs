//! One connection: its estimators, its diagnosis, and the row that they give together.

use super::TrackerOptions;
use super::gaps::allow_for_gaps;
use crate::diagnosis::Diagnosis;
use crate::estimator::{Estimate, Estimators};
use crate::event::{Kind, Nanos, Open, Totals, Warning, Warnings};
use crate::report::{Connection, Figures, Judgment, Method};

pub(super) struct Tracked {
    pub(super) id: u64,
    pub(super) open: Open,
    pub(super) totals: Totals,
    /// Verdicts that the tracker has yet to hand on.
    pub(super) judgments: Vec<(Nanos, Judgment)>,
    warnings: Warnings,
    finished: bool,
    /// Absent until the first ACK or retransmission, so that a clean connection stays small.
    analysis: Option<Box<Analysis>>,
}

struct Analysis {
    retransmitted: u64,
    estimators: Estimators,
    diagnosis: Diagnosis,
}

impl Tracked {
    pub(super) fn new(id: u64, open: Open) -> Self {
        Self {
            id,
            open,
            totals: Totals::default(),
            judgments: Vec::new(),
            warnings: Warnings::default(),
            finished: false,
            analysis: None,
        }
    }

    pub(super) fn observe(&mut self, time: Nanos, kind: &Kind, options: &TrackerOptions) {
        match kind {
            Kind::Retransmit(copy) if !copy.range.is_empty() => {
                let analysis = self.analysis(options);
                analysis.retransmitted += u64::from(copy.segments());
                analysis.estimators.on_retransmit(time, copy);
                analysis.diagnosis.on_retransmit(time, copy);
            }
            Kind::Ack(ack) => {
                let analysis = self.analysis(options);
                let ack = analysis.estimators.on_ack(time, ack);
                analysis.diagnosis.on_ack(time, &ack);
            }
            Kind::Abandoned(in_flight) => {
                self.analysis(options)
                    .estimators
                    .on_abandoned(time, in_flight);
            }
            Kind::Totals(totals) => {
                self.totals = **totals;
                if let Some(analysis) = &mut self.analysis {
                    analysis.estimators.refined.on_time(time);
                }
            }
            Kind::Owner(owner) => self.open.owner = (**owner).clone(),
            Kind::Warning(warning) => self.warnings.insert(*warning),
            _ => {}
        }
        if self
            .analysis
            .as_ref()
            .is_some_and(|analysis| analysis.estimators.refined.has_rulings())
        {
            self.pass_rulings(options);
        }
    }

    /// Gives every open question its final answer.
    pub(super) fn finish(&mut self, options: &TrackerOptions) {
        self.finished = true;
        if let Some(analysis) = &mut self.analysis {
            analysis.estimators.finish(self.totals.snd_una);
        }
        self.pass_rulings(options);
    }

    fn analysis(&mut self, options: &TrackerOptions) -> &mut Analysis {
        let sack = self.open.sack;
        self.analysis.get_or_insert_with(|| {
            Box::new(Analysis {
                retransmitted: 0,
                estimators: Estimators::new(sack, options),
                diagnosis: Diagnosis::default(),
            })
        })
    }

    fn pass_rulings(&mut self, options: &TrackerOptions) {
        let Some(Analysis {
            estimators: Estimators { refined, .. },
            diagnosis,
            ..
        }) = self.analysis.as_deref_mut()
        else {
            return;
        };
        let mut keep = |time, judgment| {
            if options.judgments {
                self.judgments.push((time, judgment));
            }
        };
        for ruling in refined.take_rulings() {
            keep(ruling.sent, Judgment::Retransmit(ruling));
            diagnosis.on_ruling(&ruling);
        }
        diagnosis.settle(refined.first_open(), |time, timeout| {
            keep(time, Judgment::Timeout(timeout))
        });
    }

    /// The row as it stands, unless no data was sent.
    pub(super) fn row(&self) -> Option<Connection> {
        let figures = self.figures();
        let sent = figures.segments_sent > 0 || figures.local_drops.is_some_and(|drops| drops > 0);
        sent.then(|| Connection {
            id: self.id,
            open: self.open.clone(),
            method: self.method(),
            limited_transmit: self.totals.limited_transmit,
            figures,
            is_final: self.finished,
        })
    }

    fn method(&self) -> Method {
        match &self.analysis {
            Some(analysis) if analysis.estimators.is_sack_invalid() => Method::Reno,
            _ if self.totals.socket_dsacks.is_some_and(|dsacks| dsacks > 0) => Method::Dsack,
            Some(analysis) => analysis.estimators.paper.method(),
            None if self.open.sack => Method::Sack,
            None => Method::Reno,
        }
    }

    fn figures(&self) -> Figures {
        let totals = &self.totals;
        let mut figures = Figures {
            control_retransmits: totals.control_retransmits,
            local_drops: totals.local_drops,
            avoidable_timeouts: totals.avoidable_timeouts,
            rtt_min: totals.rtt_min,
            warnings: self.warnings,
            ..Figures::default()
        };
        let mut estimate = Estimate::default();
        if let Some(analysis) = &self.analysis {
            figures.causes = analysis
                .diagnosis
                .causes(|rule| estimate = analysis.estimators.estimate(rule));
            figures.retransmitted = analysis.retransmitted;
            figures.lost = estimate.lost;
            figures.lost_min = estimate.lost_min;
            figures.lost_max = estimate.lost_max;
            figures.unacknowledged = estimate.unacknowledged;
            (figures.lost_settled, figures.spurious_settled) =
                analysis.estimators.refined.settled();
            figures.lost_paper = analysis.estimators.paper.lost();
            figures.warnings.merge(estimate.warnings);
        }
        if totals.local_drops.is_some_and(|drops| drops > 0) {
            figures.warnings.insert(Warning::LocalDrops);
        }
        allow_for_gaps(&mut figures, totals, estimate.duplications);
        if self.finished {
            figures.lost_settled = figures.lost_settled.max(figures.lost);
            figures.spurious_settled = figures.spurious_settled.max(figures.spurious());
        }
        // Totals come less often than retransmissions do.
        figures.segments_sent = totals.segments_sent.max(figures.retransmitted);
        figures
    }
}
