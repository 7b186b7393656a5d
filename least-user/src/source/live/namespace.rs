//! One watched network namespace, and how to find a way into one.

use std::fs::{self, File};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use nix::sched::{CloneFlags, setns};
use rustc_hash::FxHashMap;

use super::hooks::Hooks;
use super::overflows::Overflows;
use super::programs::{EACH_SOCKET, Programs};
use super::selection::inode;

/// A way into a namespace.
pub(super) struct Door {
    pub(super) file: File,
    /// What it was opened by. While that leads there, someone else keeps the namespace alive.
    pub(super) path: PathBuf,
}

/// This keeps the namespace alive, so it is dropped as soon as nothing else does.
pub(super) struct Namespace {
    /// Absent for this process's own, which takes no privilege to enter.
    door: Option<Door>,
    hooks: Hooks,
    pub(super) overflows: Option<Overflows>,
}

impl Namespace {
    pub(super) fn open(door: Option<Door>, programs: &mut Programs) -> Result<Self> {
        let open = || Ok((Hooks::open(programs)?, Overflows::open()));
        let (hooks, overflows) = inside(door.as_ref(), open)?;
        Ok(Self {
            door,
            hooks,
            overflows,
        })
    }

    pub(super) fn notifications(&self) -> Option<BorrowedFd<'_>> {
        self.hooks.notifications()
    }

    pub(super) fn reconcile(&mut self, programs: &mut Programs) -> Result<()> {
        inside(self.door.as_ref(), || self.hooks.reconcile(programs))
    }

    /// Whether a process or a mount still holds the namespace `inode`, which this is.
    pub(super) fn is_held(&mut self, inode: u32, others: impl FnOnce() -> Option<PathBuf>) -> bool {
        let Some(door) = &mut self.door else {
            return true;
        };
        let leads_here = door
            .path
            .metadata()
            .is_ok_and(|found| found.ino() as u32 == inode);
        leads_here || others().map(|path| door.path = path).is_some()
    }

    /// A file that reads as a snapshot of each selected connection.
    pub(super) fn sockets(&self, programs: &mut Programs) -> Result<File> {
        inside(self.door.as_ref(), || programs.iterate(EACH_SOCKET))
    }
}

/// Does `work` on a thread of its own, so that no other thread ever changes namespace.
fn inside<T: Send>(door: Option<&Door>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let Some(door) = door else { return work() };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, || {
            setns(&door.file, CloneFlags::CLONE_NEWNET).map_err(|error| {
                anyhow!("cannot enter another network namespace ({error}), which takes CAP_SYS_ADMIN; run it with sudo")
            })?;
            work()
        })?;
        thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Opens `path` if it still leads to the namespace `wanted`.
pub(super) fn door(path: &std::path::Path, wanted: u32) -> Option<Door> {
    let file = File::open(path)
        .ok()
        .filter(|file| inode(file).is_ok_and(|found| found == wanted))?;
    Some(Door {
        file,
        path: path.into(),
    })
}

pub(super) fn of_thread(tid: u32) -> PathBuf {
    format!("/proc/{tid}/ns/net").into()
}

/// The namespaces that `ip netns` and container runtimes keep mounted.
pub(super) fn mounted() -> FxHashMap<u32, PathBuf> {
    let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let parse = |line: &str| {
        let mut fields = line.split(' ').skip(3);
        let inode = fields
            .next()?
            .strip_prefix("net:[")?
            .strip_suffix(']')?
            .parse()
            .ok()?;
        Some((inode, fields.next()?.replace("\\040", " ").into()))
    };
    String::from_utf8_lossy(&mounts)
        .lines()
        .filter_map(parse)
        .collect()
}

/// Every namespace that is mounted or has a process.
pub(super) fn all() -> FxHashMap<u32, PathBuf> {
    let of_process = |entry: fs::DirEntry| {
        let path = of_thread(entry.file_name().to_str()?.parse().ok()?);
        Some((path.metadata().ok()?.ino() as u32, path))
    };
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    processes.filter_map(of_process).chain(mounted()).collect()
}
