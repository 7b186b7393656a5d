//! Takes a source's events through the tracker to the outputs.
//!
//! There are up to three outputs: the report on standard output, the metrics and the live view.
//! Each gets only the rows and events in its [`Scope`], so none of them filters by direction.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};

use super::args::Common;
use super::gate;
use super::record::Recording;
use super::spool::{Spool, WhenFull};
use crate::Tracker;
use crate::event::{Event, Kind};
use crate::output::view::View;
use crate::output::{
    self, Choice, Directions, Format, Groups, Item, Metrics, OpenRows, Output, Report, Scope, Words,
};
use crate::report::Summary;
use crate::source::Sink;

const WRITE_FAILED: &str = "cannot write the report";
/// The most bytes that wait for a blocked standard output: some 80,000 rows of JSON.
const MAX_SPOOLED: usize = 64 << 20;
/// The same once the run is over, when writing can wait instead of skipping rows.
const MAX_SPOOLED_AT_END: usize = 1 << 20;

pub(super) struct Pipeline {
    tracker: Tracker,
    recording: Option<Recording>,
    spool: Option<Spool>,
    choice: Choice,
    fail_above: Option<f64>,
    /// With `--group-by`, the sums of the closed rows.
    groups: Option<Groups>,
    printed: Box<dyn Output>,
    metrics: Option<Metrics>,
    view: Option<View>,
    /// The first write that failed, until `flush` reports it.
    failure: Option<io::Error>,
}

impl Sink for Pipeline {
    fn observe(&mut self, event: &Event) {
        if matches!(event.kind, Kind::Source(source) if source.is_capture) {
            self.choice.fit_to_capture();
        }
        if let Some(recording) = &mut self.recording {
            recording.record(event);
        }
        if let Some(metrics) = &mut self.metrics {
            metrics.observe(event, &self.tracker);
        }
        self.tracker.observe(event);
        self.pass_updates();
    }
}

impl Pipeline {
    /// For a file, whose reading can wait while standard output is blocked.
    pub(super) fn new(args: &Common) -> Self {
        Self::writing_to(Box::new(io::stdout().lock()), args)
    }

    /// For a watch, which must go on reading the kernel's ring while standard output is blocked.
    pub(super) fn spooled(
        args: &Common,
        recording: Option<Recording>,
        metrics: Option<Metrics>,
        view: Option<View>,
    ) -> Result<Self> {
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let spool = Spool::new(stdout, MAX_SPOOLED, WhenFull::Skip)?;
        let mut pipeline = Self {
            recording,
            metrics,
            view,
            spool: Some(spool.clone()),
            ..Self::writing_to(Box::new(spool), args)
        };
        if pipeline.view.is_some() {
            pipeline.tracker.give_judgments();
        }
        Ok(pipeline)
    }

    fn writing_to(out: Box<dyn io::Write>, args: &Common) -> Self {
        Self {
            tracker: Tracker::new(args.tracker()),
            recording: None,
            spool: None,
            choice: args.choice(),
            fail_above: args.fail_above,
            groups: args.group_by.map(Groups::new),
            printed: output::open(args.choice(), out),
            metrics: None,
            view: None,
            failure: None,
        }
    }

    fn pass_updates(&mut self) {
        for item in self.tracker.updates().filter_map(Item::new) {
            if let (Item::Row(row), Some(groups)) = (&item, &mut self.groups)
                && self.choice.summed().includes(&item)
            {
                groups.add(row);
            }
            let mut pass = |output: &mut dyn Output, scope: Scope| {
                if scope.includes(&item) && self.failure.is_none() {
                    self.failure = output.take(&item).err();
                }
            };
            pass(&mut *self.printed, self.choice.printed());
            if let Some(metrics) = &mut self.metrics {
                pass(metrics, Scope::rows_of(Directions::Both));
            }
            if let Some(view) = &mut self.view {
                pass(view, self.choice.viewed());
            }
        }
    }

    /// The live view if there is one, and the open rows that it may show.
    pub(super) fn view(&mut self) -> Option<(&mut View, OpenRows<'_>)> {
        let open = OpenRows {
            tracker: &self.tracker,
            scope: self.choice.viewed(),
        };
        Some((self.view.as_mut()?, open))
    }

    /// To be called after a sweep, when the counters of open connections are fresh.
    pub(super) fn publish_metrics(&mut self) -> io::Result<()> {
        let open = OpenRows {
            tracker: &self.tracker,
            scope: Scope::rows_of(Directions::Both),
        };
        let metrics = self.metrics.as_mut();
        metrics.map_or(Ok(()), |metrics| open.report_to(metrics))
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        if let Some(recording) = &mut self.recording {
            recording.flush();
        }
        let failure = self.failure.take();
        let flushed = failure.map_or_else(|| self.printed.flush(), Err);
        flushed.context(WRITE_FAILED)
    }

    /// Prints the run so far, unless standard output has yet to take what came before.
    pub(super) fn interim(&mut self) -> Result<()> {
        if self.spool.as_ref().is_some_and(Spool::is_behind) {
            return Ok(());
        }
        let mut groups = self.groups.clone();
        if let Some(groups) = &mut groups {
            let open = OpenRows {
                tracker: &self.tracker,
                scope: self.choice.summed(),
            };
            open.iter().for_each(|row| groups.add(&row));
        }
        self.print(&self.tracker.summary(), groups, false)
    }

    fn print(&mut self, summary: &Summary, groups: Option<Groups>, is_final: bool) -> Result<()> {
        let report = Report {
            summary,
            open: OpenRows {
                tracker: &self.tracker,
                scope: self.choice.printed(),
            },
            groups: groups.as_ref(),
            is_final,
        };
        self.printed.report(&report).context(WRITE_FAILED)?;
        self.flush()
    }

    /// Closes every connection, ends the report, and gives the exit status.
    pub(super) fn finish(mut self) -> Result<u8> {
        let recorded = self.recording.take().map_or(Ok(()), Recording::finish);
        if let Some(spool) = &self.spool {
            spool.wait_from_now(MAX_SPOOLED_AT_END);
        }
        while self.tracker.finish_some() {
            self.pass_updates();
        }
        self.pass_updates();
        self.flush()?;
        let summary = self.tracker.summary();
        let groups = self.groups.take();
        self.print(&summary, groups, true)?;
        if let Some(spool) = &self.spool {
            let unwritten = spool.drain(false).context(WRITE_FAILED)?;
            ensure!(
                unwritten == 0,
                "the output was blocked, so {unwritten} lines of the report were not written; \
                 read it faster, or send it to a file"
            );
        }
        self.log_the_rest(&summary);
        recorded?;
        let directions = self.choice.summed().directions;
        self.fail_above
            .map_or(Ok(0), |limit| gate::status(&summary, directions, limit))
    }

    /// Writes to standard error what the report's format has no place for.
    fn log_the_rest(&self, summary: &Summary) {
        if self.choice.format != Format::Table {
            output::notice(summary).inspect(|notice| log::info!("{notice}"));
        }
        if self.choice.format == Format::Csv {
            for (_, text) in Words::new(summary, self.choice.shown()).findings {
                log::info!("{text}");
            }
            for warning in summary.figures.warnings.iter() {
                log::warn!("{}: {}", warning.code(), warning.meaning());
            }
        }
    }
}
