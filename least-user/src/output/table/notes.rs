//! The marks on rows, and what they stand for.

use super::grid::Subject;
use super::wrap;
use crate::event::{Warning, Warnings};

const PARTIAL: &str = "partial: older than the watch; the counts cover the watched time only";

pub(super) struct Notes {
    partial: bool,
    has_drops: bool,
    on_rows: Warnings,
    overall: Warnings,
}

impl Notes {
    pub(super) fn new(rows: &[Subject], overall: Warnings) -> Self {
        let mut on_rows = Warnings::default();
        rows.iter()
            .for_each(|row| on_rows.merge(row.figures.warnings));
        Self {
            partial: rows.iter().any(|row| row.is_partial),
            has_drops: rows.iter().any(|row| row.figures.data_dropped_here > 0),
            on_rows,
            overall,
        }
    }

    /// A letter for each warning of the row, after `*` if it is partial.
    pub(super) fn marks(&self, row: &Subject) -> String {
        let own = self
            .lettered()
            .filter(|&(_, warning)| row.figures.warnings.contains(warning));
        let partial = row.is_partial.then_some('*');
        partial
            .into_iter()
            .chain(own.map(|(letter, _)| letter))
            .collect()
    }

    /// Explains each mark, and under `!` each warning that no row shown carries.
    pub(super) fn legend(&self) -> Vec<String> {
        let mut lines = if self.partial {
            wrap("*  ", PARTIAL)
        } else {
            Vec::new()
        };
        lines.extend(
            self.has_drops
                .then(|| "HERE: dropped by this host, and so not in LOST".to_owned()),
        );
        let others = self
            .overall
            .iter()
            .filter(|&warning| !self.on_rows.contains(warning));
        for (mark, warning) in self.lettered().chain(others.map(|warning| ('!', warning))) {
            let text = format!("{}: {}", warning.code(), warning.meaning());
            lines.extend(wrap(&format!("{mark}  "), &text));
        }
        lines
    }

    fn lettered(&self) -> impl Iterator<Item = (char, Warning)> {
        ('a'..='z').chain('A'..='Z').zip(self.on_rows.iter())
    }
}
