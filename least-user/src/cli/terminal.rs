//! Takes the terminal for the live view, and gives it back whatever happens.

use std::io::{self, BufWriter, IsTerminal, Write, stdin, stdout};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Mutex, PoisonError};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::sys::termios::{SetArg, Termios, cfmakeraw, tcgetattr, tcsetattr};
use nix::unistd::{Pid, getpgrp, tcgetpgrp};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::terminal::{
    self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen,
};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::Rect;
use ratatui::{Frame, TerminalOptions, Viewport};

use super::logger;

/// The settings to go back to, while the terminal is taken. The panic hook needs them too.
static TAKEN: Mutex<Option<Termios>> = Mutex::new(None);

/// Whether a person sits at standard input and output, at a terminal that can be drawn on.
pub(super) fn is_usable() -> bool {
    let kind = std::env::var_os("TERM").unwrap_or_default();
    !kind.is_empty() && kind != "dumb" && stdout().is_terminal() && is_ours() && !area().is_empty()
}

/// The width of standard output, if that is a terminal which tells it.
pub(super) fn columns() -> Option<usize> {
    let width = stdout().is_terminal().then(|| usize::from(area().width));
    width.filter(|&width| width > 0)
}

/// Whether this process is in the foreground. In the background, using the terminal would stop it.
fn is_ours() -> bool {
    [tcgetpgrp(stdin()), tcgetpgrp(stdout())] == [Ok(getpgrp()); 2]
}

fn area() -> Rect {
    // The cap bounds the memory for the screen's cells.
    let area =
        |size: terminal::WindowSize| Rect::new(0, 0, size.columns.min(500), size.rows.min(250));
    terminal::window_size().map(area).unwrap_or_default()
}

/// The events that `fd` has now, without waiting.
pub(super) fn state(fd: BorrowedFd, interest: PollFlags) -> PollFlags {
    let mut fds = [PollFd::new(fd, interest)];
    let _ = poll(&mut fds, PollTimeout::ZERO);
    fds[0].revents().unwrap_or(PollFlags::empty())
}

fn taken() -> std::sync::MutexGuard<'static, Option<Termios>> {
    TAKEN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn give_back() {
    if let Some(settings) = taken().take() {
        let _ = execute!(Screen, LeaveAlternateScreen, cursor::Show);
        if is_ours() {
            let _ = tcsetattr(stdin(), SetArg::TCSANOW, &settings);
        }
        logger::release();
    }
}

/// Standard output, unlocked and without errors: ratatui panics if it cannot restore the cursor
/// of a terminal that has hung up.
struct Screen;

impl Write for Screen {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match nix::unistd::write(stdout(), bytes) {
            Err(nix::Error::EINTR) => Err(io::ErrorKind::Interrupted.into()),
            written => Ok(written.unwrap_or(bytes.len())),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

type Canvas = ratatui::Terminal<CrosstermBackend<BufWriter<Screen>>>;

pub(super) struct Terminal {
    settings: Termios,
    /// Absent when the screen must be drawn afresh.
    canvas: Option<(Rect, Canvas)>,
}

impl Terminal {
    pub(super) fn new() -> io::Result<Self> {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            give_back();
            report(panic);
        }));
        Ok(Self {
            settings: tcgetattr(stdin())?,
            canvas: None,
        })
    }

    /// Takes the terminal and gives true in the foreground. Releases the terminal in the background.
    pub(super) fn claim(&mut self) -> bool {
        if !is_ours() {
            self.release();
            return false;
        }
        if taken().replace(self.settings.clone()).is_none() {
            let mut raw = self.settings.clone();
            cfmakeraw(&mut raw);
            // It fails only after a hang-up, which ends the run.
            let _ = tcsetattr(stdin(), SetArg::TCSANOW, &raw);
            logger::hold();
            let _ = execute!(Screen, EnterAlternateScreen);
            self.canvas = None;
        }
        true
    }

    pub(super) fn release(&mut self) {
        self.canvas = None;
        give_back();
    }

    pub(super) fn repaint(&mut self) {
        self.canvas = None;
    }

    pub(super) fn has_hung_up(&self) -> bool {
        state(stdin().as_fd(), PollFlags::empty()).contains(PollFlags::POLLHUP)
    }

    /// What has been typed, without waiting.
    pub(super) fn read<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        if state(stdin().as_fd(), PollFlags::POLLIN) != PollFlags::POLLIN {
            return &[];
        }
        let count = nix::unistd::read(stdin(), buffer).unwrap_or(0);
        &buffer[..count]
    }

    /// Whether the screen has changed size, or been wiped, since the last drawing.
    pub(super) fn is_stale(&self) -> bool {
        let canvas = self.canvas.as_ref();
        canvas.is_none_or(|(drawn, _)| *drawn != area())
    }

    /// Draws, unless the terminal is behind with its output, and tells whether it did.
    pub(super) fn draw(&mut self, render: impl FnOnce(&mut Frame)) -> io::Result<bool> {
        if !state(stdout().as_fd(), PollFlags::POLLOUT).contains(PollFlags::POLLOUT) {
            return Ok(false);
        }
        if self.is_stale() {
            let area = area();
            let backend = CrosstermBackend::new(BufWriter::new(Screen));
            // Other viewports may ask the terminal where its cursor is, and wait for the answer.
            let options = TerminalOptions {
                viewport: Viewport::Fixed(area),
            };
            self.canvas = Some((area, Canvas::with_options(backend, options)?));
            execute!(Screen, Clear(ClearType::All))?;
        }
        if let Some((_, canvas)) = &mut self.canvas {
            canvas.draw(render)?;
        }
        Ok(true)
    }

    /// Does to `whom` what Ctrl-Z does, and returns when the process is continued.
    pub(super) fn suspend(&mut self, whom: Pid) -> io::Result<()> {
        self.release();
        let default = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
        // SAFETY: the default action runs no code of ours.
        let handler = unsafe { sigaction(Signal::SIGTSTP, &default) }?;
        let sent = kill(whom, Signal::SIGTSTP);
        // SAFETY: this puts back the handler that was there.
        unsafe { sigaction(Signal::SIGTSTP, &handler) }?;
        Ok(sent?)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.release();
    }
}
