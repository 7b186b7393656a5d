//! Puts the findings into words: what is wrong, where, when, and what to look at next.
//!
//! The core decides what is a fault. Advice follows from a finding's own sign, and what falls short of
//! a finding gets a [remark](remarks), which gives none.

mod drops;
mod ends;
mod path;
mod phrases;
mod remarks;
#[cfg(test)]
mod tests;

use super::scope::Directions;
use crate::report::{Code, Finding, Summary};

/// What a report has to say at its end.
pub(crate) struct Words {
    /// The findings, the worst first, each with its text.
    pub(crate) findings: Vec<(Finding, String)>,
    /// Sentences on the loss that is ruled out or left open.
    pub(crate) remarks: Vec<String>,
}

impl Words {
    pub(crate) fn new(summary: &Summary, directions: Directions) -> Self {
        let mut findings = summary.findings();
        let remarks = remarks::remarks(summary, &findings, directions);
        findings.retain(|finding| is_shown(finding, directions));
        let worded = |finding: &Finding| (finding.clone(), text(finding, &findings, summary));
        Self {
            findings: findings.iter().map(worded).collect(),
            remarks,
        }
    }

    /// Each finding's text, and then each remark.
    pub(crate) fn texts(&self) -> impl Iterator<Item = &str> {
        let findings = self.findings.iter().map(|(_, text)| text);
        findings.chain(&self.remarks).map(String::as_str)
    }

    /// All the words in a row, unless nothing was seen at all.
    pub(super) fn joined(&self) -> Option<String> {
        let texts: Vec<_> = self.texts().collect();
        (!texts.is_empty()).then(|| texts.join(" "))
    }
}

/// `--direction` chooses among the findings on data. Those on connections as a whole always show.
fn is_shown(finding: &Finding, directions: Directions) -> bool {
    let is_on_data = match finding.code {
        Code::PathLoss | Code::Needless | Code::Middlebox => true,
        _ => finding.drops().is_some_and(|drops| drops.handshakes == 0),
    };
    !is_on_data || finding.direction.is_none_or(|it| directions.has(it))
}

/// `all` are the report's findings, of which one may explain another.
fn text(finding: &Finding, all: &[Finding], summary: &Summary) -> String {
    match finding.code {
        Code::PathLoss => path::loss(finding, summary.source),
        Code::PeerSilent => path::silence(finding),
        Code::Middlebox => path::middlebox(finding),
        Code::Needless => path::needless(finding),
        Code::DroppedHere => drops::dropped(finding),
        Code::Corruption => drops::corruption(finding),
        Code::ListenOverflow => ends::listen_overflow(finding),
        Code::ConnectFailed => ends::connect_failed(finding, all),
        Code::ZeroWindow => ends::zero_window(finding),
        Code::Resets => ends::resets(finding),
    }
}
