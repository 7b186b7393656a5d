//! One table: a row for each connection, or for each group.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::Value;

use super::groups::Groups;
use super::schema::{ConnectionLine, GroupLine, HandshakeLine, InboundLine};
use super::text::harmless;
use super::{Direction, Output};
use crate::Tracker;
use crate::report::{Summary, Update};

// Columns are JSON's fields, with `_` for the `/` to a nested one. New ones go at the very end.
const CONNECTION: &str =
    "final id local remote pid comm cgroup netns partial method limited_transmit";
const GROUP: &str = "final group_by group overflow connections";
const COUNTERS: &str = "segments_sent retransmitted spurious lost loss_rate lost_min lost_max \
    lost_paper retransmits/fast retransmits/tail_probe retransmits/timeout \
    retransmits/after_timeout retransmits/other timeouts/total timeouts/spurious \
    timeouts/lost_retransmit timeouts/small_window timeouts/multiple_losses timeouts/silence \
    timeouts/other lost_retransmits max_backoff stalled_ms repaired_without_timeout \
    control_retransmits rtt_min_ms local_drops avoidable_timeouts warnings unacknowledged host_drops \
    zero_window_ms";
const AFTER_COUNTERS: &str = "cause policed_bps ended_by started_at ended_at unit container pod";
/// With `--direction in` or `both`, which adds inbound rows and handshakes.
const OTHER_TYPES: &str =
    "type segments_received duplicates reordered outcome syn_retransmits delay_ms at";
const LATER_COUNTERS: &str = "discarded_by_peer";

pub(super) struct Csv<W: Write> {
    out: csv::Writer<W>,
    groups: Option<Groups>,
    /// JSON pointers.
    columns: Vec<String>,
    has_header: bool,
    direction: Direction,
}

impl<W: Write> Csv<W> {
    pub(super) fn new(out: W, groups: Option<Groups>, direction: Direction) -> Self {
        let parts: &[_] = match groups {
            Some(_) => &[GROUP, COUNTERS],
            None if direction.has_in() => &[CONNECTION, COUNTERS, AFTER_COUNTERS, OTHER_TYPES],
            None => &[CONNECTION, COUNTERS, AFTER_COUNTERS],
        };
        let parts = parts.iter().chain([&LATER_COUNTERS]);
        let columns = parts.flat_map(|part| part.split(' '));
        Self {
            out: csv::Writer::from_writer(out),
            groups,
            columns: columns.map(|path| format!("/{path}")).collect(),
            has_header: false,
            direction,
        }
    }

    /// Not before there is something to say, so that a run that fails to start writes nothing.
    fn header(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.has_header, true) {
            return Ok(());
        }
        let names = self.columns.iter().map(|path| path[1..].replace('/', "_"));
        self.out.write_record(names).map_err(plain)
    }

    fn row(&mut self, line: &impl Serialize) -> io::Result<()> {
        self.header()?;
        let line = serde_json::to_value(line)?;
        let cells = self
            .columns
            .iter()
            .map(|path| line.pointer(path).map_or_else(String::new, cell));
        self.out.write_record(cells).map_err(plain)
    }

    fn end(&mut self, groups: Option<Groups>, is_final: bool) -> io::Result<()> {
        self.header()?;
        if let Some(groups) = groups {
            for (key, group) in groups.worst_first() {
                self.row(&GroupLine::new(groups.by, key, group, is_final))?;
            }
        }
        self.flush()
    }
}

/// Keeps the kind of a write error, by which a closed pipe is told.
fn plain(error: csv::Error) -> io::Error {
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
            // A spreadsheet takes a cell that begins so for a formula, quoted or not.
            let text = harmless(text, usize::MAX);
            let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']);
            if is_formula { format!("'{text}") } else { text }
        }
        other => other.to_string(),
    }
}

impl<W: Write> Output for Csv<W> {
    fn update(&mut self, update: &Update) -> io::Result<()> {
        match (update, &mut self.groups) {
            (_, Some(groups)) => groups.update(update),
            (Update::Closed(row), _) if self.direction.has_out() => {
                self.row(&ConnectionLine::new(row))?
            }
            (Update::Inbound(row), _) if self.direction.has_in() => {
                self.row(&InboundLine::new(row))?
            }
            (Update::Handshake(handshake, at), _) if self.direction.has_in() => {
                self.row(&HandshakeLine::new(handshake, *at))?
            }
            _ => {}
        }
        Ok(())
    }

    fn interim(&mut self, tracker: &Tracker) -> io::Result<()> {
        let groups = self.groups.as_ref().map(|groups| groups.with_open(tracker));
        if groups.is_none() && self.direction.has_out() {
            tracker
                .connections()
                .try_for_each(|row| self.row(&ConnectionLine::new(&row)))?;
        }
        if groups.is_none() && self.direction.has_in() {
            tracker
                .inbound()
                .try_for_each(|row| self.row(&InboundLine::new(&row)))?;
        }
        self.end(groups, false)
    }

    fn finish(&mut self, _summary: &Summary) -> io::Result<()> {
        let groups = self.groups.take();
        self.end(groups, true)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::super::GroupBy;
    use super::super::samples::{closed, row, summary};
    use super::*;
    use crate::event::Warning;
    use crate::report::Connection;

    fn written(rows: &[Connection], by: Option<GroupBy>) -> String {
        let mut out = Vec::new();
        let mut csv = Csv::new(
            &mut out,
            by.map(|by| Groups::new(by, Direction::Out)),
            Direction::Out,
        );
        rows.iter()
            .for_each(|row| csv.update(&closed(row)).unwrap());
        csv.finish(&summary(rows)).unwrap();
        drop(csv);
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
        let line = serde_json::to_value(ConnectionLine::new(&row)).unwrap();
        let columns = Csv::new(Vec::new(), None, Direction::Out).columns;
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
