//! What the connections and attempts with one address have shown, and which of that is a fault.

use std::time::Duration;

use super::finding::{Code, Facts, Finding, gather};
use super::loss::{PathLoss, Sample};
use super::needless::Needless;
use crate::event::{EndedBy, Open, Warning};
use crate::report::causes::Cause;
use crate::report::inbound::Inbound;
use crate::report::outbound::Connection;
use crate::report::row::{Direction, Life};

/// A healthy reader's window closes for moments too. One connection must wait at least this long.
const NOTABLE_ZERO_WINDOW: Duration = Duration::from_millis(500);
/// A server's resets matter from so many on, and from one in so many of the connections to it.
const NOTABLE_RESETS: u64 = 5;
const NOTABLE_RESETS_ONE_IN: u64 = 10;

const OUT: Option<Direction> = Some(Direction::Out);

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Peer {
    outbound: PathLoss,
    inbound: PathLoss,
    needless: Needless,
    /// All other faults, with those that are alike summed.
    others: Vec<Finding>,
    /// The connections that this host opened to the peer.
    opened: u64,
    /// The value of a running count when the peer was last added to.
    pub(super) last_used: u64,
}

impl Peer {
    pub(super) fn add_outbound(&mut self, row: &Connection) {
        let figures = &row.figures;
        let on_row = |code, amount| Finding::on(&row.open, code, OUT, amount);
        let while_open = |code, amount| during(on_row(code, amount), &row.life);

        // Unanswered retransmissions prove no loss, and so the stall's cause is not the path's.
        let loss_cause = row.cause.filter(|_| row.silence.is_none());
        let sample = Sample {
            sent: figures.segments_sent,
            is_sent_stale: figures.lost > 0 && figures.loss_rate().is_none(),
            lost: [figures.lost_min, figures.lost, figures.lost_max],
            dropped_elsewhere: figures.dropped_elsewhere,
            runs: figures.causes.loss_periods.total(),
            cause: loss_cause,
            policed_bps: row.policed_bps,
            delays: figures.delays,
            life: [row.life.started_at, row.life.ended_at],
        };
        self.outbound.add(&sample, |lost| {
            on_row(Code::PathLoss, lost).between(figures.since, figures.until)
        });
        self.needless.add(figures, |needless| {
            let [since, until] = row.needless_between;
            on_row(Code::Needless, needless).between(since, until)
        });

        if let Some([since, until]) = row.silence {
            let mut silent = on_row(Code::PeerSilent, figures.unacknowledged).between(since, until);
            silent.packets = figures.unacknowledged;
            silent.cause = row.cause.filter(|cause| cause.is_of_stall());
            self.add(silent);
        }
        if figures.zero_window >= NOTABLE_ZERO_WINDOW {
            let mut closed = while_open(Code::ZeroWindow, figures.zero_window.as_millis() as u64);
            closed.facts = Facts::Waited(figures.zero_window);
            self.add(closed);
        }
        if figures.warnings.contains(Warning::PeerNotAccepting) {
            let mut overflow = while_open(Code::ListenOverflow, figures.discarded_by_peer);
            overflow.packets = figures.discarded_by_peer;
            self.add(overflow);
        }
        for warning in [Warning::SackInvalid, Warning::AcksThinned] {
            let is_explained = warning == Warning::AcksThinned && row.were_acks_dropped_here;
            if figures.warnings.contains(warning) && !is_explained {
                let mut middlebox = while_open(Code::Middlebox, figures.retransmitted);
                middlebox.packets = figures.retransmitted;
                middlebox.facts = Facts::Warned(warning);
                self.add(middlebox);
            }
        }
    }

    pub(super) fn add_inbound(&mut self, row: &Inbound) {
        let figures = &row.figures;
        let sample = Sample {
            sent: figures.sent_by_peer(),
            is_sent_stale: figures.lost > 0 && figures.loss_rate().is_none(),
            lost: [figures.lost_min, figures.lost, figures.lost_max],
            dropped_elsewhere: figures.dropped_elsewhere,
            runs: row.holes,
            cause: None,
            policed_bps: None,
            delays: figures.delays,
            life: [row.life.started_at, row.life.ended_at],
        };
        self.inbound.add(&sample, |lost| {
            let finding = Finding::on(&row.open, Code::PathLoss, Some(Direction::In), lost);
            finding.between(figures.since, figures.until)
        });
    }

    /// Counts a connection that this host opened. A client may reset its connection whenever it has
    /// lost interest, so only a server's resets are a sign of trouble.
    pub(super) fn add_opened(&mut self, open: &Open, life: &Life) {
        self.opened += 1;
        if life.ended_by == Some(EndedBy::PeerReset) {
            let mut reset = Finding::on(open, Code::Resets, OUT, 1);
            reset.packets = 1;
            self.add(reset.between(life.ended_at, life.ended_at));
        }
    }

    pub(super) fn add(&mut self, finding: Finding) {
        gather(&mut self.others, finding);
    }

    pub(super) fn outbound_loss(&self) -> Option<Finding> {
        self.outbound.finding()
    }

    pub(super) fn findings(&self) -> Vec<Finding> {
        let outbound_loss = self.outbound_loss();
        let is_outage = |it: &Finding| it.cause == Some(Cause::Outage);
        let has_outage = self.others.iter().any(is_outage);
        let mut findings = Vec::new();
        for mut finding in self.others.iter().cloned() {
            let is_notable = match finding.code {
                Code::Resets => {
                    finding.connections >= NOTABLE_RESETS.max(self.opened / NOTABLE_RESETS_ONE_IN)
                }
                // A path that loses a first flight makes the peer repeat its SYN-ACK too.
                Code::ListenOverflow => outbound_loss.is_none(),
                // A shared IP ID counter can make a few connections seem to miss ACKs.
                _ if finding.facts == Facts::Warned(Warning::AcksThinned) => {
                    finding.packets > self.needless.retransmitted() / 2
                }
                _ => true,
            };
            // If busy connections fell silent too, the idle ones were not forgotten.
            if finding.cause == Some(Cause::IdleTimeout) && has_outage {
                finding.cause = Some(Cause::Outage);
            }
            if is_notable {
                gather(&mut findings, finding);
            }
        }
        findings.extend(outbound_loss);
        findings.extend(self.inbound.finding());
        findings.extend(self.needless.finding());
        findings
    }
}

/// Dates a fault by its connection's life, where its signs have no times of their own.
pub(crate) fn during(finding: Finding, life: &Life) -> Finding {
    finding.between(life.started_at, life.ended_at.or(life.seen_at))
}
