//! Finds the path of a cgroup from its id, which is its directory's inode.

use std::fs;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, statfs};
use rustc_hash::FxHashMap;

/// The kernel's own default limit on cgroups with a memory controller.
const MAX_PATHS: usize = 65_536;
/// Walks of the tree are spaced so that they take at most a fiftieth of the time.
const WALK_SHARE: u32 = 50;

/// Where the v2 hierarchy is mounted.
pub(super) fn root() -> Option<&'static Path> {
    let usual = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
    usual.into_iter().find(|path| is_cgroup(path))
}

/// Whether `path` is a directory of the v2 hierarchy.
pub(super) fn is_cgroup(path: &Path) -> bool {
    path.is_dir() && statfs(path).is_ok_and(|fs| fs.filesystem_type() == CGROUP2_SUPER_MAGIC)
}

#[derive(Default)]
pub(super) struct Cgroups {
    paths: FxHashMap<u64, Arc<str>>,
    next_walk: Option<Instant>,
}

impl Cgroups {
    /// The path of cgroup `id`, which process `pid` was in a moment ago.
    pub(super) fn path(&mut self, id: u64, pid: u32) -> Option<Arc<str>> {
        if id != 0 && !self.paths.contains_key(&id) {
            self.search(root()?, id, pid);
        }
        self.paths.get(&id).cloned()
    }

    fn search(&mut self, root: &Path, id: u64, pid: u32) {
        if self.paths.len() >= MAX_PATHS {
            self.paths.clear();
        }
        let listed = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap_or_default();
        if let Some(path) = listed.lines().find_map(|line| line.strip_prefix("0::/"))
            && fs::metadata(root.join(path)).is_ok_and(|metadata| metadata.ino() == id)
        {
            self.paths.insert(id, format!("/{path}").into());
        } else if self.next_walk.is_none_or(|due| due <= Instant::now()) {
            let start = Instant::now();
            self.walk(root);
            self.next_walk = Some(start + start.elapsed() * WALK_SHARE);
        }
    }

    fn walk(&mut self, root: &Path) {
        let mut pending = Vec::from_iter(root.metadata().map(|top| (top.ino(), PathBuf::new())));
        while let Some((id, path)) = pending.pop().filter(|_| self.paths.len() < MAX_PATHS) {
            let entries = fs::read_dir(root.join(&path));
            for entry in entries.into_iter().flatten().flatten() {
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    pending.push((entry.ino(), path.join(entry.file_name())));
                }
            }
            self.paths.insert(id, format!("/{}", path.display()).into());
        }
    }
}
