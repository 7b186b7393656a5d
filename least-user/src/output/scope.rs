//! Which rows and events each output gets. The pipeline applies these scopes, by `--direction`.

use super::row::{Item, Row, SortBy};
use crate::report::Direction;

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
pub(crate) enum Directions {
    /// What this host sends
    Out,
    /// What it receives
    In,
    /// Both
    Both,
}

impl Directions {
    pub(crate) fn has(self, direction: Direction) -> bool {
        match direction {
            Direction::Out => self != Self::In,
            Direction::In => self != Self::Out,
        }
    }
}

/// What only the table heeds.
#[derive(Clone, Copy)]
pub(crate) struct Look {
    pub(crate) sort: SortBy,
    pub(crate) width: usize,
    pub(crate) is_verbose: bool,
    /// The input is a file, and no option has narrowed it.
    pub(crate) is_whole_file: bool,
}

impl Default for Look {
    fn default() -> Self {
        Self {
            sort: SortBy::Lost,
            width: 100,
            is_verbose: false,
            is_whole_file: false,
        }
    }
}

/// What one output gets.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    /// The directions that the output's totals and finding speak of.
    pub(crate) directions: Directions,
    pub(super) outbound_rows: bool,
    pub(super) inbound_rows: bool,
    /// Inbound rows with nothing amiss are left out, since beside the outbound ones they are noise.
    only_troubled_inbound: bool,
    /// The output gets the verdict on each retransmission and timeout.
    events: bool,
}

impl Scope {
    /// Every row of these directions, and no events.
    pub(crate) fn rows_of(directions: Directions) -> Self {
        Self {
            directions,
            outbound_rows: directions.has(Direction::Out),
            inbound_rows: directions.has(Direction::In),
            only_troubled_inbound: false,
            events: false,
        }
    }

    pub(crate) fn includes(self, item: &Item) -> bool {
        match item {
            Item::Row(row) => self.includes_row(row),
            Item::Judged(_) => self.events && self.directions.has(Direction::Out),
            Item::Handshake(..) | Item::Period(_) => true,
        }
    }

    pub(super) fn includes_row(self, row: &Row) -> bool {
        match row {
            Row::Out(_) => self.outbound_rows,
            Row::In(row) if self.only_troubled_inbound => {
                self.inbound_rows && row.figures.is_troubled()
            }
            Row::In(_) => self.inbound_rows,
        }
    }
}

/// The options that decide each output's [`Scope`].
#[derive(Clone, Copy)]
pub(crate) struct Choice {
    pub(crate) format: Format,
    /// `--direction`, if it was given.
    pub(crate) directions: Option<Directions>,
    pub(crate) is_grouped: bool,
    pub(crate) events: bool,
    /// CSV's one table is that of the periods.
    pub(crate) lists_periods: bool,
    pub(crate) look: Look,
}

impl Choice {
    /// A capture has no inbound rows, so `--direction in` would list nothing.
    pub(crate) fn fit_to_capture(&mut self) {
        if self.directions == Some(Directions::In) {
            log::warn!("a capture has a row for each sender, so --direction in lists them all");
            self.directions = Some(Directions::Both);
        }
    }

    /// The directions that people are told of.
    pub(crate) fn shown(self) -> Directions {
        self.directions.unwrap_or(Directions::Both)
    }

    /// What CSV lists, its and JSON's groups sum, and `--fail-above` judges. Scripts rely on outbound alone as
    /// the default there.
    pub(crate) fn summed(self) -> Scope {
        Scope::rows_of(self.directions.unwrap_or(Directions::Out))
    }

    /// What the printed groups sum.
    pub(crate) fn grouped(self) -> Scope {
        match self.format {
            Format::Table => Scope::rows_of(self.shown()),
            Format::Json | Format::Csv => self.summed(),
        }
    }

    /// The scope of the report on standard output.
    pub(crate) fn printed(self) -> Scope {
        let mut scope = Scope::rows_of(self.shown());
        match self.format {
            Format::Json => {}
            Format::Csv => scope = self.summed(),
            Format::Table => scope.only_troubled_inbound = scope.outbound_rows,
        }
        // Groups take the place of the rows that they sum, except in JSON.
        if self.is_grouped && self.format != Format::Json {
            scope.outbound_rows = false;
            scope.inbound_rows &= !self.grouped().inbound_rows;
        }
        scope.events = self.events;
        scope
    }

    /// The scope of the live view, which sums its groups itself.
    pub(crate) fn viewed(self) -> Scope {
        let mut scope = Scope::rows_of(self.shown());
        // A group's rate needs its clean rows too.
        scope.only_troubled_inbound = self.directions.is_none() && !self.is_grouped;
        scope.events = true;
        scope
    }
}
