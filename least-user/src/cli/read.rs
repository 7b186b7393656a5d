//! Reports on a file.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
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
    let (path, common) = (&args.file, &args.common);
    let file = open(path)?;
    let metadata = file.metadata()?;
    ensure!(
        !metadata.is_dir(),
        "{path:?} is a directory; name one file, or join several with `mergecap -w - FILES | \
         least-bpf read -`"
    );
    ensure!(
        !file.is_terminal(),
        "the input is a terminal; name a file, or pipe one in"
    );
    let pipeline = RefCell::new(Pipeline::new(common));
    // Rows that stream to the terminal would tear the bar.
    let streams = matches!(common.format, Some(Format::Json | Format::Csv));
    let has_bar = metadata.len() >= LARGE && !(streams && io::stdout().is_terminal());
    let mut failure = None;
    let input = Input {
        file,
        bar: has_bar.then(|| bar(metadata.len())).transpose()?,
        signals: (!metadata.is_file()).then(signals).transpose()?,
        pipeline: &pipeline,
        failure: &mut failure,
    };
    let limit = common.max_connections as usize;
    let outcome = file::read(input, &common.filter(), limit, &mut &pipeline);
    failure.map_or(Ok(()), Err)?;
    outcome.with_context(|| format!("cannot read {path:?}"))?;
    pipeline.into_inner().finish().map(ExitCode::from)
}

fn open(path: &Path) -> Result<File> {
    if path.as_os_str() == "-" {
        return Ok(io::stdin().as_fd().try_clone_to_owned()?.into());
    }
    File::open(path).map_err(|error| anyhow!("cannot open {path:?} ({error}); check the path"))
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

/// The file, which sees to the output and the progress bar before each read.
struct Input<'a> {
    file: File,
    bar: Option<ProgressBar>,
    signals: Option<SignalFd>,
    pipeline: &'a RefCell<Pipeline>,
    /// Why the report could not be written.
    failure: &'a mut Option<anyhow::Error>,
}

impl io::Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Err(error) = self.pipeline.borrow_mut().flush() {
            *self.failure = Some(error);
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
        match count {
            0 => self.bar = None,
            _ => self.bar.iter().for_each(|bar| bar.inc(count as u64)),
        }
        Ok(count)
    }
}
