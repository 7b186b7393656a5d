//! Which groups have series of their own, and which gives its place up when all are taken.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crate::event::Nanos;

#[derive(Clone, Copy)]
pub(crate) struct Cap {
    pub(crate) groups: usize,
    /// For how long a group must have been idle to give its place up.
    pub(crate) ttl: Duration,
}

struct Place {
    label: Arc<str>,
    last_active: Nanos,
    /// The open connections that are counted here.
    open: usize,
}

pub(super) struct Places {
    cap: Cap,
    all: Vec<Place>,
    /// With the standard hasher, as peers choose the labels.
    by_label: HashMap<Arc<str>, usize>,
    /// No place can fall free before this.
    next_vacancy: Nanos,
    pub(super) now: Nanos,
}

pub(super) enum Found {
    Known(usize),
    /// A new place, or one that another group has just given up.
    Taken(usize, Arc<str>),
    Full,
}

impl Places {
    pub(super) fn new(cap: Cap) -> Self {
        Self {
            cap,
            all: Vec::new(),
            by_label: HashMap::new(),
            next_vacancy: 0,
            now: 0,
        }
    }

    pub(super) fn find(&mut self, label: &str) -> Found {
        if let Some(&index) = self.by_label.get(label) {
            self.all[index].last_active = self.now;
            return Found::Known(index);
        }
        let place = Place {
            label: label.into(),
            last_active: self.now,
            open: 0,
        };
        let (label, mut index) = (place.label.clone(), self.all.len());
        if index < self.cap.groups {
            self.all.push(place);
        } else if let Some(vacant) = self.vacancy() {
            self.by_label
                .remove(&std::mem::replace(&mut self.all[vacant], place).label);
            index = vacant;
        } else {
            return Found::Full;
        }
        self.by_label.insert(label.clone(), index);
        Found::Taken(index, label)
    }

    /// The place that has been idle longest, if that is long enough.
    fn vacancy(&mut self) -> Option<usize> {
        let (now, ttl) = (
            self.now,
            self.cap.ttl.as_nanos().min(u64::MAX.into()) as Nanos,
        );
        if now < self.next_vacancy {
            return None;
        }
        let idle = self
            .all
            .iter()
            .zip(0..)
            .filter(|(place, _)| place.open == 0);
        let longest = idle.map(|(place, index)| (place.last_active, index)).min();
        self.next_vacancy = longest.map_or(now, |(since, _)| since).saturating_add(ttl);
        longest
            .filter(|_| now >= self.next_vacancy)
            .map(|(_, index)| index)
    }

    /// A connection is now counted in the place, or with `is_open` false no longer is.
    pub(super) fn hold(&mut self, index: usize, is_open: bool) {
        let place = &mut self.all[index];
        place.open = if is_open {
            place.open + 1
        } else {
            place.open - 1
        };
        place.last_active = self.now;
    }
}
