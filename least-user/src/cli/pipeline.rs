//! Takes a source's events through the tracker to the output.

use std::io;

use anyhow::{Context, Result};

use super::args::Common;
use super::record::Recording;
use crate::Tracker;
use crate::event::Event;
use crate::output::{self, Format, Output};
use crate::source::Sink;

const WRITE_FAILED: &str = "cannot write the report";

pub(super) struct Pipeline {
    tracker: Tracker,
    recording: Option<Recording>,
    format: Format,
    output: Box<dyn Output>,
    /// The first write that failed, until `flush` reports it.
    failure: Option<io::Error>,
}

impl Sink for Pipeline {
    fn observe(&mut self, event: &Event) {
        if let Some(recording) = &mut self.recording {
            recording.record(event);
        }
        self.tracker.observe(event);
        self.pass_updates();
    }
}

impl Pipeline {
    pub(super) fn new(args: &Common, recording: Option<Recording>) -> Self {
        let format = args.format.unwrap_or(Format::Table);
        let output = output::open(format, Box::new(io::stdout().lock()));
        Self {
            tracker: Tracker::new(args.tracker()),
            recording,
            format,
            output,
            failure: None,
        }
    }

    fn pass_updates(&mut self) {
        for update in self.tracker.updates() {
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

    /// Closes every connection and ends the report.
    pub(super) fn finish(mut self) -> Result<()> {
        let recorded = self.recording.take().map_or(Ok(()), Recording::finish);
        while self.tracker.finish_some() {
            self.pass_updates();
        }
        self.pass_updates();
        self.flush()?;
        let summary = self.tracker.summary();
        self.output.finish(&summary).context(WRITE_FAILED)?;
        // The table says this itself.
        if self.format != Format::Table
            && let Some(notice) = output::notice(&summary)
        {
            log::info!("{notice}");
        }
        recorded
    }
}
