//! Takes a source's events through the tracker to the output.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};

use super::args::Common;
use super::record::Recording;
use super::spool::{Spool, WhenFull};
use crate::Tracker;
use crate::event::Event;
use crate::output::view::View;
use crate::output::{self, Direction, Format, Metrics, Output};
use crate::report::{Summary, Update};
use crate::source::Sink;

const WRITE_FAILED: &str = "cannot write the report";
/// What waits for a blocked output: some 80,000 rows of JSON.
const MAX_SPOOLED: usize = 64 << 20;

pub(super) struct Pipeline {
    tracker: Tracker,
    recording: Option<Recording>,
    spool: Option<Spool>,
    direction: Option<Direction>,
    metrics: Option<Metrics>,
    view: Option<View>,
    format: Format,
    fail_above: Option<f64>,
    output: Box<dyn Output>,
    /// The first write that failed, until `flush` reports it.
    failure: Option<io::Error>,
}

impl Sink for Pipeline {
    fn observe(&mut self, event: &Event) {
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
    /// For a source that can wait for the output.
    pub(super) fn new(args: &Common) -> Self {
        Self::writing_to(Box::new(io::stdout().lock()), args)
    }

    /// For one that cannot.
    pub(super) fn spooled(args: &Common, recording: Option<Recording>) -> Result<Self> {
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let spool = Spool::new(stdout, MAX_SPOOLED, WhenFull::Skip)?;
        Ok(Self {
            recording,
            spool: Some(spool.clone()),
            ..Self::writing_to(Box::new(spool), args)
        })
    }

    fn writing_to(out: Box<dyn io::Write>, args: &Common) -> Self {
        let format = args.format.unwrap_or(Format::Table);
        let output = output::open(format, args.group_by, args.direction, out);
        Self {
            tracker: Tracker::new(args.tracker()),
            recording: None,
            spool: None,
            direction: args.direction,
            metrics: None,
            view: None,
            format,
            fail_above: args.fail_above,
            output,
            failure: None,
        }
    }

    pub(super) fn with_metrics(self, metrics: Option<Metrics>) -> Self {
        Self { metrics, ..self }
    }

    pub(super) fn with_view(mut self, view: Option<View>) -> Self {
        if view.is_some() {
            self.tracker.give_judgments();
        }
        Self { view, ..self }
    }

    pub(super) fn view(&mut self) -> Option<(&mut View, &Tracker)> {
        Some((self.view.as_mut()?, &self.tracker))
    }

    /// To be called after a sweep, when the counters of open connections are fresh.
    pub(super) fn publish_metrics(&mut self) {
        if let Some(metrics) = &mut self.metrics {
            metrics.publish(&self.tracker);
        }
    }

    fn pass_updates(&mut self) {
        for update in self.tracker.updates() {
            if let Some(metrics) = &mut self.metrics {
                metrics.update(&update);
            }
            if let Some(view) = &mut self.view {
                view.update(&update);
                // They are there for the view alone.
                if matches!(update, Update::Judged(_)) {
                    continue;
                }
            }
            if self.failure.is_none() {
                self.failure = self.output.update(&update).err();
            }
        }
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        if let Some(recording) = &mut self.recording {
            recording.flush();
        }
        self.failure
            .take()
            .map_or_else(|| self.output.flush(), Err)
            .context(WRITE_FAILED)
    }

    /// Skipped while the output has yet to take what came before.
    pub(super) fn interim(&mut self) -> Result<()> {
        if self.spool.as_ref().is_some_and(Spool::is_behind) {
            return Ok(());
        }
        self.output.interim(&self.tracker).context(WRITE_FAILED)
    }

    /// Closes every connection, ends the report, and gives the exit status.
    pub(super) fn finish(mut self) -> Result<u8> {
        let recorded = self.recording.take().map_or(Ok(()), Recording::finish);
        self.spool
            .iter()
            .for_each(|spool| spool.wait_from_now(1 << 20));
        while self.tracker.finish_some() {
            self.pass_updates();
        }
        self.pass_updates();
        self.flush()?;
        let summary = self.tracker.summary();
        self.output.finish(&summary).context(WRITE_FAILED)?;
        let unwritten = self
            .spool
            .as_ref()
            .map_or(Ok(0), |spool| spool.drain(false))
            .context(WRITE_FAILED)?;
        ensure!(
            unwritten == 0,
            "the output was blocked, so {unwritten} lines of the report were not written; \
             read it faster, or send it to a file"
        );
        // The table says all this itself, and JSON has the run's warnings in its summary.
        if self.format != Format::Table {
            output::notice(&summary).inspect(|notice| log::info!("{notice}"));
        }
        if self.format == Format::Csv {
            let troubles = output::other_troubles(&summary, self.direction);
            troubles
                .iter()
                .for_each(|sentence| log::info!("{sentence}"));
            for warning in summary.figures.warnings.iter() {
                log::warn!("{}: {}", warning.code(), warning.meaning());
            }
        }
        recorded?;
        self.fail_above
            .map_or(Ok(0), |limit| gate(&summary, self.direction, limit))
    }
}

fn gate(summary: &Summary, direction: Option<Direction>, limit: f64) -> Result<u8> {
    const TOO_LOSSY: u8 = 3;
    let direction = direction.unwrap_or(Direction::Out);
    let outbound = summary.figures.loss_rate().filter(|_| direction.has_out());
    let inbound = summary.inbound.loss_rate().filter(|_| direction.has_in());
    let is_unknown = direction.has_out() && outbound.is_none() && summary.figures.lost > 0
        || direction.has_in() && inbound.is_none() && summary.inbound.lost > 0;
    // The limit is a decimal fraction, which a float holds only nearly.
    match outbound
        .into_iter()
        .chain(inbound)
        .reduce(f64::max)
        .filter(|&rate| rate > limit * (1.0 + 1e-12))
    {
        Some(rate) => {
            log::info!(
                "the loss rate, {}, is above --fail-above",
                output::percent(rate)
            );
            Ok(TOO_LOSSY)
        }
        None if is_unknown => anyhow::bail!(
            "the recording was cut short, so --fail-above has no loss rate to judge; \
             record again, and end the watch with Ctrl-C or SIGTERM"
        ),
        None => Ok(0),
    }
}
