//! What happened on this host: drops, handshakes and listen queues.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::sum::{Add, least};
use crate::event::{Handshake, Outcome};

/// Segments that this host's kernel dropped, by its own reason.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostDrops(BTreeMap<Arc<str>, u64>);

impl HostDrops {
    /// Linux has some 130 reasons. Any beyond this many are summed as `OTHER`.
    const MAX_REASONS: usize = 256;

    pub(crate) fn add(&mut self, reason: &Arc<str>, segments: u64) {
        let has_room = self.0.len() < Self::MAX_REASONS || self.0.contains_key(reason);
        let reason = if has_room {
            reason.clone()
        } else {
            "OTHER".into()
        };
        self.0.entry(reason).or_default().add(&segments);
    }

    pub(crate) fn merge(&mut self, more: &Self) {
        for (reason, &segments) in &more.0 {
            self.add(reason, segments);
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

impl Add for HostDrops {
    fn add(&mut self, more: &Self) {
        self.merge(more);
    }
}

/// The attempts to connect that were retried or failed, summed.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Handshakes {
    /// The attempts that sent a SYN or a SYN-ACK again.
    pub retried: u64,
    /// How each of them ended, in the order of [`Outcome::ALL`].
    pub outcomes: [u64; Outcome::ALL.len()],
    /// The attempts that found no free local port.
    pub no_local_port: u64,
    /// The SYNs and SYN-ACKs that this machine dropped, in whatever namespace.
    pub dropped_here: u64,
    /// The part of `outcomes` that came in a flood, and so got no `Update::Handshake`.
    pub unlisted: u64,
    /// The SYNs and last ACKs of handshakes that listeners dropped.
    pub listen_overflows: u64,
    /// For how long the retried attempts that succeeded took, added up.
    pub delayed: Duration,
    /// The first attempt that failed, or else the first of all.
    pub example: Option<Handshake>,
    /// When the first attempt began.
    pub since: Option<SystemTime>,
}

impl Handshakes {
    /// The attempts that made no connection.
    pub fn failed(&self) -> u64 {
        let failures = Outcome::ALL
            .into_iter()
            .filter(|outcome| outcome.is_failure());
        let counts = failures.map(|outcome| self.outcomes[outcome as usize]);
        counts.sum::<u64>() + self.no_local_port
    }

    /// `at` is when the attempt came to its outcome.
    pub(crate) fn add(&mut self, handshake: &Handshake, at: Option<SystemTime>) {
        if handshake.syn_retransmits > 0 {
            self.retried += 1;
        }
        if handshake.outcome == Outcome::Established {
            self.delayed.add(&handshake.delay.unwrap_or_default());
        }
        match handshake.outcome {
            Outcome::NoLocalPort => self.no_local_port += 1,
            outcome => self.outcomes[outcome as usize] += 1,
        }
        let began = at.and_then(|at| at.checked_sub(handshake.delay.unwrap_or_default()));
        least(&mut self.since, &began);
        let is_worse =
            |old: &Handshake| handshake.outcome.is_failure() && !old.outcome.is_failure();
        if self.example.as_ref().is_none_or(is_worse) {
            self.example = Some(handshake.clone());
        }
    }
}
