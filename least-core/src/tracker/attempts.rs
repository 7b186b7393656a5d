//! Counts handshakes and listen queue overflows, in bounded memory whatever a scan or a flood does.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::run::Run;
use crate::event::{Handshake, Listener, OtherDrop, Outcome};
use crate::report::{Code, Delays, Direction, Facts, Faults, Finding, Handshakes, Summary, Update};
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

struct Overflowing {
    key: u64,
    listener: Listener,
    /// When its count was first and last seen to rise.
    between: [Option<SystemTime>; 2],
}

#[derive(Default)]
pub(super) struct Attempts {
    ended: Handshakes,
    pending: BTreeMap<u64, (Time, Handshake)>,
    /// Each listener's last count. Events carry running counts, so an entry is never evicted:
    /// its listener's next event would be counted from zero.
    overflows: BTreeMap<u64, u64>,
    /// The listeners with the most overflows, the worst first.
    worst_listeners: Vec<Overflowing>,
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
        faults: &mut Faults,
    ) -> Option<Update> {
        self.pending.remove(&key);
        if handshake.outcome != Outcome::Pending {
            return self.end(time, handshake, run, faults);
        }
        if self.pending.len() < MAX_PENDING {
            self.pending.insert(key, (time, handshake));
        }
        None
    }

    fn end(
        &mut self,
        time: Time,
        handshake: Handshake,
        run: &Run,
        faults: &mut Faults,
    ) -> Option<Update> {
        let at = run.time_of_day(time);
        add_fault(faults, &handshake, at);
        self.ended.add(&handshake, at);
        if self.refilled_at.since(time) >= MAX_DEBT {
            self.ended.unlisted += 1;
            return None;
        }
        self.refilled_at = self.refilled_at.max(time) + UPDATE_COST;
        Some(Update::Handshake(Box::new(handshake), at))
    }

    /// Gives an update for each attempt that is still being retried.
    pub(super) fn finish(&mut self, run: &Run, faults: &mut Faults, updates: &mut Vec<Update>) {
        for (time, handshake) in std::mem::take(&mut self.pending).into_values() {
            updates.extend(self.end(time, handshake, run, faults));
        }
    }

    pub(super) fn on_drop(&mut self, drop: &OtherDrop) {
        if !(drop.site.is_between_watched && drop.is_inbound) {
            self.ended.dropped_here += u64::from(drop.packets);
        }
    }

    pub(super) fn on_listener(&mut self, key: u64, listener: Listener, at: Option<SystemTime>) {
        let before = self.overflows.get(&key).copied().unwrap_or(0);
        let has_room = before > 0 || self.overflows.len() < MAX_COUNTED;
        if listener.overflows <= before || !has_room {
            return;
        }
        self.overflows.insert(key, listener.overflows);
        let total = &mut self.ended.listen_overflows;
        *total = total.saturating_add(listener.overflows - before);

        let worst = &mut self.worst_listeners;
        let known = worst.extract_if(.., |other| other.key == key).last();
        let since = known.map_or(at, |known| known.between[0]);
        worst.push(Overflowing {
            key,
            listener,
            between: [since, at],
        });
        worst.sort_by_key(|it| (Reverse(it.listener.overflows), it.key));
        worst.truncate(MAX_LISTED);
    }

    pub(super) fn fill(&self, summary: &mut Summary, run: &Run) {
        summary.handshakes = self.ended.clone();
        for (time, handshake) in self.pending.values() {
            summary.handshakes.add(handshake, run.time_of_day(*time));
            add_fault(&mut summary.faults, handshake, run.time_of_day(*time));
        }
        for overflowing in &self.worst_listeners {
            let listener = &overflowing.listener;
            let [since, until] = overflowing.between;
            let mut finding = Finding::new(Code::ListenOverflow, Some(Direction::In), None);
            finding.packets = listener.overflows;
            finding.example = Some((listener.open.clone(), listener.overflows));
            summary.faults.add_distinct(finding.between(since, until));
            summary.listeners.push(listener.clone());
        }
    }
}

/// Adds a client's attempt, which came to its outcome `at` that time. A server's attempts are left
/// out: any scan, and any client that goes away, leaves SYN-ACKs unanswered.
fn add_fault(faults: &mut Faults, handshake: &Handshake, at: Option<SystemTime>) {
    let open = &handshake.open;
    if open.is_server == Some(true) {
        return;
    }
    let mut finding = Finding::on(open, Code::ConnectFailed, Some(Direction::Out), 1);
    let retries = u64::from(handshake.syn_retransmits);
    let (outcome, syns) = match handshake.outcome {
        Outcome::NoLocalPort => (Outcome::NoLocalPort, 0),
        Outcome::Established => (Outcome::Established, retries),
        Outcome::Abandoned | Outcome::Pending => (Outcome::TimedOut, retries + 1),
        outcome => (outcome, retries + 1),
    };
    finding.facts = Facts::Attempts(outcome);
    finding.packets = syns;
    if outcome == Outcome::Established {
        finding.delays = handshake.delay.map(Delays::one);
    }
    let began = at.and_then(|at| at.checked_sub(handshake.delay.unwrap_or_default()));
    faults.add_to_peer(open, finding.between(began, at));
}
