//! Opens the files that `read` and `compare` are given.

use std::fs::{File, Metadata};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// The least size for a progress bar. A smaller file is read before the bar could be seen.
const LARGE: u64 = 32 << 20;

/// The progress bar for these files, which draws on standard error if that is a terminal. It is
/// hidden if the report `streams` to a terminal, since its rows would tear it.
pub(super) fn bar(paths: &[PathBuf], streams: bool) -> Result<ProgressBar> {
    ensure!(
        paths.iter().filter(|path| is_stdin(path)).count() <= 1,
        "standard input is named twice; name it once"
    );
    let len = paths
        .iter()
        .filter_map(|path| Some(metadata(path)?.len()))
        .sum();
    if len < LARGE || streams && io::stdout().is_terminal() {
        return Ok(ProgressBar::hidden());
    }
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left")?;
    let bar = ProgressBar::new(len).with_style(style);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

pub(super) fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn metadata(path: &Path) -> Option<Metadata> {
    if is_stdin(path) {
        return open(path).ok()?.metadata().ok();
    }
    path.metadata().ok()
}

/// Whether the input has an end that is soon reached, unlike a pipe.
pub(super) fn is_file(path: &Path) -> bool {
    metadata(path).is_some_and(|it| it.is_file())
}

pub(super) fn open(path: &Path) -> Result<File> {
    let file = if is_stdin(path) {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        let failed = |error| anyhow!("cannot open {path:?} ({error}); check the path");
        File::open(path).map_err(failed)?
    };
    ensure!(
        !file.metadata()?.is_dir(),
        "{path:?} is a directory; name the files in it"
    );
    ensure!(
        !file.is_terminal(),
        "the input is a terminal; name a file, or pipe one in"
    );
    Ok(file)
}
