//! What came of one transfer, and whether its three witnesses agree on what was sent.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::Result;
use least_core::report::Figures;
use least_tests::peer::Stats;
use least_tests::watch::Row;
use least_tests::wire::Truth;
use serde::{Deserialize, Serialize};

use super::both_ends::Ranges;
use super::case::Case;
use super::scenario::Set;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Ending {
    Complete,
    /// It met its time limit, but all that it had written arrived, so it can be scored.
    CutShort,
    /// The path died, and the socket timed out.
    Died,
    /// Data was still missing at the end. No sender can know the truth of such a transfer.
    Unsettled,
}

/// What the link, the socket and the baseline say.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Facts {
    pub(super) ending: Ending,
    #[serde(with = "TruthFields")]
    pub(super) truth: Truth,
    pub(super) counters: Stats,
    /// `lost`, by the binary of `--baseline`.
    pub(super) baseline: Option<u64>,
    /// For how long the link's drops held the stream up.
    #[serde(default)]
    pub(super) delayed_ms: f64,
    pub(super) compared: Option<Ranges>,
}

#[derive(Deserialize, Serialize)]
#[serde(remote = "Truth")]
struct TruthFields {
    segments: u64,
    retransmitted: u64,
    dropped: u64,
    dropped_retransmissions: u64,
    duplicated: u64,
    pending: u64,
}

/// What least-bpf says.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Estimate {
    pub(super) cause: Option<String>,
    pub(super) policed_bps: Option<u64>,
    segments_sent: u64,
    retransmitted: u64,
    pub(super) lost: u64,
    pub(super) lost_min: u64,
    pub(super) lost_max: u64,
    pub(super) lost_paper: u64,
    pub(super) delayed_ms: Option<f64>,
    pub(super) lost_retransmits: Option<u64>,
    pub(super) timeouts: Option<Timeouts>,
    pub(super) warnings: BTreeSet<String>,
}

#[derive(Clone, Copy, Deserialize)]
pub(super) struct Timeouts {
    pub(super) total: u64,
    pub(super) spurious: Option<u64>,
}

impl Estimate {
    pub(super) fn of(row: &Row) -> Result<Self> {
        Ok(serde_json::from_str(&row.to_string())?)
    }

    /// The sum of two rows.
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            segments_sent: self.segments_sent + other.segments_sent,
            retransmitted: self.retransmitted + other.retransmitted,
            lost: self.lost + other.lost,
            lost_min: self.lost_min + other.lost_min,
            lost_max: self.lost_max + other.lost_max,
            lost_paper: self.lost_paper + other.lost_paper,
            warnings: &self.warnings | &other.warnings,
            ..Self::default()
        }
    }
}

impl From<&Figures> for Estimate {
    fn from(figures: &Figures) -> Self {
        Self {
            lost: figures.lost,
            lost_min: figures.lost_min,
            lost_max: figures.lost_max,
            ..Self::default()
        }
    }
}

/// A transfer that can be scored.
#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    pub(super) case: &'a Case,
    pub(super) truth: &'a Truth,
    pub(super) counters: &'a Stats,
    pub(super) baseline: Option<u64>,
    pub(super) delayed_ms: f64,
    pub(super) compared: Option<Ranges>,
    pub(super) estimate: &'a Estimate,
}

pub(super) struct Outcome {
    case: Case,
    result: Result<(Facts, Estimate)>,
}

impl Outcome {
    pub(super) fn new(case: &Case, result: Result<(Facts, Estimate)>) -> Self {
        let case = case.clone();
        Self { case, result }
    }

    /// `None` if it failed.
    pub(super) fn ending(&self) -> Option<Ending> {
        self.result.as_ref().ok().map(|(facts, _)| facts.ending)
    }

    pub(super) fn sample(&self) -> Option<Sample<'_>> {
        let (facts, estimate) = self.result.as_ref().ok()?;
        (facts.ending != Ending::Unsettled).then_some(Sample {
            case: &self.case,
            truth: &facts.truth,
            counters: &facts.counters,
            baseline: facts.baseline,
            delayed_ms: facts.delayed_ms,
            compared: facts.compared,
            estimate,
        })
    }

    pub(super) fn is_faulty(&self) -> bool {
        self.result.is_err() || !self.mismatches().is_empty()
    }

    /// All that a reader of the scores must know about this transfer.
    pub(super) fn remarks(&self) -> Vec<String> {
        let (facts, estimate) = match &self.result {
            Ok(result) => result,
            Err(error) => return vec![format!("FAILED, not scored: {error:#}")],
        };
        let mut remarks = self.mismatches();
        if matches!(self.case.set(), Set::Paths | Set::Other) {
            remarks.extend((estimate.warnings.iter()).map(|code| format!("WARNING {code}")));
        }
        match facts.ending {
            Ending::Complete | Ending::Died => {}
            Ending::CutShort => remarks.push("CUT SHORT, scored".into()),
            Ending::Unsettled => remarks.push("CUT SHORT with data missing, not scored".into()),
        }
        remarks
    }

    fn mismatches(&self) -> Vec<String> {
        // The receiver can only estimate what was sent.
        let Some(sample) = self.sample().filter(|_| !self.case.set().is_inbound()) else {
            return Vec::new();
        };
        let (link, socket, row) = (sample.truth, sample.counters, sample.estimate);
        [
            ("data_segs_out", socket.data_segs_out, link.segments),
            ("segments_sent", row.segments_sent, link.segments),
            ("retransmitted", row.retransmitted, link.retransmitted),
        ]
        .into_iter()
        .filter(|(_, said, seen)| said != seen)
        .map(|(what, said, seen)| format!("MISMATCH: {what} is {said}, the link saw {seen}"))
        .collect()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figures = (self.sample()).map(|sample| {
            format!(
                "dropped {}, lost {}",
                sample.truth.dropped, sample.estimate.lost
            )
        });
        let parts: Vec<_> = figures.into_iter().chain(self.remarks()).collect();
        write!(f, "{}: {}", self.case, parts.join("; "))
    }
}
