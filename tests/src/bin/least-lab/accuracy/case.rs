//! Which transfers a run makes.

use std::fmt;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use least_tests::lab::ReceiverKind;
use serde::{Deserialize, Serialize};

use super::scenario::{Scenario, Set};

const CONGESTION: [&str; 3] = ["cubic", "bbr", "reno"];

#[derive(clap::Args)]
pub(super) struct Selection {
    /// Which scenarios to run
    #[arg(long, value_enum, default_value_t = Set::Paths)]
    set: Set,
    /// Only these paths or scenarios, of either set
    #[arg(long, value_delimiter = ',')]
    path: Vec<String>,
    /// Only these receivers
    #[arg(long, value_enum, value_delimiter = ',')]
    receiver: Vec<ReceiverKind>,
    /// Only these congestion controls
    #[arg(long, value_parser = CONGESTION, value_delimiter = ',')]
    congestion: Vec<String>,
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
    /// An FNV-style hash of the name, so that no filter changes a transfer's link.
    fn link_seed(&self) -> u64 {
        let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        format!("{} {self}", self.seed).bytes().fold(0, mix)
    }
}

pub(super) fn receiver_name(kind: ReceiverKind) -> String {
    let value = kind.to_possible_value().expect("no kind is hidden");
    value.get_name().to_owned()
}

impl Selection {
    pub(super) fn admits(&self, case: &Case) -> bool {
        let allows = |wanted: &[String], name| wanted.is_empty() || wanted.contains(name);
        let receivers: Vec<_> = self.receiver.iter().copied().map(receiver_name).collect();
        allows(&self.path, &case.scenario)
            && allows(&receivers, &case.receiver)
            && allows(&self.congestion, &case.congestion)
    }

    /// Each case, with its scenario set up for it.
    pub(super) fn cases(&self, rounds: u32, seed: u64) -> Result<Vec<(Case, Scenario)>> {
        let scenarios = self.scenarios()?;
        let mut cases = Vec::new();
        for round in 1..=rounds {
            for receiver in ReceiverKind::ALL {
                for congestion in CONGESTION {
                    for mut scenario in scenarios.iter().cloned() {
                        let case = Case {
                            scenario: scenario.name.to_owned(),
                            receiver: receiver_name(receiver),
                            congestion: congestion.to_owned(),
                            round,
                            seed,
                        };
                        scenario.config.receiver = receiver;
                        scenario.config.congestion = congestion;
                        scenario.config.seed = case.link_seed();
                        cases.push((case, scenario));
                    }
                }
            }
        }
        cases.retain(|(case, _)| self.admits(case));
        Ok(cases)
    }

    fn scenarios(&self) -> Result<Vec<Scenario>> {
        if self.path.is_empty() {
            return Ok(self.set.scenarios());
        }
        let all = Scenario::all();
        let names: Vec<_> = all.iter().map(|scenario| scenario.name).collect();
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
