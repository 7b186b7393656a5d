//! Building the lab's programs and running them as root.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::packages::{self, Need, need};
use crate::process::{self, Run};

/// Selects the build that the demo and all tests share. The profile is in `.cargo/config.toml`.
pub(crate) const BUILD: [&str; 2] = ["--workspace", "--profile=lab"];

/// The programs that the lab starts, and the variables by which it finds them.
pub(crate) const PROGRAMS: [(&str, &str); 3] = [
    ("least-bpf", "LEAST_BPF"),
    ("least-peer", "LEAST_PEER"),
    ("least-lab", "LEAST_LAB"),
];

/// What the lab calls to make its namespaces and links.
pub(crate) const TOOLS: &[Need] = &[need("ip", "iproute2")];

/// Freshly built executables, by the name of their cargo target.
#[derive(Clone)]
pub(crate) struct Executables(BTreeMap<String, PathBuf>);

impl Executables {
    /// Builds [`PROGRAMS`] and the further `targets`, as the calling user.
    pub(crate) fn build(targets: &[&str]) -> Result<Self> {
        let mut cargo = process::cargo();
        cargo
            .arg("build")
            .args(BUILD)
            .args(PROGRAMS.map(|(name, _)| format!("--bin={name}")));
        Self::built_by(cargo.args(targets))
    }

    /// Runs a `cargo build`.
    pub(crate) fn built_by(cargo: &mut Command) -> Result<Self> {
        let messages = cargo
            .arg("--message-format=json-render-diagnostics")
            .within(Duration::from_mins(30))
            .read()?;
        let executable = |line| {
            let message: Value = serde_json::from_str(line).ok()?;
            let name = message["target"]["name"].as_str()?;
            Some((name.to_owned(), message["executable"].as_str()?.into()))
        };
        Ok(Self(messages.lines().filter_map(executable).collect()))
    }

    /// The same lab around another build of `least-bpf`.
    pub(crate) fn with_tool(&self, tool: &Path) -> Self {
        let mut other = self.clone();
        other.0.insert("least-bpf".into(), tool.into());
        other
    }

    pub(crate) fn path(&self, name: &str) -> Result<&Path> {
        Ok(self
            .0
            .get(name)
            .with_context(|| format!("cargo built no `{name}`"))?)
    }

    /// Prepares to run one of them, telling it where the others are.
    pub(crate) fn command(&self, name: &str) -> Result<Command> {
        let mut command = Command::new(self.path(name)?);
        for (program, variable) in PROGRAMS {
            command.env(variable, self.path(program)?);
        }
        Ok(command)
    }
}

/// Builds, then runs `least-lab SUBCOMMAND ARGS...` as root. A new experiment needs only a
/// variant of `Task` that calls this.
pub(crate) fn run(subcommand: &str, args: &[String]) -> Result<()> {
    packages::install("the lab", TOOLS)?;
    Executables::build(&[])?
        .command("least-lab")?
        .arg(subcommand)
        .args(args)
        .as_root()?
        .run()
}

/// Builds, then runs `least-sim papers` as the calling user.
pub(crate) fn papers() -> Result<()> {
    Executables::build(&["--bin=least-sim"])?
        .command("least-sim")?
        .args(["papers", "--svg"])
        .arg(crate::dirs::workspace().join("docs/recovery.svg"))
        .run()
}
