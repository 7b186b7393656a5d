//! Takes a source's events through the tracker to the outputs.
//!
//! There are up to three outputs: the report on standard output, the metrics and the live view.
//! Each gets only the rows and events in its [`Scope`], so none of them filters by direction.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use least_core::units::Time;

use super::args::{Common, Read, Watch};
use super::gate;
use super::printer::Printer;
use super::record::Recording;
use super::spool::{Spool, WhenFull};
use crate::Tracker;
use crate::event::{Event, Kind};
use crate::output::view::View;
use crate::output::{
    self, Choice, Directions, Format, Groups, Item, Metrics, OpenRows, Output, Periods, Report,
    Scope, Words,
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
    /// With `--interval`. A watch ends each period by its report, and a file by its events' times.
    periods: Option<Periods>,
    printer: Printer,
    metrics: Option<Metrics>,
    view: Option<View>,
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
        self.printer.set_time(Time(event.time));
        if let Some(periods) = self.periods.as_mut().filter(|_| self.spool.is_none()) {
            periods.observe(event, &self.tracker);
            self.pass_periods(false);
        }
        self.tracker.observe(event);
        self.pass_updates();
    }
}

impl Pipeline {
    /// For a file, whose reading can wait while standard output is blocked.
    /// Only input that `has_end` is put in order, since a pipe's events would be held for long.
    pub(super) fn new(args: &Read, has_end: bool) -> Self {
        let common = &args.common;
        let mut choice = common.choice();
        choice.lists_periods = args.interval.is_some();
        choice.look.is_whole_file = common.filter().is_empty();
        let mut pipeline = Self::writing_to(Box::new(io::stdout().lock()), common, choice);
        pipeline.periods = args.interval.map(Periods::new);
        pipeline.printer.is_sorting = common.events && has_end;
        pipeline
    }

    /// For a watch, which must go on reading the kernel's ring while standard output is blocked.
    pub(super) fn spooled(
        args: &Watch,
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
            periods: args.interval.map(Periods::new),
            ..Self::writing_to(Box::new(spool), &args.common, args.common.choice())
        };
        if pipeline.view.is_some() {
            pipeline.tracker.give_judgments();
        }
        Ok(pipeline)
    }

    fn writing_to(out: Box<dyn io::Write>, args: &Common, choice: Choice) -> Self {
        Self {
            tracker: Tracker::new(args.tracker()),
            recording: None,
            spool: None,
            choice,
            fail_above: args.fail_above,
            groups: args.group_by.map(Groups::new),
            periods: None,
            printer: Printer::new(output::open(choice, out)),
            metrics: None,
            view: None,
        }
    }

    fn pass_updates(&mut self) {
        for item in self.tracker.updates().filter_map(Item::new) {
            if let (Item::Row(row), Some(groups)) = (&item, &mut self.groups)
                && self.choice.grouped().includes(&item)
            {
                groups.add(row);
            }
            // These two only count, and so cannot fail.
            if let Some(metrics) = &mut self.metrics {
                let _ = metrics.take(&item);
            }
            if let Some(view) = &mut self.view
                && self.choice.viewed().includes(&item)
            {
                let _ = view.take(&item);
            }
            self.printer.take(item, self.choice.printed());
        }
    }

    fn pass_periods(&mut self, is_over: bool) {
        while let Some(period) = self.periods.as_mut().and_then(|it| it.release(is_over)) {
            let item = Item::Period(Box::new(period));
            self.printer.take(item, self.choice.printed());
        }
    }

    fn end_period(&mut self, summary: &Summary, is_over: bool) {
        if let Some(periods) = &mut self.periods {
            periods.end(summary);
            self.pass_periods(is_over);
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
        self.printer.flush().context(WRITE_FAILED)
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
                scope: self.choice.grouped(),
            };
            open.iter().for_each(|row| groups.add(&row));
        }
        let summary = self.tracker.summary();
        self.end_period(&summary, false);
        self.print(&summary, groups, false)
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
        self.printer.output.report(&report).context(WRITE_FAILED)?;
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
        let summary = self.tracker.summary();
        self.end_period(&summary, true);
        self.printer.release_all();
        self.flush()?;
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
            output::notice(summary, self.choice.look.is_whole_file)
                .inspect(|notice| log::info!("{notice}"));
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
