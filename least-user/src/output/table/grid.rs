//! Lays the rows out in columns.
//!
//! The figures come first, so that they line up whatever follows. Addresses are never cut, since
//! they are there to be copied: those that do not fit go on to another line.

use super::WIDTH;
use super::notes::Notes;
use crate::output::groups::{Group, Key};
use crate::output::text::{compact, harmless, percent, width};
use crate::report::{Connection, Figures};

const GAP: usize = 2;
/// Room for any name that the kernel allows, unless it needs escapes.
const NAME_WIDTH: usize = 16;

#[derive(Clone, Copy)]
enum Align {
    Left,
    Right,
}

const COLUMNS: [(&str, Align); 9] = [
    ("SENT", Align::Right),
    ("RETRANS", Align::Right),
    ("LOST", Align::Right),
    ("LOSS", Align::Right),
    ("RANGE", Align::Right),
    ("HERE", Align::Right),
    ("NOTE", Align::Left),
    ("PROCESS", Align::Left),
    ("CONNS", Align::Right),
];

type Cells = [String; COLUMNS.len()];

/// A connection or a group.
pub(super) struct Subject<'a> {
    pub(super) figures: &'a Figures,
    pub(super) is_partial: bool,
    process: String,
    connections: String,
    /// The sender, or the group's name.
    name: String,
    receiver: Option<String>,
}

impl<'a> Subject<'a> {
    pub(super) fn connection(row: &'a Connection) -> Self {
        let owner = &row.open.owner;
        let comm = harmless(owner.comm.as_deref().unwrap_or(""), NAME_WIDTH);
        Self {
            figures: &row.figures,
            is_partial: row.open.partial,
            process: match owner.pid {
                Some(pid) => format!("{comm}[{pid}]"),
                None => comm,
            },
            connections: String::new(),
            name: row.open.local.to_string(),
            receiver: Some(row.open.remote.to_string()),
        }
    }

    /// For a row from [`Inbound::as_sent`](crate::report::Inbound::as_sent).
    pub(super) fn inbound(row: &'a Connection) -> Self {
        Self {
            name: row.open.remote.to_string(),
            receiver: Some(row.open.local.to_string()),
            ..Self::connection(row)
        }
    }

    pub(super) fn group(key: &Key, group: &'a Group) -> Self {
        Self {
            figures: &group.figures,
            is_partial: false,
            process: String::new(),
            connections: compact(group.connections),
            name: key.shown(WIDTH),
            receiver: None,
        }
    }
}

/// The heading and the rows, or nothing if there are no rows. `title` heads the names.
pub(super) fn lines(rows: &[Subject], title: &str, notes: &Notes) -> Vec<String> {
    if rows.is_empty() {
        return Vec::new();
    }
    let cells: Vec<_> = rows.iter().map(|row| cells(row, notes)).collect();
    // A column that is empty on every row gets no width, and is left out.
    let widths =
        std::array::from_fn(
            |column| match cells.iter().map(|row| width(&row[column])).max() {
                None | Some(0) => 0,
                Some(widest) => widest.max(COLUMNS[column].0.len()),
            },
        );
    let heading = COLUMNS.map(|(title, _)| title.to_owned());
    let mut lines = lay_out(
        &heading,
        &widths,
        title,
        rows[0].receiver.as_ref().map(|_| "RECEIVER"),
    );
    for (row, cells) in rows.iter().zip(&cells) {
        lines.extend(lay_out(cells, &widths, &row.name, row.receiver.as_deref()));
    }
    lines
}

fn cells(row: &Subject, notes: &Notes) -> Cells {
    let figures = row.figures;
    let range = if figures.lost_min == figures.lost_max {
        String::new()
    } else {
        format!(
            "{}-{}",
            compact(figures.lost_min),
            compact(figures.lost_max)
        )
    };
    [
        compact(figures.segments_sent),
        compact(figures.retransmitted),
        compact(figures.lost),
        figures.loss_rate().map_or("-".to_owned(), percent),
        range,
        Some(figures.data_dropped_here)
            .filter(|&count| count > 0)
            .map_or_else(String::new, compact),
        notes.marks(row),
        row.process.clone(),
        row.connections.clone(),
    ]
}

fn lay_out(
    cells: &Cells,
    widths: &[usize; COLUMNS.len()],
    local: &str,
    remote: Option<&str>,
) -> Vec<String> {
    let (mut row, mut column) = (Row::default(), 0);
    for ((cell, &room), (_, align)) in cells.iter().zip(widths).zip(COLUMNS) {
        if room > 0 {
            match align {
                Align::Left => row.put(column, cell),
                Align::Right => row.put(column + room - width(cell), cell),
            }
            column += room + GAP;
        }
    }
    let remote = remote.map_or_else(String::new, |remote| format!("-> {remote}"));
    let both = format!("{local} {remote}");
    let sender_fits = column + local.len() <= WIDTH;
    if !remote.is_empty() && (column + both.len() <= WIDTH || !sender_fits && both.len() <= WIDTH) {
        row.put(column, &both);
    } else {
        row.put(column, local);
        row.put(column, &remote);
    }
    row.full.push(row.line);
    row.full
}

/// The lines of one row.
#[derive(Default)]
struct Row {
    full: Vec<String>,
    line: String,
}

impl Row {
    /// Puts `text` at `column`, or failing that on a new line, as near to `column` as fits.
    fn put(&mut self, column: usize, text: &str) {
        if text.is_empty() {
            return;
        }
        let last_start = WIDTH.saturating_sub(width(text));
        if column > last_start || width(&self.line) > column {
            self.full.push(std::mem::take(&mut self.line));
        }
        let padding = column.min(last_start) - width(&self.line);
        self.line.extend(std::iter::repeat_n(' ', padding));
        self.line.push_str(text);
    }
}
