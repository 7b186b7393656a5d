//! Finds, opens and enters namespaces through their files in `/proc` and their bind mounts.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, setns};
use rustc_hash::FxHashMap;

/// An open network namespace, which `setns` can enter.
pub(super) struct NetnsFile {
    pub(super) file: File,
    /// The path that was opened. While it leads to the namespace, someone else keeps that alive.
    pub(super) path: PathBuf,
}

/// Does `work` in a namespace, on a thread of its own so that no other thread changes namespace.
pub(super) fn inside<T: Send>(
    netns: Option<&NetnsFile>,
    work: impl FnOnce() -> Result<T> + Send,
) -> Result<T> {
    let Some(netns) = netns else { return work() };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, || {
            setns(&netns.file, CloneFlags::CLONE_NEWNET).map_err(|error| {
                anyhow!("cannot enter another network namespace ({error}), which takes CAP_SYS_ADMIN; run it with sudo")
            })?;
            work()
        })?;
        thread.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// Opens `path` if it still leads to the namespace `wanted`.
pub(super) fn open(path: &Path, wanted: u32) -> Option<NetnsFile> {
    let file = File::open(path).ok()?;
    let path = path.into();
    (inode(&file).ok()? == wanted).then_some(NetnsFile { file, path })
}

pub(super) fn of_thread(tid: u32) -> PathBuf {
    format!("/proc/{tid}/ns/net").into()
}

/// The namespaces that `ip netns` and container runtimes keep mounted.
pub(super) fn mounted() -> FxHashMap<u32, PathBuf> {
    let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let mounts = String::from_utf8_lossy(&mounts);
    let parse = |line: &str| {
        let mut fields = line.split(' ').skip(3);
        let inode = fields.next()?.strip_prefix("net:[")?.strip_suffix(']')?;
        let path = fields.next()?.replace("\\040", " ");
        Some((inode.parse().ok()?, path.into()))
    };
    mounts.lines().filter_map(parse).collect()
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

/// The number by which the kernel knows a namespace.
pub(super) fn inode(namespace: &File) -> Result<u32> {
    Ok(namespace.metadata()?.ino() as u32)
}

pub(super) fn own_namespace(kind: &str) -> Result<u32> {
    let path = format!("/proc/self/ns/{kind}");
    let metadata = fs::metadata(&path)
        .with_context(|| format!("cannot read {path}; mount /proc for this pid namespace"))?;
    Ok(metadata.ino() as u32)
}

/// Opens the namespace that `--netns` names.
pub(super) fn open_named(name: &Path) -> Result<NetnsFile> {
    // `NS_GET_NSTYPE`.
    nix::ioctl_none!(namespace_type, 0xb7, 0x3);
    let is_name = name.parent() == Some(Path::new(""));
    let path = if is_name {
        Path::new("/run/netns").join(name)
    } else {
        name.into()
    };
    let remedy = "give a name from `ip netns list`, or a path such as /proc/PID/ns/net";
    let no_namespace = format!("{path:?} is no network namespace; {remedy}");
    // A FIFO or a device might block or act when opened.
    ensure!(path.is_file() || !path.exists(), no_namespace);
    let file = File::open(&path).map_err(|error| {
        anyhow!("cannot open the network namespace {path:?} ({error}); {remedy}")
    })?;
    // SAFETY: the request takes no argument, and the descriptor is open.
    let kind = unsafe { namespace_type(file.as_raw_fd()) };
    ensure!(kind == Ok(libc::CLONE_NEWNET), no_namespace);
    Ok(NetnsFile { file, path })
}
