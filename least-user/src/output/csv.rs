//! One table: a row for each connection, for each group, or for each period of a file.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::Value;

use super::counters::COUNTERS;
use super::report::{Output, Report};
use super::row::Item;
use super::schema;
use super::scope::Choice;
use super::text::harmless;

// The released columns, whose order is fixed. They are JSON's fields, and the header has `_` for
// the `/` before a nested one.
const CONNECTION: &str =
    "final id local remote pid comm cgroup netns partial method limited_transmit";
const GROUP: &str = "final group_by group overflow connections";
const FIRST_COUNTERS: &str = "segments_sent retransmitted spurious lost loss_rate lost_min \
    lost_max lost_paper retransmits/fast retransmits/tail_probe retransmits/timeout \
    retransmits/after_timeout retransmits/other timeouts/total timeouts/spurious \
    timeouts/lost_retransmit timeouts/small_window timeouts/multiple_losses timeouts/silence \
    timeouts/other lost_retransmits max_backoff stalled_ms repaired_without_timeout \
    control_retransmits rtt_min_ms local_drops avoidable_timeouts warnings unacknowledged host_drops \
    zero_window_ms";
const AFTER_COUNTERS: &str = "cause policed_bps ended_by started_at ended_at unit container pod";
/// With `--direction in` or `both`, which adds inbound rows and handshakes.
const OTHER_TYPES: &str =
    "type segments_received duplicates reordered outcome syn_retransmits delay_ms at";
/// With `read --interval`.
const PERIOD: &str = "from to at_s elapsed_s segments_sent retransmitted spurious lost loss_rate \
    delays delayed_ms inbound/segments_received inbound/lost inbound/loss_rate inbound/delays \
    inbound/delayed_ms";
/// The counters that get no column.
const HISTOGRAMS: [&str; 2] = ["loss_periods", "loss_distances"];

pub(super) struct Csv<W: Write> {
    out: csv::Writer<W>,
    /// JSON pointers.
    columns: Vec<String>,
    has_header: bool,
    has_other_types: bool,
    lists_periods: bool,
}

impl<W: Write> Csv<W> {
    pub(super) fn new(out: W, choice: Choice) -> Self {
        let has_other_types = choice.printed().inbound_rows;
        let parts: &[_] = if choice.is_grouped {
            &[GROUP, FIRST_COUNTERS]
        } else if has_other_types {
            &[CONNECTION, FIRST_COUNTERS, AFTER_COUNTERS, OTHER_TYPES]
        } else {
            &[CONNECTION, FIRST_COUNTERS, AFTER_COUNTERS]
        };
        let mut columns: Vec<_> = parts.iter().flat_map(|part| part.split(' ')).collect();
        let counters = COUNTERS
            .iter()
            .filter(|it| it.outbound.is_some() || has_other_types);
        for field in counters.filter_map(|counter| counter.field) {
            let is_present = columns
                .iter()
                .any(|path| path.split('/').next() == Some(field));
            if !is_present && !HISTOGRAMS.contains(&field) {
                columns.push(field);
            }
        }
        if choice.lists_periods {
            columns = PERIOD.split(' ').collect();
        }
        Self {
            lists_periods: choice.lists_periods,
            has_other_types,
            ..Self::with_columns(out, columns)
        }
    }

    /// A table whose columns are these fields of the objects that [`Csv::row`] gets.
    pub(super) fn with_columns<'a>(out: W, columns: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            out: csv::Writer::from_writer(out),
            columns: columns.into_iter().map(|path| format!("/{path}")).collect(),
            has_header: false,
            has_other_types: false,
            lists_periods: false,
        }
    }

    /// The header waits for the first row, so that a run which fails to start writes nothing.
    fn header(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.has_header, true) {
            return Ok(());
        }
        let names = self.columns.iter().map(|path| path[1..].replace('/', "_"));
        self.out.write_record(names).map_err(io_error)
    }

    pub(super) fn row(&mut self, object: impl Serialize) -> io::Result<()> {
        self.header()?;
        let object = serde_json::to_value(object)?;
        let cells = self
            .columns
            .iter()
            .map(|path| object.pointer(path).map_or_else(String::new, cell));
        self.out.write_record(cells).map_err(io_error)
    }
}

/// Keeps the kind of a write error, so that the caller can recognise a closed pipe.
fn io_error(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        Value::Object(counts) => {
            let pairs: Vec<_> = counts
                .iter()
                .map(|(name, count)| format!("{name}={count}"))
                .collect();
            cell(&pairs.join(" ").into())
        }
        Value::String(text) => {
            // A spreadsheet takes a cell that begins with one of these for a formula, quoted or not.
            let text = harmless(text, usize::MAX);
            let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
            if is_formula { format!("'{text}") } else { text }
        }
        other => other.to_string(),
    }
}

impl<W: Write> Output for Csv<W> {
    fn take(&mut self, item: &Item) -> io::Result<()> {
        match item {
            Item::Period(period) if self.lists_periods => self.row(schema::period(period)),
            _ if self.lists_periods => Ok(()),
            Item::Row(row) => self.row(schema::row(row)),
            Item::Handshake(handshake, at) if self.has_other_types => {
                self.row(schema::handshake(handshake, *at))
            }
            Item::Handshake(..) | Item::Judged(_) | Item::Period(_) => Ok(()),
        }
    }

    fn report(&mut self, report: &Report) -> io::Result<()> {
        self.header()?;
        if self.lists_periods {
            return Ok(());
        }
        for row in report.open.iter() {
            self.row(schema::row(&row))?;
        }
        if let Some(groups) = report.groups {
            for (key, group) in groups.worst_first() {
                self.row(schema::group(groups.by, key, group, report.is_final))?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::event::Warning;
    use crate::output::row::Row;
    use crate::output::samples::{choice, play, row, summary};
    use crate::output::{Format, GroupBy};
    use crate::report::Connection;

    fn written(rows: &[Connection], by: Option<GroupBy>) -> String {
        let mut out = Vec::new();
        let choice = choice(Format::Csv, by);
        play(
            &mut Csv::new(&mut out, choice),
            choice,
            by,
            rows,
            &summary(rows),
        )
        .unwrap();
        String::from_utf8(out).unwrap()
    }

    fn records(text: &str) -> Vec<HashMap<String, String>> {
        csv::Reader::from_reader(text.as_bytes())
            .deserialize()
            .map(Result::unwrap)
            .collect()
    }

    #[test]
    fn a_row_has_the_fields_of_json_and_nothing_for_the_unknown() {
        let mut row = row(7, 5000, 120, 50);
        row.figures.causes.timeouts[0] = 3;
        row.figures.warnings = [Warning::Unsettled, Warning::LocalDrops]
            .into_iter()
            .collect();
        let line = serde_json::to_value(schema::row(&Row::Out(row.clone()))).unwrap();
        let columns = Csv::new(Vec::new(), choice(Format::Csv, None)).columns;
        assert!(columns.iter().all(|path| line.pointer(path).is_some()));

        let record = &records(&written(&[row], None))[0];
        let fields = [
            "local",
            "lost",
            "loss_rate",
            "timeouts_total",
            "netns",
            "warnings",
        ];
        assert_eq!(
            fields.map(|field| &record[field]),
            [
                "10.0.0.1:40007",
                "50",
                "0.01",
                "3",
                "",
                "unsettled local_drops"
            ]
        );
    }

    #[test]
    fn a_hostile_name_stays_text_on_one_line() {
        for (name, shown) in [
            ("=cmd|' /C x'!A0", "'=cmd|' /C x'!A0"),
            (" @x", "' @x"),
            ("\t-1", r"\t-1"),
            ("a,\"b\"\r\n\x1b[2J", r#"a,"b"\r\n\x1b[2J"#),
        ] {
            let mut row = row(1, 1, 0, 0);
            row.open.owner.comm = Some(name.into());
            for (by, field) in [(None, "comm"), (Some(GroupBy::Process), "group")] {
                let text = written(std::slice::from_ref(&row), by);
                assert_eq!(text.lines().count(), 2);
                assert_eq!(records(&text)[0][field], shown);
            }
        }
    }

    #[test]
    fn an_empty_run_still_has_its_header() {
        assert!(written(&[], None).starts_with("final,id,local,remote,"));
    }
}
