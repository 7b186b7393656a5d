//! Reports on a recording, or on the files of a capture.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;

use super::args::Read;
use super::pipeline::Pipeline;
use crate::event::Event;
use crate::output::Format;
use crate::source::{Sink, file};

/// A smaller file is read before a bar could be seen.
const LARGE: u64 = 32 << 20;

pub(super) fn run(args: &Read) -> Result<ExitCode> {
    let (paths, common) = (&args.files, &args.common);
    ensure!(
        paths.iter().filter(|path| path.as_os_str() == "-").count() <= 1,
        "standard input is named twice; name it once"
    );
    let size = |path: &PathBuf| match path.as_os_str() == "-" {
        true => open(path).ok()?.metadata().ok(),
        false => path.metadata().ok(),
    };
    let len = paths
        .iter()
        .filter_map(size)
        .map(|metadata| metadata.len())
        .sum();
    // Rows that stream to the terminal would tear the bar.
    let streams = matches!(common.format, Some(Format::Json | Format::Csv));
    let has_bar = len >= LARGE && !(streams && io::stdout().is_terminal());
    let run = Run {
        bar: if has_bar {
            bar(len)?
        } else {
            ProgressBar::hidden()
        },
        pipeline: RefCell::new(Pipeline::new(common)),
        failure: Cell::new(None),
    };
    let input = |index: usize| {
        let (path, run) = (&paths[index], &run);
        let file = open(path)?;
        let is_file = file.metadata()?.is_file();
        let signals = (!is_file).then(signals).transpose()?;
        Ok((
            Input { file, signals, run },
            is_file && path.as_os_str() != "-",
        ))
    };
    let names: Vec<_> = paths
        .iter()
        .map(|path| format!("cannot read {path:?}"))
        .collect();
    let (filter, limit, sink) = (
        common.filter(),
        common.max_connections as usize,
        &mut &run.pipeline,
    );
    let outcome = match &names[..] {
        [name] => input(0).and_then(|(input, _)| file::read(name, input, &filter, limit, sink)),
        _ => file::read_parts(&names, input, &filter, limit, sink),
    };
    run.bar.finish_and_clear();
    run.failure.take().map_or(outcome, Err)?;
    run.pipeline.into_inner().finish().map(ExitCode::from)
}

fn open(path: &Path) -> Result<File> {
    let file = match path.as_os_str() == "-" {
        true => io::stdin().as_fd().try_clone_to_owned()?.into(),
        false => File::open(path)
            .map_err(|error| anyhow!("cannot open {path:?} ({error}); check the path"))?,
    };
    ensure!(
        !file.metadata()?.is_dir(),
        "{path:?} is a directory; name the files in it"
    );
    ensure!(
        !file.is_terminal(),
        "the input is a terminal; name a file, or pipe one in"
    );
    Ok(file)
}

/// Draws on standard error, and only if that is a terminal.
fn bar(len: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left")?;
    Ok(ProgressBar::new(len)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear))
}

/// Ctrl-C is how `tcpdump -w - | least-bpf read -` ends, and it must give the report.
fn signals() -> nix::Result<SignalFd> {
    let set = Signal::SIGINT | Signal::SIGTERM;
    SigSet::thread_block(&set)?;
    SignalFd::new(&set)
}

impl Sink for &RefCell<Pipeline> {
    fn observe(&mut self, event: &Event) {
        self.borrow_mut().observe(event);
    }
}

/// What the files share.
struct Run {
    bar: ProgressBar,
    pipeline: RefCell<Pipeline>,
    /// Why the report could not be written.
    failure: Cell<Option<anyhow::Error>>,
}

/// A file, which sees to the output and the progress bar before each read.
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
        self.run.bar.inc(count as u64);
        // Warnings about the packets follow the last read.
        if count == 0
            && self
                .run
                .bar
                .length()
                .is_some_and(|len| self.run.bar.position() >= len)
        {
            self.run.bar.finish_and_clear();
        }
        Ok(count)
    }
}
