//! The findings as gauges, for alerts. They are summed over their peers, which would be too many labels.

use std::collections::BTreeMap;
use std::time::SystemTime;

use crate::output::text::harmless;
use crate::report::{Cause, Direction, Finding};

pub(super) const LABELS: [&str; 5] = ["code", "direction", "cause", "reason", "device"];

/// The findings that have the same values for [`LABELS`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sum {
    pub(super) packets: u64,
    pub(super) connections: u64,
    /// The last sign, in seconds since 1970; 0 if unknown.
    pub(super) last_sign: u64,
}

pub(super) type Sums = BTreeMap<[String; LABELS.len()], Sum>;

pub(super) fn sums(findings: &[Finding]) -> Sums {
    let mut sums = Sums::new();
    for finding in findings {
        let drops = finding.drops();
        let labels = [
            Some(finding.code.code()),
            finding.direction.map(Direction::code),
            finding.cause.map(Cause::code),
            drops.map(|drops| &*drops.reason),
            drops.and_then(|drops| drops.device.as_deref()),
        ];
        let labels = labels.map(|label| harmless(label.unwrap_or_default(), 64));
        let sum = sums.entry(labels).or_default();
        sum.packets = sum.packets.saturating_add(finding.packets);
        sum.connections = sum.connections.saturating_add(finding.connections);
        let since_epoch = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).ok();
        let last_sign = finding.until.and_then(since_epoch).unwrap_or_default();
        sum.last_sign = sum.last_sign.max(last_sign.as_secs());
    }
    sums
}
