//! The verdict on one scene, and how it is printed.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;

use anyhow::Result;
use least_tests::incident::Verdict;

use super::claims::{Claims, Kind, WrongClaim};
use super::figures::{self, Comparison, Direction, Sums};
use super::play::Reports;
use super::scene::Scene;
use super::targets::MOST_ERROR;
use super::truth::Truth;

/// The most connections that are printed for each direction of a scene.
const LISTED: usize = 6;

pub(super) enum Outcome {
    Scored(Box<Score>),
    /// An incident was staged.
    Judged(Verdict),
    /// The truth is not known, for this reason.
    NotScored(String),
    /// The lab or least-bpf failed.
    Failed(anyhow::Error),
}

pub(super) struct Score {
    pub(super) scene: Scene,
    /// The data segments dropped, in both directions.
    pub(super) dropped: u64,
    /// Each watched namespace's `conclusion`.
    pub(super) conclusions: Vec<String>,
    pub(super) wrong_claims: Vec<WrongClaim>,
    pub(super) unchecked_warnings: BTreeSet<String>,
    /// For each end that could prove the staged loss, whether a finding names it.
    pub(super) is_named: Vec<bool>,
    pub(super) names_a_cause: bool,
    outbound: Vec<Comparison>,
    inbound: Vec<Comparison>,
}

impl Outcome {
    pub(super) fn new(scene: &Scene, played: Result<(Truth, Reports)>) -> Self {
        let judge = |(truth, reports): (Truth, Reports)| match truth.not_scored {
            Some(reason) => Ok(Self::NotScored(reason)),
            None => Ok(Self::Scored(Score::new(scene, &truth, &reports)?.into())),
        };
        played.and_then(judge).unwrap_or_else(Self::Failed)
    }

    pub(super) fn score(&self) -> Option<&Score> {
        match self {
            Self::Scored(score) => Some(score),
            _ => None,
        }
    }

    pub(super) fn is_right(&self) -> bool {
        self.status() == "ok"
    }

    pub(super) fn status(&self) -> &'static str {
        match self {
            Self::Failed(_) => "ERROR",
            Self::NotScored(_) => "UNSCORED",
            Self::Judged(verdict) if verdict.faults().is_empty() => "ok",
            Self::Judged(verdict) if verdict.faults().len() == verdict.missed.len() => "UNNAMED",
            Self::Judged(_) => "WRONG",
            Self::Scored(score) if score.is_wrong() => "WRONG",
            Self::Scored(score) if score.misses_a_range() => "RANGE",
            Self::Scored(score) if score.is_inaccurate() => "ROUGH",
            Self::Scored(score) if !score.wrong_claims.is_empty() => "UNSURE",
            Self::Scored(_) => "ok",
        }
    }
}

impl Score {
    fn new(scene: &Scene, truth: &Truth, reports: &Reports) -> Result<Self> {
        let mut score = Self {
            scene: scene.clone(),
            dropped: truth.dropped(),
            conclusions: Vec::new(),
            wrong_claims: Vec::new(),
            unchecked_warnings: BTreeSet::new(),
            is_named: Vec::new(),
            names_a_cause: false,
            outbound: figures::compare(scene, truth, reports, Direction::Outbound)?,
            inbound: figures::compare(scene, truth, reports, Direction::Inbound)?,
        };
        for (&host, report) in reports {
            let claims = Claims {
                scene,
                truth,
                host,
                report,
            };
            let conclusion = report.summary["conclusion"].as_str().unwrap_or("nothing");
            score.conclusions.push(conclusion.to_owned());
            score.wrong_claims.extend(claims.wrong());
            score.is_named.extend(claims.names_visible_loss());
            score.names_a_cause |= claims.causes().next().is_some();
            let unchecked = claims.unchecked_warnings().map(str::to_owned);
            score.unchecked_warnings.extend(unchecked);
        }
        Ok(score)
    }

    pub(super) fn comparisons(&self, direction: Direction) -> &[Comparison] {
        match direction {
            Direction::Outbound => &self.outbound,
            Direction::Inbound => &self.inbound,
        }
    }

    pub(super) fn sums(&self, direction: Direction) -> Sums {
        self.comparisons(direction).iter().collect()
    }

    /// Inbound figures are exact by IP IDs, which IPv6 lacks.
    pub(super) fn is_held_to_accuracy(&self, direction: Direction) -> bool {
        self.scene.is_held_to_accuracy() && !(direction == Direction::Inbound && self.scene.ipv6)
    }

    fn is_wrong(&self) -> bool {
        let mut kinds = self.wrong_claims.iter().map(|claim| claim.kind);
        kinds.any(|kind| kind != Kind::MissedInboundLoss)
    }

    fn misses_a_range(&self) -> bool {
        let mut all = self.outbound.iter().chain(&self.inbound);
        all.any(|comparison| !comparison.is_in_range())
    }

    fn is_inaccurate(&self) -> bool {
        Direction::BOTH.iter().any(|&it| self.is_inaccurate_in(it))
    }

    /// Whether this scene by itself has more error than all together may have.
    fn is_inaccurate_in(&self, direction: Direction) -> bool {
        let sums = self.sums(direction);
        self.is_held_to_accuracy(direction) && sums.error as f64 > MOST_ERROR * sums.dropped as f64
    }

    /// Lists the connections whose range missed, and then those with the most error.
    fn list_misses(&self, f: &mut fmt::Formatter<'_>, direction: Direction) -> fmt::Result {
        let lists_errors = self.is_inaccurate_in(direction);
        let mut misses: Vec<_> = self.comparisons(direction).iter().collect();
        misses.retain(|it| !it.is_in_range() || lists_errors && it.error() > 0);
        misses.sort_by_key(|it| (it.is_in_range(), Reverse(it.error())));
        let name = direction.name();
        for miss in misses.iter().take(LISTED) {
            let fault = if miss.is_in_range() { "error" } else { "range" };
            write!(f, "\n    {name} {fault}: {miss}")?;
        }
        if misses.len() > LISTED {
            write!(f, "\n    {name}: {} more", misses.len() - LISTED)?;
        }
        Ok(())
    }
}

/// The rest of the scene's line, and below it a line for each thing that is wrong.
impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let score = match self {
            Self::Failed(error) => return write!(f, "{error:#}"),
            Self::NotScored(reason) => return write!(f, "{reason}"),
            Self::Judged(verdict) => {
                write!(f, "{} to name", verdict.visible)?;
                return (verdict.faults().iter()).try_for_each(|fault| write!(f, "\n    {fault}"));
            }
            Self::Scored(score) => score,
        };
        write!(f, "dropped {}", score.dropped)?;
        for direction in Direction::BOTH {
            let sums = score.sums(direction);
            write!(f, ", {} {}", direction.name(), sums.lost)?;
            write!(f, " ({} to {})", sums.lost_min, sums.lost_max)?;
            // Where only one end is watched, each direction has a part of the drops.
            if sums.dropped != score.dropped {
                write!(f, " of {}", sums.dropped)?;
            }
        }
        write!(f, ", {}", score.conclusions.join("/"))?;
        for claim in &score.wrong_claims {
            let host = claim.host.name();
            write!(f, "\n    {:?} at the {host}: {}", claim.kind, claim.what)?;
        }
        Direction::BOTH
            .iter()
            .try_for_each(|&direction| score.list_misses(f, direction))
    }
}
