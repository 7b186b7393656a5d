//! Reports on a recording, or on the files of a capture.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;

use super::args::Read;
use super::input::{bar, is_file, is_stdin, open};
use super::pipeline::Pipeline;
use crate::event::Event;
use crate::output::Format;
use crate::source::{Sink, file};

pub(super) fn run(args: &Read) -> Result<ExitCode> {
    let paths = &args.files;
    let common = &args.common;
    let streams =
        matches!(common.format, Some(Format::Json | Format::Csv)) || args.interval.is_some();
    let run = Run {
        bar: bar(paths, streams)?,
        pipeline: RefCell::new(Pipeline::new(args, paths.iter().all(|path| is_file(path)))),
        interval: args.interval,
        failure: Cell::new(None),
    };
    let input = |index: usize| {
        let file = open(&paths[index])?;
        let is_file = file.metadata()?.is_file();
        let can_reopen = is_file && !is_stdin(&paths[index]);
        let signals = (!is_file).then(signals).transpose()?;
        let run = &run;
        Ok((Input { file, signals, run }, can_reopen))
    };
    let error_prefix = |path| format!("cannot read {path:?}");
    let names: Vec<_> = paths.iter().map(error_prefix).collect();
    let filter = common.filter();
    let limit = common.max_connections as usize;
    let sink = &mut &run;
    let outcome = match &names[..] {
        [name] => input(0).and_then(|(input, _)| file::read(name, input, &filter, limit, sink)),
        _ => file::read_parts(&names, input, &filter, limit, sink),
    };
    run.bar.finish_and_clear();
    run.failure.take().map_or(outcome, Err)?;
    run.pipeline.into_inner().finish().map(ExitCode::from)
}

/// Catches Ctrl-C, which is how `tcpdump -w - | least-bpf read -` ends, so that the report follows.
fn signals() -> nix::Result<SignalFd> {
    let set = Signal::SIGINT | Signal::SIGTERM;
    SigSet::thread_block(&set)?;
    SignalFd::new(&set)
}

/// What the inputs of one run share.
struct Run {
    bar: ProgressBar,
    pipeline: RefCell<Pipeline>,
    /// Why the report could not be written.
    failure: Cell<Option<anyhow::Error>>,
    interval: Option<Duration>,
}

impl Sink for &Run {
    fn observe(&mut self, event: &Event) {
        self.pipeline.borrow_mut().observe(event);
    }

    fn count_period(&self) -> Option<Duration> {
        self.interval
    }
}

/// A file that flushes the output before each read, and moves the progress bar after it.
struct Input<'a> {
    file: File,
    signals: Option<SignalFd>,
    run: &'a Run,
}

impl io::Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Err(error) = self.run.pipeline.borrow_mut().flush() {
            self.run.failure.set(Some(error));
            return Err(ErrorKind::Other.into());
        }
        // A table is written only at the end, so no failed write would tell of a closed pipe.
        let stdout = io::stdout();
        let signals = self.signals.as_ref().map_or(self.file.as_fd(), AsFd::as_fd);
        let mut waits = [
            PollFd::new(stdout.as_fd(), PollFlags::empty()),
            PollFd::new(signals, PollFlags::POLLIN),
            PollFd::new(self.file.as_fd(), PollFlags::POLLIN),
        ];
        poll(&mut waits, PollTimeout::NONE)?;
        let [is_closed, is_signalled, _] = waits.map(|wait| wait.any() == Some(true));
        if is_closed {
            return Err(ErrorKind::BrokenPipe.into());
        } else if is_signalled && self.signals.is_some() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let count = self.file.read(buffer)?;
        let bar = &self.run.bar;
        bar.inc(count as u64);
        // Warnings about the packets follow the last read, and would tear the bar.
        if count == 0 && bar.length().is_some_and(|len| bar.position() >= len) {
            bar.finish_and_clear();
        }
        Ok(count)
    }
}
