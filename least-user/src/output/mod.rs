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

pub(crate) use self::groups::GroupBy;
use self::groups::Groups;
pub(crate) use self::metrics::Metrics;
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

/// A buffered output that writes to `out`.
pub(crate) fn open(
    format: Format,
    group_by: Option<GroupBy>,
    out: Box<dyn Write>,
) -> Box<dyn Output> {
    let out = BufWriter::with_capacity(64 * 1024, out);
    let groups = group_by.map(Groups::new);
    match format {
        Format::Table => Box::new(table::Table::new(out, groups)),
        Format::Json => Box::new(json::Json::new(out, groups)),
        Format::Csv => Box::new(csv::Csv::new(out, groups)),
    }
}
