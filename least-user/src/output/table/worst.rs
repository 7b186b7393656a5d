//! Keeps the worst few of any number of connections.

use std::cmp::Reverse;

use crate::report::Connection;

/// With the notes and the summary, about what one tall terminal shows.
pub(super) const ROWS: usize = 30;

#[derive(Clone, Default)]
pub(super) struct Worst {
    /// Worst first.
    rows: Vec<Connection>,
    offered: u64,
    lossy: u64,
}

impl Worst {
    pub(super) fn offer(&mut self, row: &Connection) {
        self.offered += 1;
        self.lossy += u64::from(row.figures.lost > 0);
        let place = self.rows.partition_point(|kept| harm(kept) >= harm(row));
        if place < ROWS {
            self.rows.truncate(ROWS - 1);
            self.rows.insert(place, row.clone());
        }
    }

    pub(super) fn rows(&self) -> &[Connection] {
        &self.rows
    }

    /// How many connections were not kept, and how many of those lost something.
    pub(super) fn left_out(&self) -> (u64, u64) {
        let lossy = self.rows.iter().filter(|row| row.figures.lost > 0).count();
        (
            self.offered - self.rows.len() as u64,
            self.lossy - lossy as u64,
        )
    }
}

fn harm(row: &Connection) -> impl Ord {
    let figures = &row.figures;
    (
        figures.lost + figures.data_dropped_here,
        figures.harm(),
        Reverse(row.id),
    )
}
