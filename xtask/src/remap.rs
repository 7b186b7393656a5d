//! Keeping the build machine's paths out of what the compiler writes.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::dirs;

/// The directories whose names the compiler would record, and what is to stand for each. Those of
/// the crates are named after a registry's host, and exist only once something is unpacked there.
pub(crate) fn prefixes(
    target_dir: &Path,
    rust_src: &Path,
) -> Result<BTreeMap<PathBuf, &'static str>> {
    let mut prefixes = BTreeMap::from([(target_dir.into(), "target"), (rust_src.into(), "rust")]);
    prefixes.extend(rust_src.canonicalize().map(|real| (real, "rust")));
    let registries = dirs::under_home("CARGO_HOME", ".cargo")?.join("registry/src");
    for registry in fs::read_dir(registries).into_iter().flatten() {
        prefixes.insert(registry?.path(), "crates");
    }
    Ok(prefixes)
}

/// The [`prefixes`] as flags for rustc.
pub(crate) fn flags(target_dir: &Path, rust_src: &Path) -> Result<Vec<String>> {
    let flag = |(from, to): (PathBuf, _)| format!("--remap-path-prefix={}={to}", from.display());
    Ok(prefixes(target_dir, rust_src)?
        .into_iter()
        .map(flag)
        .collect())
}
