//! Turns rows, whose figures may be revised, into totals that never go down.
//!
//! Each open row remembers the most that it has shown, and adds only what exceeds that to its
//! group. If its final figures are lower, the difference goes to the metric `overcounted`.

use std::collections::BTreeMap;
use std::sync::Arc;

use least_core::units::Time;
use rustc_hash::FxHashMap;

use super::findings;
use super::labels::{Found, GroupLimit, Labels};
use super::series::{self, FIRST_CAUSE, HANDSHAKES_FAILED, HANDSHAKES_RETRIED, Values, zeros};
use crate::event::{EndedBy, Handshake, Health, Open, Warning, Warnings, Workload};
use crate::output::groups::{GroupBy, Key};
use crate::output::row::{Row, RowId};
use crate::report::{DelayHistogram, Direction, Summary};

/// Longer names are cut, and those that are then alike share their series.
const LABEL_COLUMNS: usize = 256;

// The indices of the groups that exist from the start. Without grouping there is only the first.
const UNKNOWN: usize = 0;
const OVERFLOW: usize = 1;
const FIRST_NAMED: usize = 2;
pub(super) const RETIRED: &str = "(retired)";

/// All that a scrape shows of one grouping.
#[derive(Clone, Debug, Default)]
pub(super) struct Snapshot {
    pub(super) by: Option<GroupBy>,
    /// Each group's label, which is harmless in a terminal, and its values.
    pub(super) groups: Vec<(Arc<str>, Values)>,
    /// The sum of the groups that were retired.
    pub(super) retired: Option<Values>,
    /// What was counted and later proved too much, over all groups.
    pub(super) overcounted: Values,
    /// How many connections got each warning, indexed by `Warning as usize`.
    pub(super) warned: [u64; u32::BITS as usize],
    /// The warnings of the run and of the open connections.
    pub(super) active: Warnings,
    pub(super) health: Health,
    pub(super) refreshes: u64,
    /// What this host dropped, by direction and reason.
    pub(super) drops: BTreeMap<(Direction, String), u64>,
    pub(super) ends: [u64; EndedBy::ALL.len()],
    pub(super) listen_overflows: u64,
    /// The settled delays, outbound and inbound.
    pub(super) delays: [DelayHistogram; 2],
    pub(super) findings: findings::Sums,
}

/// How much of an open row is in the totals already.
struct Counted {
    key: Key,
    group: usize,
    values: Values,
    /// The losses that were counted under a cause.
    lost_with_cause: u64,
    warnings: Warnings,
    /// The number of the last refresh that saw the row.
    refresh: u64,
}

pub(super) struct Registry {
    pub(super) snapshot: Snapshot,
    labels: Labels,
    open: FxHashMap<RowId, Counted>,
}

impl Registry {
    pub(super) fn new(by: Option<GroupBy>, limit: GroupLimit) -> Self {
        let fixed = [Key::Unknown].into_iter().chain(by.map(|_| Key::Overflow));
        let groups = fixed.map(|key| (key.shown(LABEL_COLUMNS).into(), zeros()));
        Self {
            snapshot: Snapshot {
                by,
                groups: groups.collect(),
                overcounted: zeros(),
                ..Snapshot::default()
            },
            labels: Labels::new(limit),
            open: FxHashMap::default(),
        }
    }

    pub(super) fn set_time(&mut self, time: Time) {
        self.labels.now = self.labels.now.max(time);
    }

    pub(super) fn health(&mut self, now: &Health) {
        let health = &mut self.snapshot.health;
        health.events_dropped = health.events_dropped.max(now.events_dropped);
        health.connections_missed = health.connections_missed.max(now.connections_missed);
        health.programs_skipped = health.programs_skipped.max(now.programs_skipped);
        health.warnings = now.warnings;
        if health.connections_missed > 0 {
            health.warnings.insert(Warning::ConnectionsMissed);
        }
    }

    pub(super) fn handshake(&mut self, handshake: &Handshake, workload: &Workload) {
        let group = self.group(&self.key(&handshake.open, workload));
        let (_, values) = &mut self.snapshot.groups[group];
        if handshake.syn_retransmits > 0 {
            values[HANDSHAKES_RETRIED] += 1;
        }
        if handshake.outcome.is_failure() {
            values[HANDSHAKES_FAILED] += 1;
        }
    }

    /// Takes the counts that belong to no group.
    pub(super) fn summary(&mut self, summary: &Summary) {
        self.snapshot.ends = summary.ends;
        let settled = [
            &summary.figures.delays_settled,
            &summary.inbound.delays_settled,
        ];
        for (most, now) in self.snapshot.delays.iter_mut().zip(settled) {
            let now = now.as_deref().copied().unwrap_or_default();
            most.counts = std::array::from_fn(|index| most.counts[index].max(now.counts[index]));
            most.total = most.total.max(now.total);
        }
        self.snapshot.findings = findings::sums(&summary.findings());
        self.snapshot.listen_overflows = summary.handshakes.listen_overflows;
        for (direction, drops) in [
            (Direction::Out, &summary.figures.host_drops),
            (Direction::In, &summary.inbound.host_drops),
        ] {
            for (reason, count) in drops.iter().flat_map(|drops| drops.iter()) {
                let most = self
                    .snapshot
                    .drops
                    .entry((direction, reason.to_owned()))
                    .or_default();
                *most = count.max(*most);
            }
        }
    }

    /// Takes a final row.
    pub(super) fn closed(&mut self, row: &Row) {
        let values = series::values(row);
        let counted = self.count(row, &values);
        self.end(&counted, &values);
    }

    /// Takes all the open rows. One that is missing was forgotten by the source.
    pub(super) fn refresh(&mut self, rows: impl Iterator<Item = Row>) {
        self.snapshot.refreshes += 1;
        self.snapshot.active = self.snapshot.health.warnings;
        for row in rows {
            let counted = self.count(&row, &series::values(&row));
            self.open.insert(row.id(), counted);
            self.snapshot.active.merge(row.counts().warnings);
        }
        let refresh = self.snapshot.refreshes;
        let forgotten: Vec<_> = self
            .open
            .extract_if(|_, it| it.refresh != refresh)
            .collect();
        for (_, counted) in forgotten {
            self.end(&counted, &zeros());
        }
    }

    /// Adds to the row's present group whatever exceeds the most that the row has shown before.
    fn count(&mut self, row: &Row, values: &Values) -> Counted {
        let mut counted = self.take_counted(row);
        counted.refresh = self.snapshot.refreshes;
        let (_, sums) = &mut self.snapshot.groups[counted.group];
        for ((sum, most), &now) in sums.iter_mut().zip(&mut counted.values).zip(values) {
            *sum = sum.saturating_add(now.saturating_sub(*most));
            *most = now.max(*most);
        }
        if let Some(cause) = row.cause() {
            let lost = row.settled_loss();
            sums[FIRST_CAUSE + cause as usize] += lost.saturating_sub(counted.lost_with_cause);
            counted.lost_with_cause = counted.lost_with_cause.max(lost);
        }
        for warning in row.counts().warnings.iter() {
            if !counted.warnings.contains(warning) {
                counted.warnings.insert(warning);
                self.snapshot.warned[warning as usize] += 1;
            }
        }
        counted
    }

    /// Takes what was counted of a row out of `open`. A row whose owner has changed moves group.
    fn take_counted(&mut self, row: &Row) -> Counted {
        let key = self.key(row.open(), row.workload());
        match self.open.remove(&row.id()) {
            Some(before) if before.key == key => before,
            Some(before) => {
                self.count_open(before.group, -1);
                Counted {
                    group: self.join(&key),
                    key,
                    ..before
                }
            }
            None => Counted {
                group: self.join(&key),
                key,
                values: zeros(),
                lost_with_cause: 0,
                warnings: Warnings::default(),
                refresh: 0,
            },
        }
    }

    /// A total cannot give back what a row's `last` values take away, so that is counted apart.
    fn end(&mut self, counted: &Counted, last: &Values) {
        self.count_open(counted.group, -1);
        let excess = counted
            .values
            .iter()
            .zip(last)
            .map(|(most, last)| most.saturating_sub(*last));
        series::add(&mut self.snapshot.overcounted, &excess.collect());
    }

    fn key(&self, open: &Open, workload: &Workload) -> Key {
        (self.snapshot.by).map_or(Key::Unknown, |by| by.key(open, workload))
    }

    /// Counts an open row into the group with this key, and gives the group's index.
    fn join(&mut self, key: &Key) -> usize {
        let group = self.group(key);
        self.count_open(group, 1);
        group
    }

    fn count_open(&mut self, group: usize, change: isize) {
        if let Some(index) = group.checked_sub(FIRST_NAMED) {
            self.labels.count_open(index, change);
        }
    }

    /// The index of the group with this key, which is made if need be.
    fn group(&mut self, key: &Key) -> usize {
        if key.name().is_none() {
            return UNKNOWN;
        }
        let Snapshot {
            groups, retired, ..
        } = &mut self.snapshot;
        let mut label = key.shown(LABEL_COLUMNS);
        // A process may call itself what a fixed group is called.
        if label == RETIRED || groups[..FIRST_NAMED].iter().any(|fixed| *fixed.0 == label) {
            label = label.replace('(', r"\x28");
        }
        match self.labels.find(&label) {
            Found::Known(index) => FIRST_NAMED + index,
            Found::Full => OVERFLOW,
            Found::New(index, label) => {
                if let Some(old) = groups.get_mut(FIRST_NAMED + index) {
                    series::add(retired.get_or_insert_with(zeros), &old.1);
                    *old = (label, zeros());
                } else {
                    groups.push((label, zeros()));
                }
                FIRST_NAMED + index
            }
        }
    }
}
