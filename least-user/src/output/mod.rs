//! The ways to give a report: a table, JSON, CSV, the live view and Prometheus metrics.
//!
//! Each is an [`Output`]. It only words and lays out what the pipeline gives it. The figures that
//! programs read are listed once, in [`counters`].

mod breakdown;
mod compared;
mod counters;
mod csv;
mod event;
mod finding;
mod groups;
mod json;
mod metrics;
mod notice;
mod periods;
mod report;
mod row;
#[cfg(test)]
mod samples;
mod schema;
mod scope;
mod table;
mod text;
pub(crate) mod view;

use std::io::{BufWriter, Write};

pub(crate) use self::compared::ComparedReport;
pub(crate) use self::finding::Words;
pub(crate) use self::groups::{GroupBy, Groups};
pub(crate) use self::metrics::{GroupLimit, Metrics};
pub(crate) use self::notice::notice;
pub(crate) use self::periods::Periods;
pub(crate) use self::report::{OpenRows, Output, Report};
pub(crate) use self::row::{Item, SortBy};
pub(crate) use self::scope::{Choice, Directions, Format, Look, Scope};
pub(crate) use self::text::percent;

/// The table, JSON or CSV that `choice` asks for, written to `out` through a buffer.
pub(crate) fn open(choice: Choice, out: Box<dyn Write>) -> Box<dyn Output> {
    let out = BufWriter::with_capacity(64 * 1024, out);
    match choice.format {
        Format::Table => Box::new(table::Table::new(out, choice.look)),
        Format::Json => Box::new(json::Json::new(out)),
        Format::Csv => Box::new(csv::Csv::new(out, choice)),
    }
}
