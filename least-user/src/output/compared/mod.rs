//! The report of `compare`, as a table, JSON or CSV.

mod objects;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

use serde::Serialize;

use super::csv::Csv;
use super::groups::{GroupBy, Key, MAX_GROUPS};
use super::json::Json;
use super::report::Output;
use super::scope::{Format, Look};
use super::table::compared::{ROWS, rank, text};
use crate::event::Warnings;
use crate::report::{Compared, ComparedFigures};

enum Writer<W: Write> {
    Table(W, Look),
    Json(Json<W>),
    Csv(Box<Csv<W>>),
}

/// The sum of some rows.
#[derive(Default)]
pub(super) struct Sum {
    pub(super) rows: u64,
    pub(super) figures: ComparedFigures,
}

impl Sum {
    fn add(&mut self, row: &Compared) {
        self.rows += 1;
        self.figures += &row.figures;
    }
}

/// All that is kept of the rows.
#[derive(Default)]
pub(super) struct Totals {
    pub(super) all: Sum,
    pub(super) lossy_rows: u64,
    pub(super) connections: u64,
    pub(super) unmatched: u64,
    /// The table's rows, worst first.
    pub(super) worst: Vec<Compared>,
    pub(super) group_by: Option<GroupBy>,
    groups: BTreeMap<Key, Sum>,
}

impl Totals {
    /// Worst first.
    pub(super) fn groups(&self) -> Vec<(&Key, &Sum)> {
        let mut groups = Vec::from_iter(&self.groups);
        groups.sort_by_key(|(_, sum)| Reverse(rank(&sum.figures)));
        groups
    }

    fn add(&mut self, row: &Compared) {
        self.all.add(row);
        if row.figures.lost > 0 {
            self.lossy_rows += 1;
        }
        let index = self
            .worst
            .partition_point(|kept| rank(&kept.figures) >= rank(&row.figures));
        if index < ROWS {
            self.worst.insert(index, row.clone());
            self.worst.truncate(ROWS);
        }
        if let Some(by) = self.group_by {
            let mut key = by.key(&row.open, &row.workload);
            if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&key) {
                key = Key::Overflow;
            }
            self.groups.entry(key).or_default().add(row);
        }
    }
}

/// JSON and CSV get each row as it comes.
pub(crate) struct ComparedReport<W: Write> {
    writer: Writer<BufWriter<W>>,
    totals: Totals,
}

impl<W: Write> ComparedReport<W> {
    pub(crate) fn new(out: W, format: Format, group_by: Option<GroupBy>, look: Look) -> Self {
        let out = BufWriter::new(out);
        let writer = match format {
            Format::Table => Writer::Table(out, look),
            Format::Json => Writer::Json(Json::new(out)),
            Format::Csv => Writer::Csv(Box::new(Csv::with_columns(
                out,
                objects::columns(group_by.is_some()),
            ))),
        };
        let totals = Totals {
            group_by,
            ..Totals::default()
        };
        Self { writer, totals }
    }

    /// Takes the rows of one connection.
    pub(crate) fn add(&mut self, rows: &[Compared]) -> io::Result<()> {
        if !rows.is_empty() {
            self.totals.connections += 1;
        }
        for row in rows {
            self.totals.add(row);
            // Groups take the place of the rows that they sum, except in JSON.
            if self.totals.group_by.is_none() || matches!(self.writer, Writer::Json(_)) {
                self.writer.write(objects::row(row))?;
            }
        }
        Ok(())
    }

    pub(crate) fn add_unmatched(&mut self) {
        self.totals.unmatched += 1;
    }

    pub(crate) fn has_rows(&self) -> bool {
        self.totals.connections > 0
    }

    /// Ends the report with the warnings on the files, and gives the loss rate.
    pub(crate) fn finish(mut self, warnings: Warnings) -> io::Result<f64> {
        let totals = &mut self.totals;
        totals.all.figures.warnings.merge(warnings);
        if let Some(by) = totals.group_by {
            for (key, sum) in totals.groups() {
                self.writer.write(objects::group(by, key, sum))?;
            }
        }
        match self.writer {
            Writer::Table(mut out, look) => {
                writeln!(out, "{}", text(totals, look.width))?;
                out.flush()?;
            }
            Writer::Json(mut json) => {
                json.line(objects::summary(totals))?;
                json.flush()?;
            }
            Writer::Csv(mut csv) => {
                csv.flush()?;
                if totals.unmatched > 0 {
                    log::info!("connections in only one file: {}", totals.unmatched);
                }
                for warning in totals.all.figures.warnings.iter() {
                    log::warn!("{}: {}", warning.code(), warning.meaning());
                }
            }
        }
        Ok(totals.all.figures.loss_rate().unwrap_or(0.0))
    }
}

impl<W: Write> Writer<W> {
    fn write(&mut self, object: impl Serialize) -> io::Result<()> {
        match self {
            Self::Table(..) => Ok(()),
            Self::Json(json) => json.line(object),
            Self::Csv(csv) => csv.row(object),
        }
    }
}
