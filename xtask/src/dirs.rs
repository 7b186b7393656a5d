//! Where things are: the checkout, the cache and installed programs.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The root of the checkout.
pub(crate) fn workspace() -> PathBuf {
    // `cargo run` sets the variable afresh, which stays right when a built checkout is moved.
    let xtask = env_path("CARGO_MANIFEST_DIR").unwrap_or_else(|| env!("CARGO_MANIFEST_DIR").into());
    xtask.parent().unwrap_or(&xtask).to_owned()
}

/// A directory of the cache that all checkouts share, created if need be.
pub(crate) fn cache(name: &str) -> Result<PathBuf> {
    let dir = under_home("XDG_CACHE_HOME", ".cache")?
        .join("least-bpf")
        .join(name);
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
    Ok(dir)
}

/// Keeps other checkouts out of a cache directory until the returned file is dropped.
pub(crate) fn lock(dir: &Path) -> Result<File> {
    let file = File::create(dir.join(".lock"))?;
    file.lock()
        .with_context(|| format!("cannot lock {}", dir.display()))?;
    Ok(file)
}

/// The directory that `variable` names, or else `default` in the home directory.
pub(crate) fn under_home(variable: &str, default: &str) -> Result<PathBuf> {
    env_path(variable)
        .or_else(|| Some(env_path("HOME")?.join(default)))
        .with_context(|| format!("neither {variable} nor HOME is set; set one"))
}

/// `PATH`, then the directories of administrators' tools, which Debian leaves out of a user's.
pub(crate) fn search_path() -> Vec<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .collect()
}

/// Finds a program by name, or a file by its absolute path.
pub(crate) fn which(name: &str) -> Option<PathBuf> {
    search_path()
        .into_iter()
        .map(|dir| dir.join(name))
        .find(|path| path.is_file())
}

/// Every file below `dir`, sorted.
pub(crate) fn files_below(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            files.extend(files_below(&entry.path())?);
        } else {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

fn env_path(variable: &str) -> Option<PathBuf> {
    env::var_os(variable)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}

/// A directory of the cache, which `fill` makes the first time.
pub(crate) fn cached(
    kind: &str,
    name: &str,
    fill: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let cache = cache(kind)?;
    let _lock = lock(&cache)?;
    let dir = cache.join(name);
    if !dir.is_dir() {
        eprintln!("xtask: downloading into {}", dir.display());
        // An interrupted download must not look like a cached one, so it is moved there last.
        let scratch = tempfile::tempdir_in(&cache)?;
        let root = scratch.path().join("root");
        fill(&root)?;
        fs::rename(root, &dir)?;
    }
    Ok(dir)
}
