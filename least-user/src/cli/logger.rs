//! Everything but the report goes to standard error, a line at a time.

use std::io::{IsTerminal, Write};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use log::{Level, LevelFilter, Log, Metadata, Record};

use super::spool::{Spool, WhenFull};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The most bytes of `-v` lines that wait for the live view to end. Other lines get as much again.
const MAX_HELD: usize = 1 << 20;

/// Present while the live view has the terminal.
static HELD: Mutex<Option<Held>> = Mutex::new(None);

#[derive(Default)]
struct Held {
    /// Standard error is not the terminal, so lines are written at once.
    is_redirected: bool,
    lines: String,
    left_out: u64,
    latest: Option<String>,
}

impl Held {
    fn keep(&mut self, line: &str, is_debug: bool) {
        if self.lines.len() < if is_debug { MAX_HELD } else { 2 * MAX_HELD } {
            self.lines.push_str(line);
        } else {
            self.left_out += 1;
        }
    }
}

fn held() -> MutexGuard<'static, Option<Held>> {
    HELD.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps messages off the terminal until [`release`].
pub(super) fn hold() {
    *held() = Some(Held {
        is_redirected: !std::io::stderr().is_terminal(),
        ..Held::default()
    });
}

/// Takes the latest message since [`hold`], for the live view to show.
pub(super) fn latest() -> Option<String> {
    held().as_mut()?.latest.take()
}

/// Writes what was held back.
pub(super) fn release() {
    let Some(held) = held().take() else { return };
    write(&held.lines);
    if held.left_out > 0 {
        let count = held.left_out;
        log::warn!("{count} more messages did not fit; to keep all, add 2>FILE");
    }
}

/// Waits for the text to be written, so that messages keep their order among the output. A standard
/// error that has stalled is not waited for.
fn write(text: &str) {
    static SPOOL: LazyLock<Option<Spool>> =
        LazyLock::new(|| Spool::new(std::io::stderr(), MAX_HELD, WhenFull::Skip).ok());
    // With standard error closed there is nobody to tell.
    let _ = match SPOOL.clone() {
        Some(mut spool) => spool
            .write_all(text.as_bytes())
            .and_then(|()| spool.drain(true)),
        None => std::io::stderr().write(text.as_bytes()),
    };
}

struct Stderr;

pub(super) fn install(verbose: bool) {
    LazyLock::force(&START);
    // Fails only if the caller has a logger of its own.
    let _ = log::set_logger(&Stderr);
    log::set_max_level(LevelFilter::Info);
    if verbose {
        log::set_max_level(LevelFilter::Debug);
    }
}

impl Log for Stderr {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("least")
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let label = match record.level() {
            Level::Error => "error: ".into(),
            Level::Warn => "warning: ".into(),
            Level::Info => String::new(),
            Level::Debug | Level::Trace => format!("[{:.3}] ", START.elapsed().as_secs_f64()),
        };
        let message = format!("{label}{}", record.args());
        let line = format!("least-bpf: {message}\n");
        if let Some(held) = held().as_mut() {
            let is_debug = record.level() > Level::Info;
            if !is_debug {
                held.latest = Some(message);
            }
            if !held.is_redirected {
                return held.keep(&line, is_debug);
            }
        }
        write(&line);
    }

    fn flush(&self) {}
}
