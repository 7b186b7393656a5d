//! What the pipeline gives an output.

use std::io;

use super::groups::Groups;
use super::row::{Item, Row, RowId};
use super::scope::{Directions, Scope};
use crate::Tracker;
use crate::event::Event;
use crate::report::{Direction, Summary};

/// Where the figures of a run go.
pub(crate) trait Output {
    /// Sees each event before the tracker does. Most outputs need only what comes of the events.
    fn observe(&mut self, _event: &Event, _tracker: &Tracker) {}

    /// Takes something that the tracker has finished with.
    fn take(&mut self, item: &Item) -> io::Result<()>;

    /// Reports the run so far, or the whole run.
    fn report(&mut self, report: &Report) -> io::Result<()>;

    /// Writes out what is buffered.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The state of the run at one moment.
pub(crate) struct Report<'a> {
    pub(crate) summary: &'a Summary,
    pub(crate) open: OpenRows<'a>,
    /// With `--group-by`, the sums over the closed and the open connections.
    pub(crate) groups: Option<&'a Groups>,
    /// The run is over, and no connection is open.
    pub(crate) is_final: bool,
}

impl Report<'_> {
    pub(super) fn directions(&self) -> Directions {
        self.open.scope.directions
    }
}

/// The rows of the open connections that lie in an output's scope. They are made when asked for.
#[derive(Clone, Copy)]
pub(crate) struct OpenRows<'a> {
    pub(crate) tracker: &'a Tracker,
    pub(crate) scope: Scope,
}

impl<'a> OpenRows<'a> {
    pub(crate) fn iter(self) -> impl Iterator<Item = Row> + 'a {
        let outbound = (self.scope.outbound_rows).then(|| self.tracker.connections().map(Row::Out));
        let inbound = (self.scope.inbound_rows).then(|| self.tracker.inbound().map(Row::In));
        let rows = outbound.into_iter().flatten();
        rows.chain(inbound.into_iter().flatten())
            .filter(move |row| self.scope.includes_row(row))
    }

    /// Gives a report on the run so far to an output that makes its own groups.
    pub(crate) fn report_to(self, output: &mut dyn Output) -> io::Result<()> {
        output.report(&Report {
            summary: &self.tracker.summary(),
            open: self,
            groups: None,
            is_final: false,
        })
    }

    pub(super) fn find(self, (id, direction): RowId) -> Option<Row> {
        match direction {
            Direction::Out => self.tracker.connection(id).map(Row::Out),
            Direction::In => self.tracker.inbound().find(|row| row.id == id).map(Row::In),
        }
    }
}
