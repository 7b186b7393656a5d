//! Keeps the worst few of any number of rows.

use std::cmp::Reverse;

use crate::output::row::{Row, SortBy};

/// With the notes and the summary, about what one tall terminal shows.
pub(crate) const ROWS: usize = 30;

#[derive(Clone, Default)]
pub(super) struct Worst {
    /// Worst first.
    pub(super) rows: Vec<Row>,
    /// How many rows were offered and not kept, and how many of those had loss.
    pub(super) left_out: usize,
    pub(super) lossy_left_out: usize,
}

impl Worst {
    pub(super) fn offer(&mut self, row: &Row, sort: SortBy) {
        let rank = |row: &Row| (row.counts().rank_by(sort), Reverse(row.id()));
        let own = rank(row);
        if self
            .rows
            .get(ROWS - 1)
            .is_some_and(|least| rank(least) >= own)
        {
            return self.leave_out(row);
        }
        let index = self.rows.partition_point(|kept| rank(kept) >= own);
        self.rows.insert(index, row.clone());
        if self.rows.len() > ROWS {
            let least = self.rows.remove(ROWS);
            self.leave_out(&least);
        }
    }

    fn leave_out(&mut self, row: &Row) {
        self.left_out += 1;
        if row.counts().lost > 0 {
            self.lossy_left_out += 1;
        }
    }
}
