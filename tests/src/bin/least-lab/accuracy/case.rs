//! Which transfers a run makes.

use std::fmt;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use least_tests::lab::ReceiverKind;
use serde::{Deserialize, Serialize};

use super::scenario::{Scenario, Set, value_name};

const CONGESTION: [&str; 3] = ["cubic", "bbr", "reno"];

#[derive(clap::Args)]
pub(super) struct Selection {
    /// Which sets of scenarios to run [default: paths; all that were kept, when replaying]
    #[arg(long, value_enum, value_delimiter = ',')]
    set: Vec<Set>,
    /// Run every set
    #[arg(long, conflicts_with = "set")]
    all: bool,
    /// Only these paths or scenarios, of any set
    #[arg(long, value_delimiter = ',')]
    path: Vec<String>,
    /// Only these receivers
    #[arg(long, value_enum, value_delimiter = ',')]
    receiver: Vec<Receiver>,
    /// Only these congestion controls
    #[arg(long, value_parser = CONGESTION, value_delimiter = ',')]
    congestion: Vec<String>,
    /// Make every transfer over IPv6
    #[arg(long)]
    ipv6: bool,
}

/// The far end of a transfer: Linux with each of its settings, or another stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Receiver {
    /// Linux with SACK, D-SACK and timestamps, as by default
    Dsack,
    /// Linux with SACK and D-SACK, without timestamps
    DsackNoTimestamps,
    /// Linux with SACK and timestamps, without D-SACK
    Sack,
    /// Linux with timestamps alone
    NoSack,
    /// smoltcp: one SACK block at a time, no D-SACK and no timestamps
    Smoltcp,
}

impl Receiver {
    /// The settings of the far end's kernel, which only forwards to smoltcp.
    fn kernel(self) -> ReceiverKind {
        match self {
            Self::Dsack | Self::Smoltcp => ReceiverKind::Dsack,
            Self::DsackNoTimestamps => ReceiverKind::DsackNoTimestamps,
            Self::Sack => ReceiverKind::Sack,
            Self::NoSack => ReceiverKind::NoSack,
        }
    }
}

/// One transfer.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Case {
    pub(super) scenario: String,
    pub(super) receiver: String,
    pub(super) congestion: String,
    pub(super) round: u32,
    /// The run's seed, from which the link's is derived.
    pub(super) seed: u64,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-", self.receiver, self.scenario)?;
        write!(f, "{}-{}", self.congestion, self.round)
    }
}

impl Case {
    pub(super) fn set(&self) -> Set {
        Set::of(&self.scenario)
    }

    /// An FNV-style hash of the name, so that no filter changes a transfer's link.
    fn link_seed(&self) -> u64 {
        let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        format!("{} {self}", self.seed).bytes().fold(0, mix)
    }
}

impl Selection {
    pub(super) fn admits(&self, case: &Case) -> bool {
        let allows = |wanted: &[String], name| wanted.is_empty() || wanted.contains(name);
        let receivers: Vec<_> = self.receiver.iter().copied().map(value_name).collect();
        (self.set.is_empty() || self.set.contains(&case.set()))
            && allows(&self.path, &case.scenario)
            && allows(&receivers, &case.receiver)
            && allows(&self.congestion, &case.congestion)
    }

    /// Each case, with its scenario set up for it.
    pub(super) fn cases(&self, rounds: Option<u32>, seed: u64) -> Result<Vec<(Case, Scenario)>> {
        let mut cases = Vec::new();
        for scenario in self.scenarios()? {
            for round in 1..=rounds.unwrap_or(Set::of(&scenario.name).rounds()) {
                for &receiver in Receiver::value_variants() {
                    // The other sets need more of their far end than a stack that drains.
                    if receiver == Receiver::Smoltcp && Set::of(&scenario.name) != Set::Paths {
                        continue;
                    }
                    for congestion in CONGESTION {
                        let case = Case {
                            scenario: scenario.name.clone(),
                            receiver: value_name(receiver),
                            congestion: congestion.to_owned(),
                            round,
                            seed,
                        };
                        let mut scenario = scenario.clone();
                        scenario.config.receiver = receiver.kernel();
                        scenario.config.congestion = congestion;
                        if self.ipv6 {
                            scenario.use_ipv6();
                        }
                        scenario.seed(case.link_seed());
                        cases.push((case, scenario));
                    }
                }
            }
        }
        cases.retain(|(case, _)| self.admits(case));
        // Paths that keep a core busy then run beside paths that wait.
        cases.sort_by_key(|(case, _)| case.link_seed().reverse_bits());
        Ok(cases)
    }

    fn scenarios(&self) -> Result<Vec<Scenario>> {
        if self.path.is_empty() && self.set.is_empty() && !self.all {
            return Ok(Set::Paths.scenarios());
        }
        let all = Scenario::all();
        let names: Vec<_> = all.iter().map(|scenario| scenario.name.as_str()).collect();
        for name in &self.path {
            ensure!(
                names.contains(&name.as_str()),
                "there is no path {name:?}; choose from {}",
                names.join(", ")
            );
        }
        Ok(all)
    }
}
