//! Lays the screen out. Colour only repeats what the text says.

mod detail;
mod grid;
mod parts;

use ratatui::Frame;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Text};

use self::parts::{Lines, hanging, totals, warnings};
use super::View;
use super::entry::{Entry, Name};
use crate::output::finding::Words;
use crate::output::notice::notice;
use crate::output::row::Counts;
use crate::output::text::{counted, grouped, harmless, width};
use crate::report::Direction;

/// With fewer lines for the list, the selected entry is not spelt out below it.
const LINES_FOR_SELECTED: usize = 14;

const HELP: [(&str, &str); 20] = [
    ("Up Down j k", "move; also PgUp, PgDn, Home (g) and End (G)"),
    (
        "Enter",
        "open the connection, or list the members of the group",
    ),
    ("Esc", "go back, or clear the filter"),
    ("s S", "sort by the next or the previous column"),
    ("/", "filter by address, port, process or warning"),
    ("c", "hide or show what has closed"),
    ("p Space", "pause the display; the watch goes on"),
    ("?", "these keys"),
    ("q Ctrl-C", "stop, and print the report"),
    ("", ""),
    ("LOST", "segments that never reached the receiver"),
    ("LOSS", "their share of all that were sent"),
    ("RETRANS", "segments sent again, needed or not"),
    (
        "RANGE",
        "the fewest and the most lost that the evidence allows",
    ),
    ("DELAY", "for how long lost data held the stream up"),
    (
        "LAST 10s",
        "losses in each second, on one scale for all rows in sight",
    ),
    ("!", "has a warning, which makes its figures less certain"),
    (
        "*",
        "older than the watch; the counts cover the watched time",
    ),
    ("<", "inbound: what the peer sent, as estimated at this end"),
    ("x", "closed"),
];

impl View {
    pub(crate) fn draw(&mut self, frame: &mut Frame) {
        let area = frame.area();
        let columns = usize::from(area.width);
        let height = usize::from(area.height);
        self.list.arrange(&self.snapshot);
        let mut lines = vec![self.title(columns)];
        if let Some(message) = &self.message {
            let message = hanging(
                "",
                &harmless(&message.replace('\n', " "), 2 * columns),
                columns,
            );
            lines.extend(message.into_iter().map(Stylize::yellow));
        }
        let room = height.saturating_sub(lines.len() + 1);
        let mut more = false;
        if let Some(page) = self.text(columns) {
            let last = page.len().saturating_sub(room);
            self.scroll = self.scroll.min(last);
            self.page = room.max(1);
            more = self.scroll < last;
            lines.extend(page.into_iter().skip(self.scroll));
        } else {
            lines.extend(self.overview(columns, room));
        }
        lines.resize(height.saturating_sub(1), Line::default());
        lines.push(self.footer(columns, more));
        frame.render_widget(Text::from(lines), area);
        if !self.colour {
            frame
                .buffer_mut()
                .content
                .iter_mut()
                .for_each(|cell| cell.fg = Color::Reset);
        }
    }

    /// The page that covers the list, if one does.
    fn text(&self, columns: usize) -> Option<Lines> {
        if self.help {
            let entry = |(key, text): &(&str, &str)| hanging(&format!("{key:<13}"), text, columns);
            return Some(
                [Line::default()]
                    .into_iter()
                    .chain(HELP.iter().flat_map(entry))
                    .collect(),
            );
        }
        Some(detail::lines(
            self.detail.as_ref()?,
            &self.snapshot.summary,
            columns,
        ))
    }

    fn title(&self, columns: usize) -> Line<'static> {
        let second = self.snapshot.second;
        let open = self.snapshot.open;
        let pace = match self.period {
            _ if self.paused => "PAUSED  ".to_owned(),
            ..=2 => String::new(),
            seconds => format!("updates every {seconds} s  "),
        };
        let right = format!(
            "{pace}{} open, {} closed  {}:{:02}:{:02}",
            grouped(open),
            grouped(self.snapshot.summary.connections - open),
            second / 3600,
            second / 60 % 60,
            second % 60,
        );
        let left = format!("least-bpf  {}", self.subject);
        bar(&left, &right, columns).reversed()
    }

    fn footer(&self, columns: usize, more: bool) -> Line<'static> {
        let list = &self.list;
        let filter = harmless(&list.filter, columns / 2);
        let (left, right) = if self.typing {
            (format!("Filter: {filter}_"), "Enter keep  Esc clear".into())
        } else if self.help || self.detail.is_some() {
            let more = if more { "Down for more" } else { "" };
            ("q quit  ? keys  Esc back  p pause".into(), more.into())
        } else {
            let mut state = Vec::new();
            state.extend(list.within.as_ref().map(|(_, name)| format!("in {name}")));
            state.extend((!filter.is_empty()).then(|| format!("/{filter}")));
            state.extend(list.hide_closed.then(|| "open only".to_owned()));
            let keys = if state.is_empty() {
                "q quit  ? keys  Enter open  s sort  / filter  p pause".to_owned()
            } else {
                format!("q quit  ? keys  [{}]", state.join(", "))
            };
            let cursor = list.len().min(list.cursor + 1);
            let position = format!("{}/{}", grouped(cursor as u64), grouped(list.len() as u64));
            let sorted = format!("by {}  {position}", list.sort.name());
            if width(&keys) + sorted.len() < columns {
                (keys, sorted)
            } else if columns >= 40 {
                (keys, position)
            } else {
                (keys, String::new())
            }
        };
        bar(&left, &right, columns).reversed()
    }

    /// The totals, the findings and the warnings, in at most `most` lines.
    fn head(&self, columns: usize, most: usize) -> Lines {
        let summary = &self.snapshot.summary;
        let figures = &summary.figures;
        let mut head = Lines::new();
        if summary.connections > 0 && self.directions.has(Direction::Out) {
            head.extend(totals(
                &Counts::outbound(figures),
                figures.spurious(),
                columns,
            ));
        }
        let words = Words::new(summary, self.directions);
        let has_words = words.texts().next().is_some();
        let notice = if summary.connections + summary.silent_connections == 0 && !has_words {
            Some("Waiting for a connection to send data.".to_owned())
        } else {
            notice(summary, false)
        };
        for (number, (_, text)) in (1..).zip(&words.findings) {
            head.extend(hanging(&format!("{number}. "), text, columns));
        }
        let remarks = (!words.remarks.is_empty()).then(|| words.remarks.join(" "));
        for text in remarks.iter().chain(&notice) {
            head.extend(hanging("", text, columns));
        }
        let codes: Vec<_> = figures.warnings.iter().map(|it| it.code()).collect();
        let mut warning_lines = if codes.len() <= 1 {
            warnings(figures.warnings, columns)
        } else {
            let lines = hanging("! ", &codes.join(", "), columns);
            lines.into_iter().map(Stylize::yellow).collect()
        };
        // The findings give way to the warnings, which say how far to trust them.
        warning_lines.truncate(most.saturating_sub(1));
        head.truncate(most - warning_lines.len());
        head.extend(warning_lines);
        head
    }

    /// The head, the list and the selected entry. The list keeps at least half of the room.
    fn overview(&mut self, columns: usize, room: usize) -> Lines {
        let summary = &self.snapshot.summary;
        let head_room = if room > 2 { (room / 2 - 1).max(1) } else { 0 };
        let mut head = self.head(columns, head_room);
        let mut foot = Lines::new();
        if room >= LINES_FOR_SELECTED {
            head.push(Line::default());
            foot.push(Line::from("─".repeat(columns)).dim());
            foot.extend(
                self.list
                    .selected(&self.snapshot)
                    .into_iter()
                    .flat_map(|row| selected(row, columns)),
            );
            foot.resize(3, Line::default());
        }
        let height = room.saturating_sub(head.len() + foot.len() + 1);
        self.page = height.max(1);
        let rows = self.list.window(height, &self.snapshot);
        let title = self
            .board
            .by
            .filter(|_| self.list.of_groups)
            .map(|by| by.code().to_uppercase());
        let cursor = self.list.selected(&self.snapshot).map(Entry::id);
        let mut body = grid::lines(&rows, title, self.list.sort, cursor, columns);
        let unlisted = summary
            .connections
            .saturating_sub(self.snapshot.connections.len() as u64);
        if self.list.len() == 0 && summary.connections > 0 {
            body.push("  Nothing matches.".into());
        } else if let Some(rule) = foot
            .first_mut()
            .filter(|_| unlisted > 0 && !self.list.of_groups)
        {
            let text = format!(
                "── {} only in the totals ",
                counted(unlisted, "closed connection")
            );
            *rule = Line::from(format!("{text:─<columns$}")).dim();
        }
        body.resize(height + 1, Line::default());
        [head, body, foot].concat()
    }
}

/// The selected entry with its names and marks in full, which the list may have had to cut.
fn selected(row: &Entry, columns: usize) -> Lines {
    let mut words = vec![match &row.name {
        Name::Connection(ends) => format!("{}  {}", ends.both(), ends.process()),
        Name::Group {
            key, connections, ..
        } => {
            format!(
                "{}  {}",
                key.shown(columns),
                counted(*connections, "connection")
            )
        }
    }];
    words.extend(row.is_closed.then(|| "x closed".to_owned()));
    words.extend(row.is_inbound().then(|| "< inbound".to_owned()));
    words.extend(
        row.is_partial()
            .then(|| "* older than the watch".to_owned()),
    );
    words.extend(
        row.counts
            .warnings
            .iter()
            .map(|warning| format!("! {}", warning.code())),
    );
    hanging("", &words.join("  "), columns)
}

/// A full line with text at both ends. The left text is cut if both do not fit.
fn bar(left: &str, right: &str, columns: usize) -> Line<'static> {
    let left = parts::cut(left, columns.saturating_sub(width(right) + 1));
    let gap = columns.saturating_sub(width(&left) + width(right));
    format!("{left}{:gap$}{right}", "").into()
}
