//! The rows in sight, in as many columns as fit.

use std::net::SocketAddr;

use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};

use super::parts::{Lines, cut, loss_style, styled_bars};
use crate::output::row::RowId;
use crate::output::text::{bars, compact, peak, width};
use crate::output::view::entry::{Entry, Name};
use crate::output::view::list::Sort;

/// The cursor's column at the left.
const MARGIN: usize = 1;
/// Room for a port, an arrow and any IPv4 address with its port.
const NAME_WIDTH: usize = 31;
/// With less room for a name than this, only the peer's address is shown.
const PEER_ONLY: usize = 24;

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Lost,
    Rate,
    Retransmitted,
    Sent,
    Range,
    Delay,
    Recent,
    Marks,
    Owner,
}

/// The columns that are left out on a narrow terminal, in that order.
const DISPENSABLE: [Field; 5] = [
    Field::Sent,
    Field::Owner,
    Field::Range,
    Field::Delay,
    Field::Recent,
];

struct Column {
    field: Field,
    title: &'static str,
    sort: Option<Sort>,
    is_number: bool,
    cells: Vec<String>,
    width: usize,
}

impl Column {
    fn pad(&self, text: &str) -> String {
        let padding = " ".repeat(self.width - width(text));
        if self.is_number {
            padding + text
        } else {
            text.to_owned() + &padding
        }
    }
}

/// The heading and the rows. A list of groups has a `title` for their names.
pub(super) fn lines(
    rows: &[&Entry],
    title: Option<String>,
    sort: Sort,
    cursor: Option<RowId>,
    room: usize,
) -> Lines {
    let mut columns = columns(rows, title.is_some());
    let used = |columns: &[Column], gap| {
        MARGIN
            + columns
                .iter()
                .map(|column| column.width + gap)
                .sum::<usize>()
    };
    let widest_name = |with_sender| {
        let names = rows.iter().map(|row| name(row, usize::MAX, with_sender));
        names.map(|name| width(&name)).max().unwrap_or(0)
    };
    let whole = widest_name(true);
    let short = widest_name(false);
    for field in DISPENSABLE {
        // A column on the loss is left out only when the names would be cut to next to nothing.
        let wanted = match field {
            Field::Sent | Field::Owner => short.clamp(PEER_ONLY, NAME_WIDTH),
            _ => 16,
        };
        if used(&columns, 1) + wanted > room {
            columns.retain(|column| column.field != field || column.sort == Some(sort));
        }
    }
    let with_sender = used(&columns, 1) + whole <= room;
    let name_width = if with_sender {
        whole
    } else {
        short.max(PEER_ONLY)
    };
    let gap = if used(&columns, 2) + name_width <= room {
        2
    } else {
        1
    };
    let rest = room.saturating_sub(used(&columns, gap));
    let gap = " ".repeat(gap);

    let mut heading = Line::from(" ").bold();
    for column in &columns {
        let style = if column.sort == Some(sort) {
            Style::new().reversed()
        } else {
            Style::new()
        };
        heading.extend([
            Span::styled(column.pad(column.title), style),
            gap.clone().into(),
        ]);
    }
    let ends = if with_sender {
        "SENDER -> RECEIVER"
    } else if rest < PEER_ONLY {
        "PEER"
    } else {
        "PORT -> PEER"
    };
    heading.push_span(title.unwrap_or(ends.into()));

    let line = |(at, row): (usize, &&Entry)| {
        let is_selected = cursor == Some(row.id());
        let mut line = Line::from(if is_selected { ">" } else { " " });
        for column in &columns {
            let text = column.pad(&column.cells[at]);
            let loss = loss_style(row.counts.lost);
            match column.field {
                Field::Lost | Field::Rate => line.push_span(Span::styled(text, loss)),
                Field::Recent => line.extend(styled_bars(&text, loss)),
                Field::Marks if text.contains('!') => line.push_span(text.yellow()),
                _ => line.push_span(text),
            }
            line.push_span(gap.clone());
        }
        let name = Span::from(name(row, rest, with_sender));
        line.push_span(if is_selected { name.reversed() } else { name });
        match (is_selected, row.is_closed) {
            (true, _) => line.bold(),
            (_, true) => line.dim(),
            _ => line,
        }
    };
    [heading]
        .into_iter()
        .chain(rows.iter().enumerate().map(line))
        .collect()
}

fn columns(rows: &[&Entry], of_groups: bool) -> Vec<Column> {
    let peak = peak(rows.iter().flat_map(|row| row.recent()));
    let owner = if of_groups { "CONNS" } else { "PROCESS" };
    let columns = [
        (Field::Lost, "LOST", Some(Sort::Lost), true),
        (Field::Rate, "LOSS", Some(Sort::Rate), true),
        (
            Field::Retransmitted,
            "RETRANS",
            Some(Sort::Retransmitted),
            true,
        ),
        (Field::Sent, "SENT", Some(Sort::Sent), true),
        (Field::Range, "RANGE", None, true),
        (Field::Delay, "DELAY", Some(Sort::Delay), true),
        (Field::Recent, "LAST 10s", Some(Sort::Recent), false),
        (Field::Marks, "", None, false),
        (Field::Owner, owner, None, of_groups),
    ];
    let column = |(field, title, sort, is_number): (_, &'static str, _, _)| {
        let cells: Vec<_> = rows.iter().map(|row| cell(row, field, peak)).collect();
        let width = cells
            .iter()
            .map(|cell| width(cell))
            .fold(title.len().max(1), usize::max);
        Column {
            field,
            title,
            sort,
            is_number,
            cells,
            width,
        }
    };
    let mut columns = Vec::from(columns.map(column));
    columns.retain(|it| it.field != Field::Delay || it.cells.iter().any(|cell| !cell.is_empty()));
    columns
}

fn cell(row: &Entry, field: Field, peak: f32) -> String {
    let counts = &row.counts;
    match (field, &row.name) {
        (Field::Lost, _) => compact(counts.lost),
        (Field::Rate, _) => counts.rate_cell(),
        (Field::Retransmitted, _) if row.is_inbound() => String::new(),
        (Field::Delay, _) => counts.delay_cell(),
        (Field::Retransmitted, _) => compact(counts.retransmitted),
        (Field::Sent, _) => compact(counts.sent),
        (Field::Range, _) => counts.range_cell(),
        (Field::Recent, _) => bars(row.recent(), peak, 0, 1),
        (Field::Marks, _) => {
            let marks = [
                (!counts.warnings.is_empty(), '!'),
                (row.is_partial(), '*'),
                (row.is_inbound(), '<'),
                (row.is_closed, 'x'),
            ];
            marks
                .into_iter()
                .filter_map(|(applies, mark)| applies.then_some(mark))
                .collect()
        }
        (Field::Owner, Name::Connection(ends)) => ends.comm(15),
        (Field::Owner, Name::Group { connections, .. }) => compact(*connections),
    }
}

fn name(row: &Entry, room: usize, with_sender: bool) -> String {
    match &row.name {
        Name::Group { key, .. } => cut(&key.shown(256), room),
        Name::Connection(ends) if with_sender => ends.both(),
        Name::Connection(ends) if room < PEER_ONLY => address(ends.port_and_peer().1, room),
        Name::Connection(ends) => {
            let (port, peer) = ends.port_and_peer();
            let remote = address(peer, room.saturating_sub(port.len()));
            cut(&(port + &remote), room)
        }
    }
}

/// An address that does not fit loses its middle, since both its ends tell peers apart.
fn address(address: SocketAddr, room: usize) -> String {
    let text = address.to_string();
    if text.len() <= room {
        return text;
    }
    let head = room / 3;
    let tail = room.saturating_sub(head + 1);
    format!("{}…{}", &text[..head], &text[text.len() - tail..])
}
