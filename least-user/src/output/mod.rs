//! The ways to write a report.

mod csv;
mod event;
mod finding;
mod groups;
mod json;
mod metrics;
mod notice;
#[cfg(test)]
mod samples;
mod schema;
mod table;
mod text;
pub(crate) mod view;

use std::io::{self, BufWriter, Write};

pub(crate) use self::finding::other_troubles;
pub(crate) use self::groups::GroupBy;
use self::groups::Groups;
pub(crate) use self::metrics::{Cap, Metrics};
pub(crate) use self::notice::notice;
pub(crate) use self::text::percent;
use crate::Tracker;
use crate::report::{Summary, Update};

/// Where the figures of a run go.
pub(crate) trait Output {
    /// Takes something that the tracker has finished with.
    fn update(&mut self, update: &Update) -> io::Result<()>;
    /// Reports the run so far, and flushes.
    fn interim(&mut self, tracker: &Tracker) -> io::Result<()>;
    /// Ends the report, once every connection has been closed, and flushes.
    fn finish(&mut self, summary: &Summary) -> io::Result<()>;
    /// Writes out what is buffered.
    fn flush(&mut self) -> io::Result<()>;
}

/// The form of a report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// The worst connections and a summary, for people
    Table,
    /// JSON Lines with every connection, for programs
    Json,
    /// A row for every connection, for spreadsheets
    Csv,
}

/// Whose data a report is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Direction {
    /// What this host sends
    Out,
    /// What it receives
    In,
    /// Both
    Both,
}

impl Direction {
    pub(crate) fn has_out(self) -> bool {
        self != Self::In
    }

    pub(crate) fn has_in(self) -> bool {
        self != Self::Out
    }
}

/// A buffered output that writes to `out`.
pub(crate) fn open(
    format: Format,
    group_by: Option<GroupBy>,
    direction: Option<Direction>,
    out: Box<dyn Write>,
) -> Box<dyn Output> {
    let out = BufWriter::with_capacity(64 * 1024, out);
    let (summed, listed) = (
        direction.unwrap_or(Direction::Out),
        direction.unwrap_or(Direction::Both),
    );
    let groups = group_by.map(|by| Groups::new(by, summed));
    match format {
        Format::Table => Box::new(table::Table::new(out, groups, listed)),
        Format::Json => Box::new(json::Json::new(out, groups, listed)),
        Format::Csv => Box::new(csv::Csv::new(out, groups, summed)),
    }
}
