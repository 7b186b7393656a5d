//! Holds the findings of an incident's reports against what was staged.

use std::net::IpAddr;
use std::sync::LazyLock;

use anyhow::Result;
use serde_json::Value;

use super::route::Route;
use crate::watch::{Report, Watch};

static HAS_DROP_REASONS: LazyLock<bool> = LazyLock::new(|| {
    let types = std::fs::read("/sys/kernel/btf/vmlinux").unwrap_or_default();
    String::from_utf8_lossy(&types).contains("SKB_DROP_REASON_NETFILTER_DROP")
});

/// A finding that a report must hold, unless its incident is the healthy twin.
#[derive(Clone, Debug, Default)]
pub struct Expected {
    code: &'static str,
    /// The causes that are right. `null` is right too, unless `needs_cause`.
    causes: Vec<&'static str>,
    needs_cause: bool,
    /// How the reason begins.
    reason: &'static str,
    device: Option<&'static str>,
    remote: Option<IpAddr>,
    packets: Option<u64>,
    /// Words of its text.
    words: &'static str,
    /// It is true, but may be missing.
    is_optional: bool,
}

impl Expected {
    /// A finding with this code and no cause.
    pub fn new(code: &'static str) -> Self {
        Self {
            code,
            ..Self::default()
        }
    }

    /// A `dropped_here` finding whose reason begins so.
    pub fn dropped(reason: &'static str) -> Self {
        Self::new("dropped_here").by(reason).may_be("this_host")
    }

    pub(super) fn by(self, reason: &'static str) -> Self {
        Self { reason, ..self }
    }

    pub(super) fn may_be(mut self, cause: &'static str) -> Self {
        self.causes.push(cause);
        self
    }

    pub(super) fn cause(self, cause: &'static str) -> Self {
        Self {
            needs_cause: true,
            ..self.may_be(cause)
        }
    }

    /// On this device.
    pub fn at(self, device: &'static str) -> Self {
        Self {
            device: Some(device),
            ..self
        }
    }

    pub(super) fn peer(self, remote: IpAddr) -> Self {
        Self {
            remote: Some(remote),
            ..self
        }
    }

    /// Of so many packets, to within a fiftieth and one.
    pub fn packets(self, count: u64) -> Self {
        Self {
            packets: Some(count),
            ..self
        }
    }

    pub(super) fn saying(self, words: &'static str) -> Self {
        Self { words, ..self }
    }

    pub(super) fn optional(self) -> Self {
        Self {
            is_optional: true,
            ..self
        }
    }

    fn is_about(&self, finding: &Value) -> bool {
        finding["code"] == self.code
            && text(finding, "reason").starts_with(self.reason)
            && self
                .remote
                .is_none_or(|it| finding["remote"] == it.to_string())
    }

    fn is_met_by(&self, findings: &[&Value]) -> bool {
        let packets: u64 = findings
            .iter()
            .filter_map(|it| it["packets"].as_u64())
            .sum();
        let fits = |finding: &&Value| {
            self.device.is_none_or(|device| finding["device"] == device)
                && (!self.needs_cause || finding["cause"].is_string())
                && text(finding, "text").contains(self.words)
                && !finding["since"].is_null()
                && text(finding, "since") <= text(finding, "until")
        };
        let is_near = |truth: u64| packets.abs_diff(truth) <= truth / 50 + 1;
        findings.iter().any(fits) && self.packets.is_none_or(is_near)
    }
}

fn text<'a>(finding: &'a Value, field: &str) -> &'a str {
    finding[field].as_str().unwrap_or_default()
}

/// One namespace's report, and the findings that it must hold.
pub struct Watched {
    pub(super) report: Report,
    expected: Vec<Expected>,
}

impl Watched {
    /// Ends the watch.
    pub fn new(watch: Watch, expected: impl Into<Vec<Expected>>) -> Result<Self> {
        Ok(Self {
            report: watch.stop()?.report()?,
            expected: expected.into(),
        })
    }
}

/// How an incident's reports did.
#[derive(Debug, Default)]
pub struct Verdict {
    /// The faults that a watched end could see, and those of them that it did not name rightly.
    pub visible: u64,
    /// See `visible`.
    pub missed: Vec<String>,
    /// The findings on what was not staged.
    pub absent: Vec<String>,
    /// Whether any cause was named, and the wrong ones.
    pub names_a_cause: bool,
    /// See `names_a_cause`.
    pub wrong_causes: Vec<String>,
}

impl Verdict {
    /// Judges the reports of an incident on `route`.
    pub fn new(route: &Route, all: &[Watched]) -> Result<Self> {
        // Two CPUs reorder a veth pair's packets, so needless retransmissions are true where they arrived.
        let mut duplicates = 0;
        for host in [&route.client, &route.server] {
            duplicates += host.counter("TcpExt", "TCPDSACKOldSent")?;
            duplicates += host.counter("TcpExt", "TCPDSACKOfoSent")?;
        }
        let mut verdict = Self::default();
        for watched in all {
            verdict.judge(watched, route.variant.is_faulty, duplicates > 0);
        }
        Ok(verdict)
    }

    fn judge(&mut self, watched: &Watched, is_faulty: bool, has_duplicates: bool) {
        let summary = &watched.report.summary;
        let findings = summary["findings"]
            .as_array()
            .map_or(&[][..], Vec::as_slice);
        let mut expected = watched.expected.clone();
        expected.retain(|_| is_faulty);
        // Before Linux 5.17 the kernel gives no reasons, and a drop here passes for the path's loss.
        if !*HAS_DROP_REASONS && expected.iter().any(|it| !it.reason.is_empty()) {
            expected.retain(|it| it.reason.is_empty());
            expected.iter_mut().for_each(|it| it.words = "");
            let patterns = ["random", "full_queue", "outage", "path_mtu"];
            let loss = patterns
                .into_iter()
                .fold(Expected::new("path_loss"), Expected::may_be);
            expected.extend([
                loss.optional(),
                Expected::dropped("NOT_SPECIFIED").optional(),
            ]);
        }
        for one in expected.iter().filter(|it| !it.is_optional) {
            self.visible += 1;
            let about: Vec<_> = findings.iter().filter(|it| one.is_about(it)).collect();
            if !one.is_met_by(&about) {
                self.missed
                    .push(format!("{one:?}, among {}", summary["findings"]));
            }
        }
        for finding in findings {
            let cause = finding["cause"].as_str();
            self.names_a_cause |= cause.is_some();
            match expected.iter().find(|it| it.is_about(finding)) {
                None if finding["code"] == "needless" && has_duplicates => {}
                None => self.absent.push(finding.to_string()),
                Some(one) if cause.is_some_and(|cause| !one.causes.contains(&cause)) => {
                    self.wrong_causes.push(finding.to_string());
                }
                Some(_) => {}
            }
        }
        if !is_faulty && summary["conclusion"] == "loss" {
            self.absent
                .push(format!("conclusion loss: {}", summary["finding"]));
        }
    }

    /// All that is wrong, a line for each.
    pub fn faults(&self) -> Vec<String> {
        let kinds = [
            ("missed", &self.missed),
            ("absent", &self.absent),
            ("wrong cause", &self.wrong_causes),
        ];
        let lines = kinds
            .into_iter()
            .flat_map(|(kind, list)| list.iter().map(move |it| (kind, it)));
        lines
            .map(|(kind, what)| format!("{kind}: {what}"))
            .collect()
    }
}
