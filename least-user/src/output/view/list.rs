//! Which rows are listed, in what order, and where the cursor is.

use std::cmp::Reverse;

use super::board::Snapshot;
use super::entry::{Entry, Name};
use crate::output::row::RowId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Sort {
    #[default]
    Lost,
    Rate,
    Retransmitted,
    Sent,
    Recent,
    Delay,
}

impl Sort {
    pub(super) const ALL: [Self; 6] = [
        Self::Lost,
        Self::Rate,
        Self::Retransmitted,
        Self::Sent,
        Self::Recent,
        Self::Delay,
    ];

    pub(super) fn after(self, steps: usize) -> Self {
        Self::ALL[(self as usize + steps) % Self::ALL.len()]
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Lost => "lost",
            Self::Rate => "loss rate",
            Self::Retransmitted => "retransmitted",
            Self::Sent => "sent",
            Self::Recent => "recent loss",
            Self::Delay => "delay",
        }
    }

    /// The key by which entries sort. Ties are broken as in the table.
    fn rank(self, row: &Entry) -> impl Ord + use<> {
        let counts = &row.counts;
        // The bits of floats that are not negative sort as the floats do.
        let first = match self {
            Self::Lost => counts.lost,
            Self::Rate => counts.loss_rate().unwrap_or(0.0).to_bits(),
            Self::Retransmitted => counts.retransmitted,
            Self::Sent => counts.sent,
            Self::Delay => counts.delayed_us,
            Self::Recent => row.recent().iter().sum::<f32>().to_bits().into(),
        };
        (Reverse((first, counts.rank())), row.id())
    }
}

#[derive(Default)]
pub(super) struct List {
    pub(super) of_groups: bool,
    /// The number and the name of the group whose members it lists.
    pub(super) within: Option<(u32, String)>,
    pub(super) sort: Sort,
    pub(super) filter: String,
    pub(super) hide_closed: bool,
    pub(super) cursor: usize,
    /// The row that the cursor stays with. At the top there is none, so the worst stays in sight.
    follows: Option<RowId>,
    /// The position in `order` of the first entry in sight.
    top: usize,
    /// The indices of the listed entries in the snapshot, sorted.
    order: Vec<u32>,
    arranged: bool,
}

impl List {
    pub(super) fn new(of_groups: bool) -> Self {
        Self {
            of_groups,
            ..Self::default()
        }
    }

    pub(super) fn members_of(&self, group: &Entry) -> Self {
        let name = match &group.name {
            Name::Group { key, .. } => key.shown(40),
            Name::Connection(_) => String::new(),
        };
        Self {
            within: Some((group.group, name)),
            sort: self.sort,
            hide_closed: self.hide_closed,
            ..Self::default()
        }
    }

    pub(super) fn sort_by(&mut self, sort: Sort) {
        self.sort = sort;
        self.restart();
    }

    pub(super) fn filter_by(&mut self, filter: String) {
        self.filter = filter;
        self.restart();
    }

    pub(super) fn toggle_closed(&mut self) {
        self.hide_closed = !self.hide_closed;
        self.invalidate();
    }

    fn restart(&mut self) {
        self.cursor = 0;
        self.follows = None;
        self.invalidate();
    }

    /// Has the next `arrange` sort again. The sort waits till then, so a burst of keys costs one.
    pub(super) fn invalidate(&mut self) {
        self.arranged = false;
    }

    fn source<'a>(&self, snapshot: &'a Snapshot) -> &'a [Entry] {
        if self.of_groups {
            &snapshot.groups
        } else {
            &snapshot.connections
        }
    }

    /// Filters and sorts the entries. It must be called after a change, before they are read.
    pub(super) fn arrange(&mut self, snapshot: &Snapshot) {
        if std::mem::replace(&mut self.arranged, true) {
            return;
        }
        let rows = self.source(snapshot);
        let filter = self.filter.to_ascii_lowercase();
        let mut text = String::new();
        let mut listed = |row: &Entry| {
            !(self.hide_closed && row.is_closed)
                && self
                    .within
                    .as_ref()
                    .is_none_or(|(group, _)| row.group == *group)
                && (filter.is_empty() || {
                    row.words(&mut text);
                    filter.split_whitespace().all(|word| text.contains(word))
                })
        };
        self.order.clear();
        self.order
            .extend((0..rows.len() as u32).filter(|&at| listed(&rows[at as usize])));
        self.order
            .sort_by_cached_key(|&at| self.sort.rank(&rows[at as usize]));
        let followed = (self.follows).and_then(|id| {
            self.order
                .iter()
                .position(|&at| rows[at as usize].id() == id)
        });
        self.put_cursor(followed.unwrap_or(self.cursor), snapshot);
    }

    pub(super) fn step(&mut self, rows: isize, snapshot: &Snapshot) {
        self.arrange(snapshot);
        self.put_cursor(self.cursor.saturating_add_signed(rows), snapshot);
    }

    fn put_cursor(&mut self, at: usize, snapshot: &Snapshot) {
        self.cursor = at.min(self.len().saturating_sub(1));
        self.follows = self
            .selected(snapshot)
            .filter(|_| self.cursor > 0)
            .map(Entry::id);
    }

    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    pub(super) fn selected<'a>(&self, snapshot: &'a Snapshot) -> Option<&'a Entry> {
        self.source(snapshot)
            .get(*self.order.get(self.cursor)? as usize)
    }

    /// Scrolls to the cursor, and gives the rows in sight.
    pub(super) fn window<'a>(&mut self, height: usize, snapshot: &'a Snapshot) -> Vec<&'a Entry> {
        let top = self.top.min(self.len().saturating_sub(height));
        self.top = top
            .max((self.cursor + 1).saturating_sub(height))
            .min(self.cursor);
        let rows = self.source(snapshot);
        let shown = self.order.iter().skip(self.top).take(height);
        shown.map(|&at| &rows[at as usize]).collect()
    }
}
