//! Lays the rows out in columns.
//!
//! The figures come first, so that they line up whatever follows. Addresses are never cut, since
//! they are there to be copied: those that do not fit go on to another line.

use super::entry::{Entry, Notes};
use crate::output::text::{compact, width};
use crate::report::Cause;

/// The spaces between two columns.
const GAP: usize = 2;

#[derive(Clone, Copy)]
enum Align {
    Left,
    Right,
}

const COLUMNS: [(&str, Align); 11] = [
    ("SENT", Align::Right),
    ("RETRANS", Align::Right),
    ("LOST", Align::Right),
    ("LOSS", Align::Right),
    ("RANGE", Align::Right),
    ("DELAY", Align::Right),
    ("HERE", Align::Right),
    ("CAUSE", Align::Left),
    ("NOTE", Align::Left),
    ("PROCESS", Align::Left),
    ("CONNS", Align::Right),
];

type Cells = [String; COLUMNS.len()];

/// The heading and the rows, or nothing if there are no rows. `title` heads the names.
pub(super) fn lines(rows: &[Entry], title: &str, notes: &Notes, room: usize) -> Vec<String> {
    if rows.is_empty() {
        return Vec::new();
    }
    let cells: Vec<_> = rows.iter().map(|row| cells(row, notes)).collect();
    let mut heading = COLUMNS.map(|(title, _)| title.to_owned());
    if let Some(columns) = rows[0].first_columns {
        heading[..2].clone_from_slice(&columns.map(|(title, _)| title.to_owned()));
    }
    // A column that is empty on every row gets no width, and is left out.
    let widest = |column: usize| cells.iter().map(|row| width(&row[column])).max();
    let widths = std::array::from_fn(|column| match widest(column) {
        None | Some(0) => 0,
        Some(widest) => widest.max(heading[column].len()),
    });
    let receiver = rows[0].receiver.as_ref().map(|_| "RECEIVER");
    let mut lines = lay_out(&heading, &widths, title, receiver, room);
    for (row, cells) in rows.iter().zip(&cells) {
        lines.extend(lay_out(
            cells,
            &widths,
            &row.name,
            row.receiver.as_deref(),
            room,
        ));
    }
    lines
}

fn cells(row: &Entry, notes: &Notes) -> Cells {
    let counts = &row.counts;
    let dropped_here = match counts.dropped_here {
        0 => String::new(),
        count => compact(count),
    };
    let [first, second] = match row.first_columns {
        Some(columns) => columns.map(|(_, count)| count),
        None => [counts.sent, counts.retransmitted],
    };
    [
        compact(first),
        compact(second),
        compact(counts.lost),
        counts.rate_cell(),
        counts.range_cell(),
        counts.delay_cell(),
        dropped_here,
        row.cause.map_or("", Cause::code).to_owned(),
        notes.marks(row),
        row.process.clone(),
        row.connections.clone(),
    ]
}

fn lay_out(
    cells: &Cells,
    widths: &[usize; COLUMNS.len()],
    sender: &str,
    receiver: Option<&str>,
    line_width: usize,
) -> Vec<String> {
    let mut row = Lines {
        width: line_width,
        ..Lines::default()
    };
    let mut column = 0;
    for ((cell, &room), (_, align)) in cells.iter().zip(widths).zip(COLUMNS) {
        if room > 0 {
            match align {
                Align::Left => row.put(column, cell),
                Align::Right => row.put(column + room - width(cell), cell),
            }
            column += room + GAP;
        }
    }
    let receiver = receiver.map_or_else(String::new, |receiver| format!("-> {receiver}"));
    let both = format!("{sender} {receiver}");
    let fits = |column, text| column + width(text) <= line_width;
    let share_next_line = !fits(column, sender) && fits(0, &both);
    if !receiver.is_empty() && (fits(column, &both) || share_next_line) {
        row.put(column, &both);
    } else {
        row.put(column, sender);
        row.put(column, &receiver);
    }
    row.full.push(row.line);
    row.full
}

/// The lines of one row.
#[derive(Default)]
struct Lines {
    width: usize,
    full: Vec<String>,
    line: String,
}

impl Lines {
    /// Puts `text` at `column`, or failing that on a new line, as near to `column` as fits.
    fn put(&mut self, column: usize, text: &str) {
        if text.is_empty() {
            return;
        }
        let last_start = self.width.saturating_sub(width(text));
        if !self.line.is_empty() && (column > last_start || width(&self.line) > column) {
            self.full.push(std::mem::take(&mut self.line));
        }
        let padding = column.min(last_start) - width(&self.line);
        self.line.extend(std::iter::repeat_n(' ', padding));
        self.line.push_str(text);
    }
}
