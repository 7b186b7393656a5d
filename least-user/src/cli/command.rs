//! Runs `-- COMMAND`.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command};

use anyhow::{Result, anyhow};
use nix::sys::resource::{Resource, rlim_t, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, setgid, setgroups, setuid};

use super::caller::Caller;

/// The running command. Dropping this asks it to end, if it has not.
pub(super) struct Running(Child);

impl Running {
    /// `open_files` is the limit that this process had before it raised its own.
    pub(super) fn start(
        words: &[OsString],
        caller: Option<Caller>,
        open_files: (rlim_t, rlim_t),
    ) -> Result<Option<Self>> {
        let Some((program, arguments)) = words.split_first() else {
            return Ok(None);
        };
        let mut command = Command::new(program);
        command.args(arguments);
        if let Some(account) = caller.as_ref().and_then(|caller| caller.account.as_ref()) {
            command
                .env("HOME", &account.home)
                .env("USER", &account.name)
                .env("LOGNAME", &account.name);
        }
        let drop_privileges = move || {
            setrlimit(Resource::RLIMIT_NOFILE, open_files.0, open_files.1)?;
            let clear_all = libc::PR_CAP_AMBIENT_CLEAR_ALL;
            // SAFETY: the call takes no pointer.
            unsafe { libc::prctl(libc::PR_CAP_AMBIENT, clear_all, 0, 0, 0) };
            if let Some(caller) = &caller {
                setgroups(&caller.groups)?;
                setgid(caller.gid)?;
                setuid(caller.uid)?;
            }
            Ok(())
        };
        // SAFETY: the closure only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(drop_privileges) };
        let child = command.spawn().map_err(|error| {
            anyhow!("cannot run {program:?} ({error}); check its name and that it is executable")
        })?;
        Ok(Some(Self(child)))
    }

    /// The command's exit status as a shell gives it, once the command has exited.
    ///
    /// The kernel announces an exit before it frees the process's memory and files, and has the
    /// status only afterwards. So this waits if the command `is_exiting`.
    pub(super) fn status(&mut self, is_exiting: bool) -> Option<u8> {
        let status = if is_exiting {
            self.0.wait().ok()?
        } else {
            self.0.try_wait().ok()??
        };
        let by_signal = status.signal().map(|signal| 128 + signal);
        status.code().or(by_signal).map(|code| code as u8)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // The command's pid cannot be reused until the command has been waited for.
        if self.status(false).is_none() {
            let _ = kill(Pid::from_raw(self.0.id() as i32), Signal::SIGTERM);
        }
    }
}
