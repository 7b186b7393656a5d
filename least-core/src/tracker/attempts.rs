//! Counts handshakes and listen queue overflows, in bounded memory whatever a scan or a flood does.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::run::Run;
use crate::event::{Handshake, Listener, Outcome};
use crate::report::{Handshakes, Summary, Update};
use crate::units::Time;

/// A token bucket limits the updates about handshakes: 1,000 at once, and then ten a second.
const UPDATE_COST: Duration = Duration::from_millis(100);
const MAX_DEBT: Duration = UPDATE_COST.saturating_mul(1000);
/// The most attempts that are kept while they are retried. Others are counted when they end.
const MAX_PENDING: usize = 4096;
/// The most listeners whose overflows are counted. Their counts take about 9 MiB.
const MAX_COUNTED: usize = 1 << 18;
/// The most listeners that a summary lists.
const MAX_LISTED: usize = 100;

#[derive(Default)]
pub(super) struct Attempts {
    ended: Handshakes,
    pending: BTreeMap<u64, (Time, Handshake)>,
    /// Each listener's last count. Events carry running counts, so an entry is never evicted:
    /// its listener's next event would be counted from zero.
    overflows: BTreeMap<u64, u64>,
    /// The listeners with the most overflows, the worst first, with their keys.
    worst_listeners: Vec<(u64, Listener)>,
    /// When the token bucket will be full again.
    refilled_at: Time,
}

impl Attempts {
    pub(super) fn on_handshake(
        &mut self,
        key: u64,
        time: Time,
        handshake: Handshake,
        run: &Run,
    ) -> Option<Update> {
        self.pending.remove(&key);
        if handshake.outcome != Outcome::Pending {
            return self.end(time, handshake, run);
        }
        if self.pending.len() < MAX_PENDING {
            self.pending.insert(key, (time, handshake));
        }
        None
    }

    fn end(&mut self, time: Time, handshake: Handshake, run: &Run) -> Option<Update> {
        let at = run.time_of_day(time);
        self.ended.add(&handshake, at);
        if self.refilled_at.since(time) >= MAX_DEBT {
            self.ended.unlisted += 1;
            return None;
        }
        self.refilled_at = self.refilled_at.max(time) + UPDATE_COST;
        Some(Update::Handshake(Box::new(handshake), at))
    }

    /// Gives an update for each attempt that is still being retried.
    pub(super) fn finish(&mut self, run: &Run, updates: &mut Vec<Update>) {
        for (time, handshake) in std::mem::take(&mut self.pending).into_values() {
            updates.extend(self.end(time, handshake, run));
        }
    }

    pub(super) fn on_listener(&mut self, key: u64, listener: Listener) {
        let before = self.overflows.get(&key).copied().unwrap_or(0);
        let has_room = before > 0 || self.overflows.len() < MAX_COUNTED;
        if listener.overflows <= before || !has_room {
            return;
        }
        self.overflows.insert(key, listener.overflows);
        let total = &mut self.ended.listen_overflows;
        *total = total.saturating_add(listener.overflows - before);

        let worst = &mut self.worst_listeners;
        worst.retain(|(other, _)| *other != key);
        worst.push((key, listener));
        worst.sort_by_key(|(key, listener)| (Reverse(listener.overflows), *key));
        worst.truncate(MAX_LISTED);
    }

    pub(super) fn fill(&self, summary: &mut Summary, run: &Run) {
        summary.handshakes = self.ended.clone();
        for (time, handshake) in self.pending.values() {
            summary.handshakes.add(handshake, run.time_of_day(*time));
        }
        let worst = self.worst_listeners.iter();
        summary.listeners = worst.map(|(_, listener)| listener.clone()).collect();
    }
}
