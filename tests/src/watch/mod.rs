//! Runs the real `least-bpf` binary and collects what it prints.

mod report;

use std::process::{Command, ExitStatus, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;

pub use report::{Report, Row};

use crate::DEADLINE;
use crate::process::{Process, locate};

/// A running `least-bpf`.
pub struct Watch {
    process: Process,
    stdout: Vec<String>,
    stderr: Vec<String>,
}

impl Watch {
    /// The binary, from `LEAST_BPF` or else from this executable's build directory.
    pub fn command() -> Result<Command> {
        Ok(Command::new(locate("least-bpf", "LEAST_BPF")?))
    }

    /// Watches a process, with JSON output.
    pub fn pid(pid: u32) -> Result<Self> {
        Self::start(&["--pid", &pid.to_string(), "--format", "json"])
    }

    /// Starts it, and returns once it is watching. Outside a VM, always give a selector.
    pub fn start(arguments: &[&str]) -> Result<Self> {
        Self::spawn(Self::command()?.args(arguments))?.watching()
    }

    /// Starts `command` without waiting for anything.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Self::spawn_into(command, Stdio::piped())
    }

    /// The same, with the reports going to `stdout`.
    pub fn spawn_into(command: &mut Command, stdout: Stdio) -> Result<Self> {
        Ok(Self {
            process: Process::spawn_into(command, stdout)?,
            stdout: Vec::new(),
            stderr: Vec::new(),
        })
    }

    /// Waits until it says that every hook is attached.
    pub fn watching(self) -> Result<Self> {
        self.until_it_says("least-bpf: watching")
    }

    /// Waits for a line on standard error that begins so.
    pub fn until_it_says(mut self, beginning: &str) -> Result<Self> {
        let deadline = Instant::now() + DEADLINE;
        loop {
            let line = self.process.stderr.next(deadline);
            let Some(line) = line.context("least-bpf did not start watching")? else {
                let Output { status, stderr, .. } = self.exited()?;
                bail!("least-bpf ended before watching, with {status}:\n{stderr}");
            };
            let ready = line.starts_with(beginning);
            self.stderr.push(line);
            if ready {
                return Ok(self);
            }
        }
    }

    /// Its own process id.
    pub fn id(&self) -> u32 {
        self.process.pid()
    }

    /// Sends it a signal.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process.signal(signal)
    }

    /// Reads JSON output until a row is `wanted`. The lines stay part of the [`Output`].
    pub fn wait_for(&mut self, mut wanted: impl FnMut(&Row) -> bool) -> Result<Row> {
        let deadline = Instant::now() + DEADLINE;
        loop {
            let line = (self.process.stdout.next(deadline))
                .and_then(|line| line.context("least-bpf ended"))
                .with_context(|| format!("no such row among:\n{}", self.stdout.join("\n")))?;
            let row = Row::parse(&line)?;
            self.stdout.push(line);
            if wanted(&row) {
                return Ok(row);
            }
        }
    }

    /// Interrupts it, and requires success.
    pub fn stop(mut self) -> Result<Output> {
        self.signal(Signal::SIGINT)?;
        self.finish()
    }

    /// Waits for it to end by itself, and requires success.
    pub fn finish(self) -> Result<Output> {
        let output = self.exited()?;
        let Output { status, stderr, .. } = &output;
        ensure!(status.success(), "least-bpf ended with {status}:\n{stderr}");
        Ok(output)
    }

    /// Waits for it to end by itself, in whatever way.
    pub fn exited(mut self) -> Result<Output> {
        let status = self.process.wait().context("least-bpf did not end")?;
        self.stdout.extend(self.process.stdout.rest()?);
        self.stderr.extend(self.process.stderr.rest()?);
        Ok(Output {
            status,
            stdout: std::mem::take(&mut self.stdout).join("\n"),
            stderr: std::mem::take(&mut self.stderr).join("\n"),
        })
    }
}

impl Drop for Watch {
    /// Asks before the kill, so that it can end what it has started.
    fn drop(&mut self) {
        if self.signal(Signal::SIGTERM).is_ok() && self.signal(Signal::SIGCONT).is_ok() {
            let _ = self.process.wait();
        }
    }
}

/// All that a run left.
#[derive(Debug)]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// Its reports.
    pub stdout: String,
    /// All else that it said.
    pub stderr: String,
}

impl Output {
    /// The reports, read as JSON Lines.
    pub fn report(&self) -> Result<Report> {
        Report::parse(&self.stdout).with_context(|| format!("in the output:\n{}", self.stdout))
    }
}
