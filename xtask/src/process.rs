//! Running other programs.

use std::env;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::dirs;

/// How much of the end of a program's output [`Run::stream`] keeps.
const TAIL: usize = 64 * 1024;

/// The cargo that started this task, in the root of the checkout.
pub(crate) fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(dirs::workspace());
    command
}

/// What `cargo metadata` tells, with these further arguments.
pub(crate) fn metadata(arguments: &[&str]) -> Result<Value> {
    let text = cargo()
        .args(["metadata", "--format-version=1"])
        .args(arguments)
        .read()?;
    Ok(serde_json::from_str(&text)?)
}

/// Where cargo builds, by its [`metadata`].
pub(crate) fn target_directory(metadata: &Value) -> Result<&Path> {
    let directory = metadata["target_directory"].as_str();
    directory
        .map(Path::new)
        .context("cargo names no target directory")
}

/// Ways to run a [`Command`] in which any failure is an error that names it.
pub(crate) trait Run {
    /// Runs it to its end.
    fn run(&mut self) -> Result<()>;

    /// Runs it and returns its standard output.
    fn read(&mut self) -> Result<String>;

    /// Runs it, passing its standard output on as it comes, and returns the end of that output.
    fn stream(&mut self) -> Result<String>;

    /// Runs it silently, as a question.
    fn succeeds(&mut self) -> bool;

    /// The same command, ended with all its children after `deadline` or when this process dies.
    fn within(&mut self, deadline: Duration) -> Command;

    /// The same command through sudo, unless this process is root already.
    fn as_root(&mut self) -> Result<Command>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self
            .status()
            .with_context(|| format!("cannot start `{}`", show(self)))?;
        check(self, status)
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.with_context(|| format!("cannot start `{}`", show(self)))?;
        check(self, output.status)?;
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn stream(&mut self) -> Result<String> {
        let child = self.stdin(Stdio::null()).stdout(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("cannot start `{}`", show(self)))?;
        let mut pipe = child
            .stdout
            .take()
            .context("the child has no standard output")?;
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || sender.send(relay(&mut pipe)));
        let status = child.wait()?;
        let tail = receiver.recv_timeout(Duration::from_secs(10));
        if let Err(error) = check(self, status) {
            // After a hang, the last line names the test.
            let tail = tail.ok().and_then(Result::ok).unwrap_or_default();
            let last = tail.trim_end().lines().last().unwrap_or_default();
            bail!("{error}; its last line was {last:?}");
        }
        tail.with_context(|| format!("`{}` left a process running", show(self)))?
    }

    fn succeeds(&mut self) -> bool {
        self.output().is_ok_and(|output| output.status.success())
    }

    fn within(&mut self, deadline: Duration) -> Command {
        // `timeout` makes a process group of its own, which Ctrl-C misses; hence `--pdeathsig`.
        let limit = format!("{}s", deadline.as_secs());
        wrap(
            self,
            "setpriv",
            &[
                "--pdeathsig=TERM",
                "timeout",
                "--kill-after=5s",
                &limit,
                "env",
            ],
        )
    }

    fn as_root(&mut self) -> Result<Command> {
        self.env("PATH", env::join_paths(dirs::search_path())?);
        if fs::metadata("/proc/self")?.uid() == 0 {
            return Ok(wrap(self, "env", &[]));
        }
        ensure!(
            dirs::which("sudo").is_some(),
            "`{}` needs root, and sudo is not installed; run this task as root",
            show(self)
        );
        Ok(wrap(self, "sudo", &["env"]))
    }
}

/// Has `inner` run by a wrapper whose last word is `env`. Variables travel as its arguments,
/// since sudo clears the environment.
fn wrap(inner: &Command, program: &str, args: &[&str]) -> Command {
    let mut outer = Command::new(program);
    outer.args(args);
    for (name, value) in inner.get_envs() {
        match value {
            Some(value) => outer.arg([name, value].join(OsStr::new("="))),
            None => outer.env_remove(name),
        };
    }
    outer.arg(inner.get_program()).args(inner.get_args());
    if let Some(dir) = inner.get_current_dir() {
        outer.current_dir(dir);
    }
    outer
}

fn relay(pipe: &mut impl Read) -> Result<String> {
    let (mut tail, mut buffer) = (Vec::new(), [0; 4096]);
    loop {
        let length = pipe.read(&mut buffer)?;
        if length == 0 {
            return Ok(String::from_utf8_lossy(&tail).into_owned());
        }
        io::stdout().write_all(&buffer[..length])?;
        // Half a line names the test that is running, which matters most when it hangs.
        io::stdout().flush()?;
        tail.extend(&buffer[..length]);
        tail.drain(..tail.len().saturating_sub(TAIL));
    }
}

fn check(command: &Command, status: ExitStatus) -> Result<()> {
    const TIMED_OUT: i32 = 124;
    ensure!(
        status.code() != Some(TIMED_OUT),
        "`{}` ran past its deadline",
        show(command)
    );
    ensure!(status.success(), "`{}` failed ({status})", show(command));
    Ok(())
}

/// The program that does the work and its first argument, without the wrappers around it.
fn show(command: &Command) -> String {
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    let words: Vec<_> = words.map(OsStr::to_string_lossy).collect();
    let inner = words
        .rsplit(|word| word == "env")
        .next()
        .unwrap_or_default();
    let inner = inner.iter().skip_while(|word| word.contains('='));
    let shown = inner
        .enumerate()
        .take_while(|(at, word)| *at < 2 && !word.starts_with('-'));
    shown
        .map(|(_, word)| word.as_ref())
        .collect::<Vec<_>>()
        .join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        command
    }

    #[test]
    fn a_deadline_ends_the_children_too() {
        // Reading lasts until every holder of the pipe has gone.
        let started = std::time::Instant::now();
        let result = shell("sleep 60 & wait")
            .within(Duration::from_secs(1))
            .read();
        assert_eq!(
            result.unwrap_err().to_string(),
            "`sh` ran past its deadline"
        );
        assert!(started.elapsed() < Duration::from_secs(50));
    }

    #[test]
    fn wrapping_keeps_the_environment_and_the_directory() -> Result<()> {
        let mut command = shell("echo $WORDS $PWD");
        command.env("WORDS", "a b").current_dir("/");
        assert_eq!(command.within(Duration::from_secs(60)).read()?, "a b /\n");
        Ok(())
    }
}
