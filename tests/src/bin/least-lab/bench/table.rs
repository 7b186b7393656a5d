//! The Markdown table, printed line by line as the figures come.

use anyhow::{Error, Result};

use super::tool::Tool;

/// One measure.
pub(super) struct Line {
    measure: String,
    measured: String,
    target: Option<(&'static str, bool)>,
    others: Vec<(Tool, Result<String>)>,
}

impl Line {
    pub(super) fn new(measure: impl Into<String>, measured: String) -> Self {
        Self {
            measure: measure.into(),
            measured,
            target: None,
            others: Vec::new(),
        }
    }

    pub(super) fn target(mut self, target: &'static str, met: bool) -> Self {
        self.target = Some((target, met));
        self
    }

    /// Adds the same measure for another tool, or why it could not be taken.
    pub(super) fn beside(mut self, tool: Tool, measured: Result<String>) -> Self {
        self.others.push((tool, measured));
        self
    }

    pub(super) fn beside_rivals(self, mut measure: impl FnMut(Tool) -> Result<String>) -> Self {
        [Tool::Tcpdump, Tool::Bpftrace]
            .into_iter()
            .fold(self, |line, tool| line.beside(tool, measure(tool)))
    }

    pub(super) fn missed(&self) -> bool {
        matches!(self.target, Some((_, false)))
    }
}

/// Keeps the reasons why something was not run, which are too long for a cell.
pub(super) struct Table {
    reasons: Vec<String>,
}

impl Table {
    pub(super) fn begin() -> Self {
        println!("| Measure | Target | least-bpf | Result | No tool | tcpdump | bpftrace |");
        println!("|---|---|---|---|---|---|---|");
        Self {
            reasons: Vec::new(),
        }
    }

    /// The cell for a measurement that failed.
    pub(super) fn not_run(&mut self, error: &Error) -> String {
        let reason = format!("{error:#}").replace(char::is_control, " ");
        let known = self.reasons.iter().position(|other| *other == reason);
        let index = known.unwrap_or_else(|| {
            self.reasons.push(reason);
            self.reasons.len() - 1
        });
        format!("not run ({})", index + 1)
    }

    pub(super) fn print(&mut self, line: Line) {
        let (target, result) = match line.target {
            Some((target, true)) => (target, "pass"),
            Some((target, false)) => (target, "**miss**"),
            None => ("-", "-"),
        };
        let others = [Tool::None, Tool::Tcpdump, Tool::Bpftrace].map(|column| {
            match line.others.iter().find(|(tool, _)| *tool == column) {
                Some((_, Ok(measured))) => measured.clone(),
                Some((_, Err(error))) => self.not_run(error),
                None => "-".into(),
            }
        });
        let (measure, measured, others) = (line.measure, line.measured, others.join(" | "));
        println!("| {measure} | {target} | {measured} | {result} | {others} |");
    }

    pub(super) fn end(self) {
        for (index, reason) in self.reasons.iter().enumerate() {
            println!("\n({}) {reason}", index + 1);
        }
    }
}
