//! Running other programs.

use std::env;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::dirs;

/// The cargo that started this task, in the root of the checkout.
pub(crate) fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(dirs::workspace());
    command
}

/// Ways to run a [`Command`] in which any failure is an error that names it.
pub(crate) trait Run {
    /// Runs it to its end.
    fn run(&mut self) -> Result<()>;

    /// Runs it and returns its standard output.
    fn read(&mut self) -> Result<String>;

    /// The same command through sudo, unless this process is root already.
    fn as_root(&mut self) -> Result<Command>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self
            .status()
            .with_context(|| format!("cannot start `{}`", show(self)))?;
        ensure!(status.success(), "`{}` failed ({status})", show(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.with_context(|| format!("cannot start `{}`", show(self)))?;
        ensure!(
            output.status.success(),
            "`{}` failed ({})",
            show(self),
            output.status
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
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

fn show(command: &Command) -> String {
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    words
        .map(OsStr::to_string_lossy)
        .collect::<Vec<_>>()
        .join(" ")
}
