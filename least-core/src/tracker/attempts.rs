//! Keeps count of handshakes and listeners, in bounded memory whatever a scan or a flood does.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::rows::Run;
use crate::event::{Handshake, Listener, Nanos, Outcome};
use crate::report::{Handshakes, Summary, Update};

/// So many handshakes get an update each, and from then on one in each period.
const BURST: u64 = 1000;
const PERIOD: Nanos = 100_000_000;
/// The most attempts still being retried, and the most listeners, that are kept.
const MAX_KEPT: usize = 4096;
/// The listeners in a summary.
const MAX_LISTED: usize = 100;

#[derive(Default)]
pub(super) struct Attempts {
    ended: Handshakes,
    pending: BTreeMap<u64, (Nanos, Handshake)>,
    listeners: BTreeMap<u64, Listener>,
    /// When the updates given so far will have been made up for.
    paid_at: Nanos,
}

impl Attempts {
    pub(super) fn on_handshake(
        &mut self,
        key: u64,
        time: Nanos,
        handshake: &Handshake,
        run: &Run,
    ) -> Option<Update> {
        self.pending.remove(&key);
        if handshake.outcome != Outcome::Pending {
            return self.end(time, handshake.clone(), run);
        }
        // One for which there is no room is counted when it ends.
        if self.pending.len() < MAX_KEPT {
            self.pending.insert(key, (time, handshake.clone()));
        }
        None
    }

    fn end(&mut self, time: Nanos, handshake: Handshake, run: &Run) -> Option<Update> {
        let at = run.time_of_day(time);
        self.ended.add(&handshake, at);
        if self.paid_at.saturating_sub(time) >= BURST * PERIOD {
            self.ended.unlisted += 1;
            return None;
        }
        self.paid_at = self.paid_at.max(time).saturating_add(PERIOD);
        Some(Update::Handshake(Box::new(handshake), at))
    }

    /// Gives the attempts that are still being retried as they stand.
    pub(super) fn finish(&mut self, run: &Run, updates: &mut Vec<Update>) {
        for (time, handshake) in std::mem::take(&mut self.pending).into_values() {
            updates.extend(self.end(time, handshake, run));
        }
    }

    pub(super) fn on_listener(&mut self, key: u64, listener: &Listener) {
        let before = self.listeners.get(&key).map_or(0, |old| old.overflows);
        if listener.overflows > before {
            self.ended.listen_overflows = self
                .ended
                .listen_overflows
                .saturating_add(listener.overflows - before);
            self.listeners.insert(key, listener.clone());
        }
        if self.listeners.len() > MAX_KEPT {
            let least = self
                .listeners
                .iter()
                .min_by_key(|(_, it)| it.overflows)
                .map(|(&key, _)| key);
            least.and_then(|key| self.listeners.remove(&key));
        }
    }

    pub(super) fn fill(&self, summary: &mut Summary, run: &Run) {
        summary.handshakes = self.ended.clone();
        for (time, handshake) in self.pending.values() {
            summary.handshakes.add(handshake, run.time_of_day(*time));
        }
        let mut listeners: Vec<_> = self.listeners.values().collect();
        listeners.sort_by_key(|listener| Reverse(listener.overflows));
        summary.listeners = listeners.into_iter().take(MAX_LISTED).cloned().collect();
    }
}
