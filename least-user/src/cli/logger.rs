//! Everything but the report goes to standard error, a line at a time.

use std::io::Write;
use std::sync::LazyLock;
use std::time::Instant;

use log::{Level, LevelFilter, Log, Metadata, Record};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

struct Stderr;

pub(super) fn install(verbose: bool) {
    LazyLock::force(&START);
    // Fails only if the caller has a logger of its own.
    let _ = log::set_logger(&Stderr);
    log::set_max_level(if verbose {
        LevelFilter::Debug
    } else {
        LevelFilter::Info
    });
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
        let line = format!("least-bpf: {label}{}\n", record.args());
        // With standard error closed there is nobody to tell.
        let _ = std::io::stderr().write_all(line.as_bytes());
    }

    fn flush(&self) {}
}
