//! Writes on a thread of its own, so that a blocked output holds up neither the ring nor a signal.

use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Set once a signal has asked the run to end.
pub(super) static IS_STOPPING: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From then on, an output that takes nothing for this long is given up.
const PATIENCE: Duration = Duration::from_millis(400);
/// A write of this much is done at once or not at all, so it shows whether a reader is at work.
const CHUNK: usize = libc::PIPE_BUF;

/// What happens to a write when the spool is full.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum WhenFull {
    /// Whole lines are left out, and counted.
    Skip,
    /// It fails, and so does every later one.
    Fail,
    /// It waits for room, unless the output is given up.
    Wait,
}

struct State {
    queue: Vec<u8>,
    /// The bytes that the thread has taken and not yet written, and the lines among them.
    taken: usize,
    taken_lines: usize,
    room: usize,
    when_full: WhenFull,
    /// Whether the line that has begun is being left out.
    is_skipping: Option<bool>,
    skipped: usize,
    last_progress: Instant,
    failure: Option<(ErrorKind, String)>,
}

#[derive(Clone)]
pub(super) struct Spool(Arc<(Mutex<State>, Condvar)>);

fn lines(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}

impl State {
    fn backlog(&self) -> usize {
        self.queue.len() + self.taken
    }

    fn check(&self) -> io::Result<()> {
        self.failure
            .clone()
            .map_or(Ok(()), |(kind, text)| Err(io::Error::new(kind, text)))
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
        let spool = Self(Arc::new((Mutex::new(state), Condvar::new())));
        let own = spool.clone();
        std::thread::Builder::new().spawn(move || own.serve(out))?;
        Ok(spool)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, mut out: impl Write) {
        let mut batch = Vec::new();
        loop {
            let waited = self
                .0
                .1
                .wait_while(self.state(), |state| state.queue.is_empty());
            let mut state = waited.unwrap_or_else(PoisonError::into_inner);
            batch.clear();
            batch.shrink_to(1 << 20);
            std::mem::swap(&mut batch, &mut state.queue);
            (state.taken, state.taken_lines, state.last_progress) =
                (batch.len(), lines(&batch), Instant::now());
            drop(state);
            let mut rest = batch.as_slice();
            while !rest.is_empty() {
                // Larger writes cost less, and only a run that is ending needs to see each step.
                let most = if IS_STOPPING.load(Ordering::Relaxed) {
                    CHUNK
                } else {
                    16 * CHUNK
                };
                let chunk = rest.split_off(..most.min(rest.len())).unwrap_or_default();
                let written = out.write_all(chunk).and_then(|()| out.flush());
                let mut state = self.state();
                if let Err(error) = written {
                    state.failure = Some((error.kind(), error.to_string()));
                    return self.0.1.notify_all();
                }
                (state.taken, state.last_progress) = (rest.len(), Instant::now());
                state.taken_lines -= lines(chunk);
                self.0.1.notify_all();
            }
        }
    }

    /// Whether the output has yet to take all that it was given.
    pub(super) fn is_behind(&self) -> bool {
        self.state().backlog() > 0
    }

    /// From now on a write waits while more than `room` bytes do.
    pub(super) fn wait_from_now(&self, room: usize) {
        let mut state = self.state();
        (state.room, state.when_full) = (room, WhenFull::Wait);
    }

    /// Waits until no more than `room` bytes do, and tells whether that came about. It gives up on
    /// an output that has stalled if `is_impatient` or the run is to stop.
    fn wait(&self, room: usize, is_impatient: bool) -> (MutexGuard<'_, State>, bool) {
        let mut state = self.state();
        while state.backlog() > room && state.failure.is_none() {
            if state.last_progress.elapsed() > PATIENCE
                && (is_impatient || IS_STOPPING.load(Ordering::Relaxed))
            {
                return (state, false);
            }
            state = self
                .0
                .1
                .wait_timeout(state, PATIENCE / 8)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
        (state, true)
    }

    /// Waits until all is written, as [`Spool::wait`] does, and gives how many lines never were.
    pub(super) fn drain(&self, is_impatient: bool) -> io::Result<usize> {
        let (state, is_done) = self.wait(0, is_impatient);
        state.check()?;
        Ok(state.skipped
            + if is_done {
                0
            } else {
                (state.taken_lines + lines(&state.queue)).max(1)
            })
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (room, when_full) = {
            let state = self.state();
            (state.room, state.when_full)
        };
        let mut state = if when_full == WhenFull::Wait {
            self.wait(room, false).0
        } else {
            self.state()
        };
        let is_full = state.backlog() > room;
        if is_full && when_full == WhenFull::Fail {
            state
                .failure
                .get_or_insert((ErrorKind::WouldBlock, "its reader has stalled".into()));
        }
        state.check()?;
        if state.backlog() == 0 {
            state.last_progress = Instant::now();
        }
        if !is_full && state.is_skipping != Some(true) {
            state.queue.extend_from_slice(bytes);
            state.is_skipping = bytes
                .last()
                .map_or(state.is_skipping, |&last| (last != b'\n').then_some(false));
        } else {
            for part in bytes.split_inclusive(|&byte| byte == b'\n') {
                let is_skipping = *state.is_skipping.get_or_insert(is_full);
                state
                    .queue
                    .extend_from_slice(if is_skipping { &[] } else { part });
                if part.ends_with(b"\n") {
                    (state.is_skipping, state.skipped) =
                        (None, state.skipped + usize::from(is_skipping));
                }
            }
        }
        self.0.1.notify_all();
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
