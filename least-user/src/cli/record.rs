//! The file behind `--write`.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, anyhow, bail};

use crate::event::Event;
use crate::source::recording::Recorder;

/// A recording whose failure, such as a full disk, does not end the watch.
pub(super) struct Recording {
    path: PathBuf,
    /// Absent once a write has failed.
    recorder: Option<Recorder<File>>,
    is_empty: bool,
}

impl Recording {
    /// Never replaces a file, nor follows a link: this runs as root, often in `/tmp`.
    pub(super) fn create(path: &Path) -> Result<Self> {
        let mut options = OpenOptions::new();
        let file = options.write(true).create_new(true).mode(0o600).open(path);
        let file = file.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => anyhow!("{path:?} exists; remove it, or pick another name"),
            _ => anyhow!("cannot create {path:?} ({error}); pick a directory that is writable"),
        })?;
        let mut recording = Self {
            path: path.into(),
            recorder: None,
            is_empty: true,
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        match Recorder::start(file, now.as_nanos() as u64, kernel.trim()) {
            Ok(recorder) => recording.recorder = Some(recorder),
            Err(error) => bail!("cannot write {path:?} ({error}); free some space"),
        }
        Ok(recording)
    }

    pub(super) fn record(&mut self, event: &Event) {
        self.attempt(|recorder| recorder.record(event));
    }

    /// From the first call on, the file is kept whatever happens.
    pub(super) fn flush(&mut self) {
        self.is_empty = false;
        self.attempt(Recorder::flush);
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.is_empty = false;
        let finished = self.recorder.take().map(Recorder::finish);
        match finished {
            Some(Ok(())) => Ok(()),
            _ => bail!(
                "the recording {:?} is incomplete, since a write failed; what it holds can be read",
                self.path
            ),
        }
    }

    fn attempt(&mut self, write: impl FnOnce(&mut Recorder<File>) -> io::Result<()>) {
        if let Some(Err(error)) = self.recorder.as_mut().map(write) {
            let path = &self.path;
            log::warn!("cannot write {path:?} ({error}); the recording stops, the watch goes on");
            self.recorder = None;
        }
    }
}

impl Drop for Recording {
    /// A watch that failed to start leaves no file in the way of the next attempt.
    fn drop(&mut self) {
        if self.is_empty {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
