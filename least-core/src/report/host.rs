//! What happened on this host: drops, handshakes and listen queues.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use crate::event::{Handshake, Outcome};

/// Segments that this host's kernel dropped, by its own reason.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostDrops(BTreeMap<Arc<str>, u64>);

impl HostDrops {
    /// Linux has some 130 reasons. Any beyond this many are summed as `OTHER`.
    const MAX_REASONS: usize = 256;

    pub(crate) fn add(&mut self, reason: &Arc<str>, segments: u64) {
        let has_room = self.0.len() < Self::MAX_REASONS || self.0.contains_key(reason);
        let sum = self
            .0
            .entry(if has_room {
                reason.clone()
            } else {
                "OTHER".into()
            })
            .or_default();
        *sum = sum.saturating_add(segments);
    }

    pub(super) fn sum(sum: &mut Option<Self>, more: Option<&Self>) {
        if let Some(more) = more {
            let sum = sum.get_or_insert_default();
            more.0
                .iter()
                .for_each(|(reason, &count)| sum.add(reason, count));
        }
    }

    /// Each reason and its count, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, u64)> {
        self.0.iter().map(|(reason, &count)| (&**reason, count))
    }

    /// The count for all reasons.
    pub fn total(&self) -> u64 {
        self.0.values().copied().fold(0, u64::saturating_add)
    }
}

/// The attempts to connect that were retried or failed, summed.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Handshakes {
    /// Those that sent a SYN or a SYN-ACK again.
    pub retried: u64,
    /// All, indexed by `Outcome as usize`.
    pub outcomes: [u64; Outcome::ALL.len()],
    /// Those that came too fast for each to get an update of its own.
    pub unlisted: u64,
    /// The SYNs and last ACKs of handshakes that listeners dropped.
    pub listen_overflows: u64,
    /// The first that failed, or else the first of all.
    pub example: Option<Handshake>,
    /// When the first one began.
    pub since: Option<SystemTime>,
}

impl Handshakes {
    /// Those that made no connection.
    pub fn failed(&self) -> u64 {
        let failures = Outcome::ALL
            .into_iter()
            .filter(|outcome| outcome.is_failure());
        failures
            .map(|outcome| self.outcomes[outcome as usize])
            .sum()
    }

    /// `at` is when it came to its outcome.
    pub(crate) fn add(&mut self, handshake: &Handshake, at: Option<SystemTime>) {
        self.retried += u64::from(handshake.syn_retransmits > 0);
        self.outcomes[handshake.outcome as usize] += 1;
        let began = at.and_then(|at| at.checked_sub(handshake.delay.unwrap_or_default()));
        self.since = super::either(self.since, began, SystemTime::min);
        let is_worse =
            |old: &Handshake| handshake.outcome.is_failure() && !old.outcome.is_failure();
        if self.example.as_ref().is_none_or(is_worse) {
            self.example = Some(handshake.clone());
        }
    }
}
