//! Turns rows, whose figures may be revised, into counters that never go down.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::places::{Cap, Found, Places};
use crate::event::{EndedBy, Handshake, Health, Nanos, Open, Warning, Warnings, Workload};
use crate::output::groups::{GroupBy, Key};
use crate::report::{Cause, Connection, Inbound, Summary, TimeoutCause};

/// Longer names are cut, and those that are then alike share their series.
const LABEL_COLUMNS: usize = 256;

/// What is counted for each group, as an index into [`Counts`].
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Count {
    Connections,
    Sent,
    Retransmitted,
    Lost,
    Spurious,
    LocalDrops,
    StalledMicros,
    Received,
    InboundLost,
    HostDrops,
    ZeroWindowMicros,
    HandshakesRetried,
    HandshakesFailed,
    /// The first of one for each cause.
    Timeouts,
    /// The same.
    LostByCause = Count::Timeouts as isize + TimeoutCause::ALL.len() as isize,
}

pub(super) type Counts = [u64; Count::LostByCause as usize + Cause::ALL.len()];

/// Set in the key of what a connection received.
const INBOUND: u64 = 1 << 63;

/// What is counted of an outbound or an inbound row.
#[derive(Clone)]
pub(super) struct Reading {
    id: u64,
    open: Open,
    workload: Workload,
    /// The figures of a final row, or the part of an open one's that is not expected to fall.
    counts: Counts,
    warnings: Warnings,
    cause: Option<Cause>,
}

impl Reading {
    pub(super) fn has_loss(&self) -> bool {
        self.counts[Count::Lost as usize] + self.counts[Count::InboundLost as usize] > 0
    }
}

/// All that a scrape shows.
#[derive(Clone, Default)]
pub(super) struct Snapshot {
    pub(super) by: Option<GroupBy>,
    /// Each with its label's value, which is harmless in a terminal.
    pub(super) groups: Vec<(Arc<str>, Counts)>,
    /// The sum of the groups that have given their places up.
    pub(super) retired: Option<Counts>,
    /// The groups by peer, of the connections that have lost something.
    pub(super) peers: Option<Box<Snapshot>>,
    /// What was counted and later proved too much, over all groups.
    pub(super) overcounted: Counts,
    /// Connections that got each warning, indexed by `Warning as usize`.
    pub(super) warned: [u64; u32::BITS as usize],
    /// The warnings of the run and of the open connections.
    pub(super) active: Warnings,
    pub(super) health: Health,
    pub(super) refreshes: u64,
    /// What this host dropped, by direction and reason.
    pub(super) drops: BTreeMap<(&'static str, String), u64>,
    pub(super) ends: [u64; EndedBy::ALL.len()],
    pub(super) listen_overflows: u64,
}

/// How much of an open connection is in the counters already.
struct Counted {
    key: Key,
    group: usize,
    counts: Counts,
    warnings: Warnings,
    /// The last refresh that saw it.
    seen: u64,
}

pub(super) struct Counters {
    snapshot: Snapshot,
    /// Those of the named groups, which follow the fixed ones in the snapshot.
    places: Places,
    open: FxHashMap<u64, Counted>,
}

/// The places of the groups that exist from the start. Without grouping there is only the first.
const UNKNOWN: usize = 0;
const OVERFLOW: usize = 1;
const FIXED: usize = 2;
pub(super) const RETIRED: &str = "(retired)";

impl Counters {
    pub(super) fn new(by: Option<GroupBy>, cap: Cap) -> Self {
        let fixed = [Key::Unknown, Key::Overflow];
        let groups = fixed[..if by.is_some() { 2 } else { 1 }]
            .iter()
            .map(|key| (key.shown(LABEL_COLUMNS).into(), Counts::default()));
        Self {
            snapshot: Snapshot {
                by,
                groups: groups.collect(),
                ..Snapshot::default()
            },
            places: Places::new(cap),
            open: FxHashMap::default(),
        }
    }

    pub(super) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    pub(super) fn set_time(&mut self, time: Nanos) {
        self.places.now = self.places.now.max(time);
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

    pub(super) fn closed(&mut self, row: impl Into<Reading>) {
        let row = row.into();
        let counted = self.count(&row);
        hold(&mut self.places, counted.group, false);
        write_off(&mut self.snapshot.overcounted, &counted, &row.counts);
    }

    pub(super) fn handshake(&mut self, handshake: &Handshake, workload: &Workload) {
        let group = self.place(&self.key(&handshake.open, workload));
        let counts = &mut self.snapshot.groups[group].1;
        counts[Count::HandshakesRetried as usize] += u64::from(handshake.syn_retransmits > 0);
        counts[Count::HandshakesFailed as usize] += u64::from(handshake.outcome.is_failure());
    }

    /// Takes the counts that belong to no group.
    pub(super) fn summary(&mut self, summary: &Summary) {
        let snapshot = &mut self.snapshot;
        (snapshot.ends, snapshot.listen_overflows) =
            (summary.ends, summary.handshakes.listen_overflows);
        for (direction, drops) in [
            ("out", &summary.figures.host_drops),
            ("in", &summary.inbound.host_drops),
        ] {
            for (reason, count) in drops.iter().flat_map(|drops| drops.iter()) {
                let most = snapshot
                    .drops
                    .entry((direction, reason.to_owned()))
                    .or_default();
                *most = count.max(*most);
            }
        }
    }

    fn key(&self, open: &Open, workload: &Workload) -> Key {
        (self.snapshot.by).map_or(Key::Unknown, |by| by.key(open, workload))
    }

    /// `rows` are all the open connections, so one that is missing has been forgotten.
    pub(super) fn refresh(&mut self, rows: impl Iterator<Item = Reading>) {
        self.snapshot.refreshes += 1;
        self.snapshot.active = self.snapshot.health.warnings;
        for row in rows {
            let counted = self.count(&row);
            self.open.insert(row.id, counted);
            self.snapshot.active.merge(row.warnings);
        }
        let (now, overcounted) = (self.snapshot.refreshes, &mut self.snapshot.overcounted);
        for (_, forgotten) in self.open.extract_if(|_, counted| counted.seen != now) {
            hold(&mut self.places, forgotten.group, false);
            write_off(overcounted, &forgotten, &Counts::default());
        }
    }

    /// Adds to the row's present group whatever exceeds the most that it has shown before.
    fn count(&mut self, row: &Reading) -> Counted {
        let key = self.key(&row.open, &row.workload);
        let before = self.open.remove(&row.id);
        let group = match &before {
            Some(before) if before.key == key => before.group,
            _ => {
                before
                    .iter()
                    .for_each(|before| hold(&mut self.places, before.group, false));
                let group = self.place(&key);
                hold(&mut self.places, group, true);
                group
            }
        };
        let (mut counts, mut warnings) =
            before.map_or_else(Default::default, |before| (before.counts, before.warnings));
        let sums = &mut self.snapshot.groups[group].1;
        if let Some(cause) = row.cause {
            // The losses that no cause has been given for yet. The first place stands for all.
            let named = &mut counts[Count::LostByCause as usize];
            let more = row.counts[Count::Lost as usize].saturating_sub(*named);
            *named += more;
            sums[Count::LostByCause as usize + cause as usize] += more;
        }
        for ((sum, counted), now) in sums.iter_mut().zip(&mut counts).zip(row.counts) {
            *sum = sum.saturating_add(now.saturating_sub(*counted));
            *counted = now.max(*counted);
        }
        for warning in row.warnings.iter() {
            self.snapshot.warned[warning as usize] += u64::from(!warnings.contains(warning));
        }
        warnings.merge(row.warnings);
        Counted {
            key,
            group,
            counts,
            warnings,
            seen: self.snapshot.refreshes,
        }
    }

    fn place(&mut self, key: &Key) -> usize {
        if key.name().is_none() {
            return UNKNOWN;
        }
        let groups = &mut self.snapshot.groups;
        let mut label = key.shown(LABEL_COLUMNS);
        // A process may call itself what a fixed group is called.
        if label == RETIRED || groups[..FIXED].iter().any(|fixed| *fixed.0 == label) {
            label = label.replace('(', r"\x28");
        }
        match self.places.find(&label) {
            Found::Known(index) => FIXED + index,
            Found::Full => OVERFLOW,
            Found::Taken(index, label) => {
                let new = (label, Counts::default());
                if let Some(old) = groups.get_mut(FIXED + index) {
                    let (_, counts) = std::mem::replace(old, new);
                    for (sum, count) in self
                        .snapshot
                        .retired
                        .get_or_insert_default()
                        .iter_mut()
                        .zip(counts)
                    {
                        *sum = sum.saturating_add(count);
                    }
                } else {
                    groups.push(new);
                }
                FIXED + index
            }
        }
    }
}

fn hold(places: &mut Places, group: usize, is_open: bool) {
    if let Some(index) = group.checked_sub(FIXED) {
        places.hold(index, is_open);
    }
}

impl From<&Connection> for Reading {
    fn from(row: &Connection) -> Self {
        Self {
            id: row.id,
            open: row.open.clone(),
            workload: row.workload.clone(),
            counts: certain(row),
            warnings: row.figures.warnings,
            cause: row.cause,
        }
    }
}

impl From<&Inbound> for Reading {
    fn from(row: &Inbound) -> Self {
        let (figures, mut counts) = (&row.figures, Counts::default());
        counts[Count::Received as usize] = figures.segments_received;
        counts[Count::InboundLost as usize] = figures.lost_settled;
        counts[Count::HostDrops as usize] = figures.dropped_here();
        Self {
            id: row.id | INBOUND,
            open: row.open.clone(),
            workload: row.workload.clone(),
            counts,
            warnings: figures.warnings,
            cause: None,
        }
    }
}

fn certain(row: &Connection) -> Counts {
    let (figures, causes) = (&row.figures, &row.figures.causes);
    let (lost, spurious, timeouts) = if row.is_final {
        (figures.lost, figures.spurious(), &causes.timeouts)
    } else {
        // Where ACKs were missed, the socket's own count overrules settled verdicts.
        (
            figures.lost_settled.min(figures.lost),
            figures.spurious_settled.min(figures.spurious()),
            &causes.timeouts_settled,
        )
    };
    let stalled = u64::try_from(causes.stalled.as_micros()).unwrap_or(u64::MAX);
    let mut counts = Counts::default();
    counts[Count::Connections as usize] = 1;
    counts[Count::Sent as usize] = figures.segments_sent;
    counts[Count::Retransmitted as usize] = figures.retransmitted;
    counts[Count::Lost as usize] = lost;
    counts[Count::Spurious as usize] = spurious;
    counts[Count::LocalDrops as usize] = figures.local_drops.unwrap_or(0);
    counts[Count::StalledMicros as usize] = stalled;
    counts[Count::HostDrops as usize] = figures.data_dropped_here;
    counts[Count::ZeroWindowMicros as usize] = figures.zero_window.as_micros() as u64;
    counts[Count::Timeouts as usize..Count::LostByCause as usize].copy_from_slice(timeouts);
    counts
}

/// A counter cannot give back what a connection's last word takes away, so that is told apart.
fn write_off(overcounted: &mut Counts, counted: &Counted, last: &Counts) {
    for ((excess, counted), last) in overcounted[..Count::LostByCause as usize]
        .iter_mut()
        .zip(counted.counts)
        .zip(last)
    {
        *excess = excess.saturating_add(counted.saturating_sub(*last));
    }
}
