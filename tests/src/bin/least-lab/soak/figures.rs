//! Sets each connection's figures against its true loss.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use least_tests::watch::{Report, Row};

use super::claims::warnings;
use super::play::Reports;
use super::scene::Scene;
use super::truth::{Ports, Truth};

/// Which end's account of a flow: the sender's `connection` row, or the receiver's `inbound` row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Direction {
    Outbound,
    Inbound,
}

impl Direction {
    pub(super) const BOTH: [Self; 2] = [Self::Outbound, Self::Inbound];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Outbound => "outbound",
            Self::Inbound => "inbound",
        }
    }
}

/// What the rows with one pair of ports say together.
#[derive(Clone, Debug, Default)]
pub(super) struct Estimate {
    pub(super) lost: u64,
    pub(super) lost_min: u64,
    pub(super) lost_max: u64,
    pub(super) warnings: BTreeSet<String>,
}

/// One flow, as one end reported it.
#[derive(Clone, Debug)]
pub(super) struct Comparison {
    pub(super) ports: Ports,
    pub(super) dropped: u64,
    /// `None` if the report has no row with figures for the flow.
    pub(super) estimate: Option<Estimate>,
}

impl Comparison {
    pub(super) fn is_in_range(&self) -> bool {
        let holds = |it: &Estimate| (it.lost_min..=it.lost_max).contains(&self.dropped);
        self.estimate.as_ref().is_some_and(holds)
    }

    pub(super) fn error(&self) -> u64 {
        let lost = self.estimate.as_ref().map_or(0, |it| it.lost);
        lost.abs_diff(self.dropped)
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: truth {}, ", self.ports, self.dropped)?;
        let Some(it) = &self.estimate else {
            return write!(f, "no figures");
        };
        write!(f, "lost {} ({} to {})", it.lost, it.lost_min, it.lost_max)?;
        it.warnings.iter().try_for_each(|code| write!(f, " {code}"))
    }
}

/// Sums over comparisons.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sums {
    pub(super) flows: u64,
    pub(super) in_range: u64,
    pub(super) dropped: u64,
    pub(super) lost: u64,
    pub(super) lost_min: u64,
    pub(super) lost_max: u64,
    /// The sum of each flow's absolute error, so that errors of opposite sign do not cancel.
    pub(super) error: u64,
}

impl<'a> FromIterator<&'a Comparison> for Sums {
    fn from_iter<I: IntoIterator<Item = &'a Comparison>>(comparisons: I) -> Self {
        let mut sums = Self::default();
        for comparison in comparisons {
            sums.flows += 1;
            sums.dropped += comparison.dropped;
            sums.error += comparison.error();
            if comparison.is_in_range() {
                sums.in_range += 1;
            }
            if let Some(estimate) = &comparison.estimate {
                sums.lost += estimate.lost;
                sums.lost_min += estimate.lost_min;
                sums.lost_max += estimate.lost_max;
            }
        }
        sums
    }
}

/// A comparison for each flow whose sender, or for `Inbound` whose receiver, was watched.
pub(super) fn compare(
    scene: &Scene,
    truth: &Truth,
    reports: &Reports,
    direction: Direction,
) -> Result<Vec<Comparison>> {
    let mut comparisons = Vec::new();
    for (&host, report) in reports {
        let mut estimates = estimates(report, direction)?;
        for flow in &truth.flows {
            let reporter = match direction {
                Direction::Outbound => flow.ports.sender(),
                Direction::Inbound => flow.ports.sender().other(),
            };
            if scene.host_of(reporter) == host {
                comparisons.push(Comparison {
                    ports: flow.ports,
                    dropped: flow.dropped,
                    estimate: estimates.remove(&flow.ports),
                });
            }
        }
        // What is left are rows of flows that carried no data, and so lost none.
        comparisons.extend(estimates.into_iter().map(|(ports, estimate)| Comparison {
            ports,
            dropped: 0,
            estimate: Some(estimate),
        }));
    }
    Ok(comparisons)
}

fn estimates(report: &Report, direction: Direction) -> Result<BTreeMap<Ports, Estimate>> {
    let (rows, sender, receiver) = match direction {
        Direction::Outbound => (report.connections.iter().collect(), "local", "remote"),
        Direction::Inbound => (report.all("inbound"), "remote", "local"),
    };
    let mut estimates = BTreeMap::<Ports, Estimate>::new();
    for row in rows.into_iter().filter(|row| !row["lost"].is_null()) {
        let ports = Ports {
            from: port(row, sender)?,
            to: port(row, receiver)?,
        };
        let estimate = estimates.entry(ports).or_default();
        estimate.lost += row.count("lost")?;
        estimate.lost_min += row.count("lost_min")?;
        estimate.lost_max += row.count("lost_max")?;
        let codes = warnings(&row["warnings"]).map(str::to_owned);
        estimate.warnings.extend(codes);
    }
    Ok(estimates)
}

fn port(row: &Row, field: &str) -> Result<u16> {
    let address: Option<SocketAddr> = row[field].as_str().and_then(|text| text.parse().ok());
    let address = address.with_context(|| format!("{field} is no address: {row}"))?;
    Ok(address.port())
}
