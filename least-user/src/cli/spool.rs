//! Writes on a thread of its own, so that a blocked output holds up neither the ring nor a signal.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Set once a signal has asked the run to end.
pub(super) static IS_STOPPING: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// While the run is stopping, an output that takes nothing for this long is given up.
const STALL_TIMEOUT: Duration = Duration::from_millis(400);
/// A pipe takes a write of this size whole or not at all, so each shows that the reader is at work.
const CHUNK: usize = libc::PIPE_BUF;

/// What happens to a write when the spool is full.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum WhenFull {
    /// Whole lines are left out, and counted.
    Skip,
    /// The write fails, and so does every later write.
    Fail,
    /// The write waits for room, unless the output is given up.
    Wait,
}

struct State {
    queue: Vec<u8>,
    /// The bytes that the thread has taken and not yet written, and the lines among them.
    taken: usize,
    taken_lines: usize,
    room: usize,
    when_full: WhenFull,
    /// Whether the current line is being left out; `None` between lines.
    is_skipping: Option<bool>,
    skipped: usize,
    last_progress: Instant,
    failure: Option<(ErrorKind, String)>,
}

#[derive(Clone)]
pub(super) struct Spool {
    state: Arc<Mutex<State>>,
    changed: Arc<Condvar>,
}

fn lines(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}

impl State {
    fn backlog(&self) -> usize {
        self.queue.len() + self.taken
    }

    fn check(&self) -> io::Result<()> {
        let failure = self.failure.clone();
        failure.map_or(Ok(()), |(kind, text)| Err(io::Error::new(kind, text)))
    }
}

impl Spool {
    /// Holds up to `room` bytes for `out`.
    pub(super) fn new(
        out: impl Write + Send + 'static,
        room: usize,
        when_full: WhenFull,
    ) -> io::Result<Self> {
        let state = State {
            queue: Vec::new(),
            taken: 0,
            taken_lines: 0,
            room,
            when_full,
            is_skipping: None,
            skipped: 0,
            last_progress: Instant::now(),
            failure: None,
        };
        let spool = Self {
            state: Arc::new(Mutex::new(state)),
            changed: Arc::default(),
        };
        let own = spool.clone();
        std::thread::Builder::new().spawn(move || own.serve(out))?;
        Ok(spool)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, mut out: impl Write) {
        let mut batch = Vec::new();
        loop {
            let is_idle = |state: &mut State| state.queue.is_empty();
            let waited = self.changed.wait_while(self.state(), is_idle);
            let mut state = waited.unwrap_or_else(PoisonError::into_inner);
            batch.clear();
            batch.shrink_to(1 << 20);
            std::mem::swap(&mut batch, &mut state.queue);
            state.taken = batch.len();
            state.taken_lines = lines(&batch);
            state.last_progress = Instant::now();
            drop(state);
            let mut rest = batch.as_slice();
            while !rest.is_empty() {
                // Larger writes cost less, and only a run that is ending needs to see each step.
                let is_stopping = IS_STOPPING.load(Ordering::Relaxed);
                let most = if is_stopping { CHUNK } else { 16 * CHUNK };
                let chunk = rest.split_off(..most.min(rest.len())).unwrap_or_default();
                let written = out.write_all(chunk).and_then(|()| out.flush());
                let mut state = self.state();
                if let Err(error) = written {
                    state.failure = Some((error.kind(), error.to_string()));
                    return self.changed.notify_all();
                }
                state.taken = rest.len();
                state.taken_lines -= lines(chunk);
                state.last_progress = Instant::now();
                self.changed.notify_all();
            }
        }
    }

    /// Whether the output has yet to take all that it was given.
    pub(super) fn is_behind(&self) -> bool {
        self.state().backlog() > 0
    }

    /// From now on a write waits while the backlog is over `room` bytes.
    pub(super) fn wait_from_now(&self, room: usize) {
        let mut state = self.state();
        state.room = room;
        state.when_full = WhenFull::Wait;
    }

    /// Waits until the backlog is at most `room` bytes. It gives up on an output that has stalled
    /// if `may_give_up`, or if the run is stopping.
    fn wait(&self, room: usize, may_give_up: bool) -> MutexGuard<'_, State> {
        let mut state = self.state();
        while state.backlog() > room && state.failure.is_none() {
            let has_stalled = state.last_progress.elapsed() > STALL_TIMEOUT;
            if has_stalled && (may_give_up || IS_STOPPING.load(Ordering::Relaxed)) {
                break;
            }
            let waited = self.changed.wait_timeout(state, STALL_TIMEOUT / 8);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        state
    }

    /// Waits until all is written, as [`Spool::wait`] does, and gives how many lines never were.
    pub(super) fn drain(&self, may_give_up: bool) -> io::Result<usize> {
        let state = self.wait(0, may_give_up);
        state.check()?;
        if state.backlog() == 0 {
            return Ok(state.skipped);
        }
        Ok(state.skipped + (state.taken_lines + lines(&state.queue)).max(1))
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.state();
        let room = state.room;
        if state.when_full == WhenFull::Wait {
            drop(state);
            state = self.wait(room, false);
        }
        let is_full = state.backlog() > room;
        if is_full && state.when_full == WhenFull::Fail && state.failure.is_none() {
            state.failure = Some((ErrorKind::WouldBlock, "its reader has stalled".into()));
        }
        state.check()?;
        if state.backlog() == 0 {
            state.last_progress = Instant::now();
        }
        if !is_full && state.is_skipping != Some(true) {
            state.queue.extend_from_slice(bytes);
            if let Some(&last) = bytes.last() {
                state.is_skipping = (last != b'\n').then_some(false);
            }
        } else {
            for part in bytes.split_inclusive(|&byte| byte == b'\n') {
                let is_skipping = *state.is_skipping.get_or_insert(is_full);
                if !is_skipping {
                    state.queue.extend_from_slice(part);
                }
                if part.ends_with(b"\n") && state.is_skipping.take() == Some(true) {
                    state.skipped += 1;
                }
            }
        }
        self.changed.notify_all();
        Ok(bytes.len())
    }

    /// Waits for nothing, and tells of a write that has failed.
    fn flush(&mut self) -> io::Result<()> {
        self.state().check()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use nix::fcntl::{FcntlArg, fcntl};

    use super::*;

    #[test]
    fn a_full_spool_leaves_out_whole_lines_and_counts_them() {
        let (mut reader, mut writer) = io::pipe().unwrap();
        // A pipe that is full from the start blocks the spool however its thread is scheduled.
        let capacity = fcntl(&writer, FcntlArg::F_GETPIPE_SZ).unwrap();
        let mut filler = vec![0; capacity as usize];
        writer.write_all(&filler).unwrap();
        let mut spool = Spool::new(writer, 1000, WhenFull::Skip).unwrap();
        let text = "123456789\n".repeat(100_000);
        text.as_bytes()
            .chunks(7)
            .for_each(|piece| spool.write_all(piece).unwrap());
        let skipped = spool.state().skipped;
        assert!(
            skipped > 0 && spool.drain(true).unwrap() > skipped,
            "some still wait"
        );
        reader.read_exact(&mut filler).unwrap();
        let mut rest = vec![0; text.len() - 10 * skipped];
        reader.read_exact(&mut rest).unwrap();
        assert!(text.as_bytes().starts_with(&rest));
        assert_eq!(spool.drain(false).unwrap(), skipped);
    }
}
