//! The record of what the committed object was built from.
//!
//! Compilers differ in the bytes they emit, so staleness is judged by the inputs. One line for
//! each lets the check name what changed.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use super::{PACKAGE, TARGET};
use crate::dirs;
use crate::process::{self, Run};

/// Lines for the sources as they are now, and for the locked versions of their dependencies.
pub(super) fn of_sources() -> Result<String> {
    let tree = process::cargo()
        .args([
            "tree",
            "--package",
            PACKAGE,
            "--features=programs",
            "--target",
            TARGET,
        ])
        .args(["--edges=normal,build", "--prefix=none", "--color=never"])
        .read()?;
    Ok(of_files(&dirs::workspace())? + &line(versions(&tree).as_bytes(), "(locked dependencies)"))
}

/// One line, as `sha256sum` writes it.
pub(super) fn line(content: &[u8], name: &str) -> String {
    format!("{:x}  {name}\n", Sha256::digest(content))
}

/// The names of the entries that were changed, added or removed.
pub(super) fn differences<'a>(old: &'a str, new: &'a str) -> Vec<&'a str> {
    let [old, new] = [old, new].map(|stamp| stamp.lines().collect::<BTreeSet<_>>());
    let name = |line: &&'a str| line.split_once("  ").map_or(*line, |(_, name)| name);
    let names: BTreeSet<_> = old.symmetric_difference(&new).map(name).collect();
    names.into_iter().collect()
}

/// Reads the directory and not git's index, so that an untracked file counts too.
fn of_files(root: &Path) -> Result<String> {
    let mut lines = String::new();
    for path in dirs::files_below(&root.join(PACKAGE))? {
        let content = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        lines += &line(&content, &path.strip_prefix(root)?.to_string_lossy());
    }
    Ok(lines)
}

/// Reduces `cargo tree` to names and versions: the rest of a line can be a path.
fn versions(tree: &str) -> String {
    let crates = tree
        .lines()
        .map(|line| line.split(" (").next().unwrap_or(line));
    Vec::from_iter(crates.collect::<BTreeSet<_>>()).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changed_added_and_removed_files_are_named() -> Result<()> {
        let root = tempfile::tempdir()?;
        let src = root.path().join("least-ebpf/src");
        fs::create_dir_all(&src)?;
        for name in ["changed.rs", "kept.rs", "removed.rs"] {
            fs::write(src.join(name), "old")?;
        }
        let old = of_files(root.path())?;
        assert!(differences(&old, &of_files(root.path())?).is_empty());

        fs::write(src.join("added.rs"), "")?;
        fs::write(src.join("changed.rs"), "new")?;
        fs::remove_file(src.join("removed.rs"))?;
        assert_eq!(
            differences(&old, &of_files(root.path())?),
            ["added", "changed", "removed"].map(|name| format!("least-ebpf/src/{name}.rs"))
        );
        Ok(())
    }

    #[test]
    fn versions_do_not_depend_on_where_the_checkout_is() {
        let tree = "top v0.1.0 (/some/where)\ndep v1.2.3\ndep v1.2.3 (*)\n";
        assert_eq!(versions(tree), "dep v1.2.3\ntop v0.1.0");
    }
}
