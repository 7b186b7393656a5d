//! Runs the live view beside the watch: its keys, its signals and its pace.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::unistd::{Pid, getpid};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::Instant;

use super::args::Watch;
use super::logger;
use super::pipeline::Pipeline;
use super::terminal::{self, Terminal};
use crate::output::view::{Key, Request, View};

/// The next refresh waits at least this many times as long as the last one took.
const TIME_PER_REFRESH_COST: u32 = 10;

/// The view, if the arguments and the terminal call for one.
pub(super) fn view(args: &Watch, subject: &str) -> Option<View> {
    let common = &args.common;
    let plain = common.format.is_some() || common.events || args.interval.is_some();
    let colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let directions = common.choice().viewed().directions;
    let is_wanted = !plain && args.command.is_empty() && terminal::is_usable();
    is_wanted.then(|| {
        View::new(subject.to_owned(), common.group_by, directions, colour).sorted(common.sort)
    })
}

/// The terminal of the live view, which is restored when this is dropped.
pub(super) struct Viewer {
    terminal: Terminal,
    input: AsyncFd<OwnedFd>,
    stopped: Signal,
    continued: Signal,
    start: Instant,
    pub(super) next_refresh: Instant,
    changed: bool,
}

impl Viewer {
    pub(super) fn start() -> Result<Self> {
        let input = std::io::stdin().as_fd().try_clone_to_owned()?;
        let start = Instant::now();
        Ok(Self {
            // SAFETY: an owned descriptor stays open and the same.
            input: unsafe { AsyncFd::register_with_interest(input, Interest::READABLE) }?,
            stopped: signal(SignalKind::from_raw(libc::SIGTSTP))?,
            continued: signal(SignalKind::from_raw(libc::SIGCONT))?,
            terminal: Terminal::new()?,
            start,
            next_refresh: start,
            changed: true,
        })
    }

    /// Waits for a key or for job control; without a viewer, for ever.
    pub(super) async fn key_or_signal(viewer: &mut Option<Self>) -> Result<()> {
        let Some(viewer) = viewer else {
            return std::future::pending().await;
        };
        tokio::select! {
            ready = viewer.input.readable() => ready?.clear_ready(),
            _ = viewer.stopped.recv() => viewer.terminal.suspend(getpid())?,
            // A shell may have had the terminal meanwhile.
            _ = viewer.continued.recv() => viewer.terminal.release(),
        }
        Ok(())
    }

    /// Takes new figures after a sweep that began at `began`, and counts its cost too.
    pub(super) fn refresh(&mut self, pipeline: &mut Pipeline, began: Instant) -> Result<()> {
        let Some((view, open)) = pipeline.view() else {
            return Ok(());
        };
        let elapsed = began - self.start;
        view.set_second(elapsed.as_secs() as u32);
        open.report_to(view)?;
        // Refreshes fall on whole seconds, which the bars of the sparklines stand for.
        let next = (elapsed + began.elapsed() * TIME_PER_REFRESH_COST).as_secs() + 1;
        self.next_refresh = self.start + Duration::from_secs(next);
        view.expect_report_in(next - elapsed.as_secs());
        self.changed = true;
        Ok(())
    }

    /// Answers the keys and draws what has changed. Tells whether the run is to go on.
    pub(super) fn handle_keys_and_draw(&mut self, pipeline: &mut Pipeline) -> Result<bool> {
        if self.terminal.has_hung_up() {
            return Ok(false);
        }
        let Some((view, open)) = pipeline.view().filter(|_| self.terminal.claim()) else {
            return Ok(true);
        };
        for key in Key::parse(self.terminal.read(&mut [0; 1024])) {
            self.changed = true;
            match view.press(key, open) {
                Some(Request::Quit) => return Ok(false),
                Some(Request::Suspend) => {
                    // The whole process group is stopped, or a shell would go on waiting for sudo.
                    self.terminal.suspend(Pid::from_raw(0))?;
                    return Ok(true);
                }
                Some(Request::Repaint) => self.terminal.repaint(),
                None => {}
            }
        }
        if let Some(message) = logger::latest() {
            view.tell(message);
            self.changed = true;
        }
        if self.changed || self.terminal.is_stale() {
            let drawn = self.terminal.draw(|frame| view.draw(frame));
            self.changed = !drawn.context("cannot draw the live view; try --format table")?;
        }
        Ok(true)
    }
}
