//! Takes a source's events through the tracker to the output.

use std::io;

use anyhow::{Context, Result};

use super::args::Common;
use super::record::Recording;
use crate::Tracker;
use crate::event::Event;
use crate::output::view::View;
use crate::output::{self, Format, Metrics, Output};
use crate::report::{Figures, Update};
use crate::source::Sink;

const WRITE_FAILED: &str = "cannot write the report";

pub(super) struct Pipeline {
    tracker: Tracker,
    recording: Option<Recording>,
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
            metrics.observe(event);
        }
        self.tracker.observe(event);
        self.pass_updates();
    }
}

impl Pipeline {
    pub(super) fn new(args: &Common, recording: Option<Recording>) -> Self {
        let format = args.format.unwrap_or(Format::Table);
        let output = output::open(format, args.group_by, Box::new(io::stdout().lock()));
        Self {
            tracker: Tracker::new(args.tracker()),
            recording,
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

    pub(super) fn interim(&mut self) -> Result<()> {
        self.output.interim(&self.tracker).context(WRITE_FAILED)
    }

    /// Closes every connection, ends the report, and gives the exit status.
    pub(super) fn finish(mut self) -> Result<u8> {
        let recorded = self.recording.take().map_or(Ok(()), Recording::finish);
        while self.tracker.finish_some() {
            self.pass_updates();
        }
        self.pass_updates();
        self.flush()?;
        let summary = self.tracker.summary();
        self.output.finish(&summary).context(WRITE_FAILED)?;
        // The table says all this itself, and JSON has the run's warnings in its summary.
        if self.format != Format::Table {
            output::notice(&summary).inspect(|notice| log::info!("{notice}"));
        }
        if self.format == Format::Csv {
            for warning in summary.figures.warnings.iter() {
                log::warn!("{}: {}", warning.code(), warning.meaning());
            }
        }
        recorded?;
        Ok(self
            .fail_above
            .map_or(0, |limit| gate(&summary.figures, limit)))
    }
}

fn gate(figures: &Figures, limit: f64) -> u8 {
    const TOO_LOSSY: u8 = 3;
    // The limit is a decimal fraction, which a float holds only nearly.
    match figures
        .loss_rate()
        .filter(|&rate| rate > limit * (1.0 + 1e-12))
    {
        Some(rate) => {
            log::info!(
                "the loss rate, {}, is above --fail-above",
                output::percent(rate)
            );
            TOO_LOSSY
        }
        None => 0,
    }
}
