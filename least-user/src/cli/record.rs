//! The file behind `--write`.

use std::fs::{File, Metadata, OpenOptions, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, anyhow, bail, ensure};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::Uid;

use super::spool::{Spool, WhenFull};
use crate::event::Event;
use crate::source::recording::Recorder;

/// A recording whose failure, such as a full disk, does not end the watch.
pub(super) struct Recording {
    path: PathBuf,
    /// Absent once a write has failed.
    recorder: Option<Recorder<Box<dyn Write>>>,
    /// Present if the file is a pipe, whose reader may stall.
    spool: Option<Spool>,
    /// The file was made for a watch that has yet to start.
    is_disposable: bool,
}

/// Opens a file that only its owner can read, and tells whether it is new.
///
/// This runs as root, often in `/tmp`. So it follows no link, and takes what is there already only
/// if that is the user's own and has nothing to lose: an empty file, a pipe or a device.
fn open(path: &Path) -> Result<(File, bool)> {
    let sudo_id = |name| std::env::var(name).ok().and_then(|id| id.parse().ok());
    let failed =
        |error| anyhow!("cannot create {path:?} ({error}); pick a directory that is writable");
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options.custom_flags(libc::O_NOFOLLOW);
    match options.clone().create_new(true).open(path) {
        Ok(file) => {
            // The user who called sudo can then read the file. If this fails, root still can.
            let _ = fchown(&file, sudo_id("SUDO_UID"), sudo_id("SUDO_GID"));
            return Ok((file, true));
        }
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        Err(error) => return Err(failed(error)),
    }
    let is_free = |found: &Metadata| {
        let is_own =
            found.uid() == Uid::effective().as_raw() || Some(found.uid()) == sudo_id("SUDO_UID");
        let kind = found.file_type();
        let is_empty_file = kind.is_file() && found.len() == 0 && found.nlink() == 1;
        is_own && (kind.is_fifo() || kind.is_char_device() || is_empty_file)
    };
    let taken = || anyhow!("{path:?} exists; remove it, or pick another name");
    let found = path.symlink_metadata().ok();
    found.filter(is_free).ok_or_else(taken)?;
    let file = options.open(path).map_err(failed)?;
    let found = file.metadata().ok().filter(is_free).ok_or_else(taken)?;
    if found.is_file() {
        file.set_permissions(Permissions::from_mode(0o600))
            .map_err(failed)?;
    }
    Ok((file, false))
}

impl Recording {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let (file, is_new) = open(path)?;
        const ROOM: usize = 64 << 20;
        let (spool, file): (_, Box<dyn Write>) = if file.metadata()?.file_type().is_fifo() {
            let spool = Spool::new(file, ROOM, WhenFull::Fail)?;
            (Some(spool.clone()), Box::new(spool))
        } else {
            (None, Box::new(file))
        };
        let mut recording = Self {
            spool,
            path: path.into(),
            recorder: None,
            is_disposable: is_new,
        };
        // SAFETY: ignoring a signal runs no code. A file size limit then fails the write instead.
        unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) }?;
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
        self.is_disposable = false;
        self.attempt(Recorder::flush);
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.is_disposable = false;
        let is_finished = matches!(self.recorder.take().map(Recorder::finish), Some(Ok(())));
        let is_drained = |spool: &Spool| matches!(spool.drain(false), Ok(0));
        ensure!(
            is_finished && self.spool.iter().all(is_drained),
            "the recording {:?} is incomplete, since a write failed; what it holds can be read",
            self.path
        );
        Ok(())
    }

    fn attempt(&mut self, write: impl FnOnce(&mut Recorder<Box<dyn Write>>) -> io::Result<()>) {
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
        if self.is_disposable {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn it_replaces_no_data_and_follows_no_link() {
        let dir = tempfile::tempdir().unwrap();
        let [full, empty, link] = ["full", "empty", "link"].map(|name| dir.path().join(name));
        fs::write(&full, "data").unwrap();
        fs::write(&empty, "").unwrap();
        symlink(&empty, &link).unwrap();
        for path in [&full, &link] {
            let error = Recording::create(path).err().unwrap().to_string();
            assert!(error.contains("exists; remove it"), "{error}");
        }
        assert_eq!(fs::read(&full).unwrap(), b"data");

        Recording::create(&empty).unwrap().finish().unwrap();
        assert_eq!(empty.metadata().unwrap().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_watch_that_never_started_leaves_no_file() {
        let dir = tempfile::tempdir().unwrap();
        drop(Recording::create(&dir.path().join("run")).unwrap());
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    }
}
