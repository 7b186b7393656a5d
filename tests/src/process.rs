//! Child processes that can be talked to by line, never waited on for ever, and never leaked.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// How long any one wait may last. Only a failure takes this long, even under emulation.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `done`, or fails after [`DEADLINE`], naming `what` it waited for.
pub fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        let waited = start.elapsed();
        ensure!(waited < DEADLINE, "waited {DEADLINE:?} for {what}");
        thread::sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
    Ok(())
}

/// Finds a binary by the environment variable, or else in the build directory of this one.
pub(crate) fn locate(name: &str, variable: &str) -> Result<PathBuf> {
    let path = match env::var_os(variable) {
        Some(path) => path.into(),
        None => {
            let mut directory = env::current_exe()?;
            directory.pop();
            if directory.ends_with("deps") {
                directory.pop();
            }
            directory.join(name)
        }
    };
    ensure!(
        path.is_file(),
        "{} does not exist: run `cargo build --workspace`, or set {variable} to the path of {name}",
        path.display()
    );
    Ok(path)
}

/// The lines of one of a child's outputs. A thread reads them, so the child never blocks.
pub(crate) struct Lines(Receiver<String>);

impl Lines {
    fn read(pipe: impl Read + Send + 'static) -> Self {
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = BufReader::new(pipe).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Self(receiver)
    }

    /// The next line, or `None` at the end.
    pub(crate) fn next(&self, deadline: Instant) -> Result<Option<String>> {
        let patience = deadline.saturating_duration_since(Instant::now());
        match self.0.recv_timeout(patience) {
            Ok(line) => Ok(Some(line)),
            Err(RecvTimeoutError::Disconnected) => Ok(None),
            Err(RecvTimeoutError::Timeout) => bail!("no output before the deadline"),
        }
    }

    /// All lines up to the end.
    pub(crate) fn rest(&self) -> Result<Vec<String>> {
        let deadline = Instant::now() + DEADLINE;
        std::iter::from_fn(|| self.next(deadline).transpose()).collect()
    }
}

/// A child that is killed when dropped.
pub(crate) struct Process {
    child: Child,
    pub(crate) stdout: Lines,
    pub(crate) stderr: Lines,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        Self::spawn_into(command, Stdio::piped())
    }

    /// Unless `stdout` is [`Stdio::piped`], its lines go there and none come here.
    pub(crate) fn spawn_into(command: &mut Command, stdout: Stdio) -> Result<Self> {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(stdout)
            .stderr(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {:?}; is it installed?", command.get_program()))?;
        Ok(Self {
            stdout: (child.stdout.take()).map_or_else(|| Lines(mpsc::channel().1), Lines::read),
            stderr: Lines::read(child.stderr.take().context("no stderr")?),
            child,
        })
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn say(&mut self, line: &str) -> Result<()> {
        let stdin = self.child.stdin.as_mut().context("its input is closed")?;
        Ok(stdin.write_all(format!("{line}\n").as_bytes())?)
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once reaped, its pid may be another process's.
        if self.child.try_wait()?.is_none() {
            kill(Pid::from_raw(self.pid() as i32), signal)?;
        }
        Ok(())
    }

    /// Closes its input and waits for it to exit.
    pub(crate) fn wait(&mut self) -> Result<ExitStatus> {
        self.child.stdin = None;
        wait_until("a child to exit", || Ok(self.child.try_wait()?.is_some()))?;
        Ok(self.child.wait()?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
