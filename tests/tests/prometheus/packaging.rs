//! The alert rules.

use std::fs;
use std::process::Command;

use anyhow::Result;
use least_tests::watch::Watch;

use crate::{given, source};

pub(crate) const RULES: &str = "packaging/alerts.yml";
const CASES: &str = "tests/tests/prometheus/alert-cases.yml";

fn promtool(verb: &str, file: &str) -> Result<()> {
    let mut command = Command::new(given("PROMTOOL")?);
    let output = Watch::spawn(command.args([verb, "rules"]).arg(source(file)?))?.exited()?;
    assert!(
        output.status.success(),
        "{}\n{}",
        output.stdout,
        output.stderr
    );
    Ok(())
}

#[test]
fn the_rules_are_valid() -> Result<()> {
    promtool("check", RULES)
}

#[test]
fn each_alert_fires_when_it_should() -> Result<()> {
    let names = |file, key| -> Result<Vec<String>> {
        let text = fs::read_to_string(source(file)?)?;
        let names = text
            .lines()
            .filter_map(|line| line.trim().strip_prefix(key));
        Ok(names.map(String::from).collect())
    };
    let alerts = names(RULES, "- alert: ")?;
    assert!(!alerts.is_empty());
    assert_eq!(alerts, names(CASES, "- alertname: ")?);
    promtool("test", CASES)
}
