//! Gives each group's label an index, up to a limit. At the limit, an idle group is retired to make
//! room for a new one, so that a host whose pods come and go keeps series for the present ones.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use least_core::units::Time;

#[derive(Clone, Copy)]
pub(crate) struct GroupLimit {
    pub(crate) groups: usize,
    /// For how long a group must have been idle to be retired.
    pub(crate) ttl: Duration,
}

struct Entry {
    label: Arc<str>,
    last_active: Time,
    /// How many open rows are counted under this label.
    open_rows: usize,
}

pub(super) struct Labels {
    limit: GroupLimit,
    entries: Vec<Entry>,
    /// The standard hasher resists collisions, which peers could cause by their addresses.
    indices: HashMap<Arc<str>, usize>,
    /// No group can be retired before this time, so none is searched for.
    next_retirement: Time,
    pub(super) now: Time,
}

pub(super) enum Found {
    Known(usize),
    /// The label has just got this index, which is new or was a retired group's.
    New(usize, Arc<str>),
    Full,
}

impl Labels {
    pub(super) fn new(limit: GroupLimit) -> Self {
        Self {
            limit,
            entries: Vec::new(),
            indices: HashMap::new(),
            next_retirement: Time(0),
            now: Time(0),
        }
    }

    pub(super) fn find(&mut self, label: &str) -> Found {
        if let Some(&index) = self.indices.get(label) {
            self.entries[index].last_active = self.now;
            return Found::Known(index);
        }
        let label = Arc::<str>::from(label);
        let entry = Entry {
            label: label.clone(),
            last_active: self.now,
            open_rows: 0,
        };
        let index = if self.entries.len() < self.limit.groups {
            self.entries.push(entry);
            self.entries.len() - 1
        } else if let Some(index) = self.longest_idle() {
            let retired = std::mem::replace(&mut self.entries[index], entry);
            self.indices.remove(&retired.label);
            index
        } else {
            return Found::Full;
        };
        self.indices.insert(label.clone(), index);
        Found::New(index, label)
    }

    /// The group that has been idle longest, if that is long enough to retire it.
    fn longest_idle(&mut self) -> Option<usize> {
        if self.now < self.next_retirement {
            return None;
        }
        let idle = self
            .entries
            .iter()
            .zip(0..)
            .filter(|(entry, _)| entry.open_rows == 0);
        let longest = idle.map(|(entry, index)| (entry.last_active, index)).min();
        self.next_retirement = longest.map_or(self.now, |(since, _)| since) + self.limit.ttl;
        let (_, index) = longest?;
        (self.now >= self.next_retirement).then_some(index)
    }

    /// Counts an open row into a group with `change` 1, or out of it with -1.
    pub(super) fn count_open(&mut self, index: usize, change: isize) {
        let entry = &mut self.entries[index];
        entry.open_rows = entry.open_rows.saturating_add_signed(change);
        entry.last_active = self.now;
    }
}
