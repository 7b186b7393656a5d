//! One connection: its estimators, its diagnosis, and the row that they give together.

use super::TrackerOptions;
use crate::diagnosis::Diagnosis;
use crate::estimator::{Estimate, Paper, Refined};
use crate::event::{Kind, Nanos, Open, Totals, Trigger, Warning, Warnings};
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
    paper: Paper,
    refined: Refined,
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
                analysis.paper.on_retransmit(copy);
                analysis.diagnosis.on_retransmit(time, copy);
                analysis.refined.on_retransmit(time, copy);
            }
            Kind::Ack(ack) => {
                let analysis = self.analysis(options);
                analysis.paper.on_ack(ack);
                analysis.diagnosis.on_ack(time, ack);
                analysis.refined.on_ack(time, ack);
            }
            Kind::Totals(totals) => {
                self.totals = **totals;
                if let Some(analysis) = &mut self.analysis {
                    analysis.refined.on_time(time);
                }
            }
            Kind::Owner(owner) => self.open.owner = (**owner).clone(),
            Kind::Warning(warning) => self.warnings.insert(*warning),
            _ => {}
        }
        if self
            .analysis
            .as_ref()
            .is_some_and(|analysis| analysis.refined.has_rulings())
        {
            self.pass_rulings(options);
        }
    }

    /// Gives every open question its final answer.
    pub(super) fn finish(&mut self, options: &TrackerOptions) {
        self.finished = true;
        if let Some(analysis) = &mut self.analysis {
            analysis.refined.finish(self.totals.snd_una);
        }
        self.pass_rulings(options);
    }

    fn analysis(&mut self, options: &TrackerOptions) -> &mut Analysis {
        let sack = self.open.sack;
        self.analysis.get_or_insert_with(|| {
            Box::new(Analysis {
                retransmitted: 0,
                paper: Paper::new(sack, options.max_ranges),
                refined: Refined::new(sack, options.max_ranges),
                diagnosis: Diagnosis::default(),
            })
        })
    }

    fn pass_rulings(&mut self, options: &TrackerOptions) {
        let Some(Analysis {
            refined, diagnosis, ..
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
            _ if self.totals.socket_dsacks.is_some_and(|dsacks| dsacks > 0) => Method::Dsack,
            Some(analysis) => analysis.paper.method(),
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
        if let Some(analysis) = &self.analysis {
            let mut estimate = Estimate::default();
            figures.causes = analysis
                .diagnosis
                .causes(|rule| estimate = analysis.refined.estimate(rule));
            figures.retransmitted = analysis.retransmitted;
            figures.lost = estimate.lost;
            figures.lost_min = estimate.lost_min;
            figures.lost_max = estimate.lost_max;
            let settled = analysis.refined.settled();
            (figures.lost_settled, figures.spurious_settled) = (settled.lost, settled.spurious);
            figures.lost_paper = analysis.paper.lost();

            figures.warnings.merge(estimate.warnings);
        }
        if totals.local_drops.is_some_and(|drops| drops > 0) {
            figures.warnings.insert(Warning::LocalDrops);
        }
        self.allow_for_gaps(&mut figures);
        // Totals come less often than retransmissions do.
        figures.segments_sent = totals.segments_sent.max(figures.retransmitted);
        figures
    }

    /// Where events are missing, falls back on the socket's counters and opens the range.
    fn allow_for_gaps(&self, figures: &mut Figures) {
        // No source can miss this many; the cap keeps a damaged recording from overflowing sums.
        let unreported = self.totals.unreported.min(1 << 40);
        let gaps = [
            Warning::EventsDropped,
            Warning::AcksUnseen,
            Warning::OneDirection,
        ];
        let lacks_acks = gaps.into_iter().any(|gap| figures.warnings.contains(gap));
        if unreported > 0 {
            figures.warnings.insert(Warning::EventsDropped);
        } else if !lacks_acks {
            return;
        }
        let by_ledger = figures.spurious();
        figures.retransmitted += unreported;
        figures.causes.retransmits[Trigger::Other as usize] += unreported;
        let by_socket = self
            .totals
            .socket_dsacks
            .unwrap_or(0)
            .min(figures.retransmitted);
        figures.lost = figures.retransmitted - by_ledger.max(by_socket);
        figures.lost_paper += unreported;
        // With every ACK in hand, each unreported copy can sway one verdict besides its own.
        (figures.lost_min, figures.lost_max) = match lacks_acks {
            true => (0, figures.retransmitted),
            false => (
                figures
                    .lost_min
                    .saturating_sub(unreported)
                    .min(figures.lost),
                figures.lost_max + unreported,
            ),
        };
        if self.finished {
            figures.lost_settled = figures.lost_settled.max(figures.lost);
            figures.spurious_settled = figures.spurious_settled.max(figures.spurious());
        }
    }
}
