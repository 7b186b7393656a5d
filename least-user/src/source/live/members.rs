//! Finds the cgroups that are selected by name, and those that take their place after a restart.

use std::collections::HashMap;
use std::fs;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};

use super::cgroups::{self, is_cgroup};
use super::names::{self, Name};
use super::selection::Selection;
use crate::event::Workload;

/// How long to keep looking up a new container's name, which its runtime may write down late.
const NAME_WAIT: Duration = Duration::from_secs(10);
/// How often the whole tree is walked if the kernel will not tell of new cgroups.
const WALK_INTERVAL: Duration = Duration::from_secs(2);

/// Paths are as `/proc/PID/cgroup` gives them, with the root's empty.
pub(super) struct Members {
    mount: PathBuf,
    /// What `--cgroup` gave.
    within: Option<String>,
    names: Vec<Name>,
    /// The outermost cgroups that match, by id.
    selected: HashMap<u64, String>,
    /// Absent if the host has run out of inotify instances.
    inotify: Option<Inotify>,
    watched: HashMap<WatchDescriptor, String>,
    /// Cgroups that lack a name, and since when.
    unnamed: Vec<(String, Instant)>,
    /// When to walk the tree again, if an inotify event may have been missed.
    next_walk: Option<Instant>,
}

impl Members {
    /// Gives nothing if the selection names no cgroup, and fails if none has that name.
    pub(super) fn find(selection: &Selection) -> Result<Option<Self>> {
        let (mount, within) = match (&selection.cgroup, selection.names.is_empty()) {
            (None, true) => return Ok(None),
            (Some(path), _) => split(path).map(|(mount, path)| (mount, Some(path)))?,
            (None, false) => {
                let mount = cgroups::root()
                    .context("names need cgroup v2, which is not mounted; use --pid or --netns")?;
                (mount.into(), None)
            }
        };
        let mut members = Self {
            mount,
            within,
            names: selection.names.clone(),
            selected: HashMap::new(),
            inotify: Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok(),
            watched: HashMap::new(),
            unnamed: Vec::new(),
            next_walk: None,
        };
        let mut passed_over = Vec::new();
        members.walk(String::new(), Instant::now(), &mut passed_over);
        if members.selected.is_empty() {
            let is_unknown =
                |name: &&Name| !passed_over.iter().any(|it| name.matches(&it.0, &it.1));
            let unknown = members.names.iter().find(is_unknown);
            let name = unknown.context("nothing that runs has all those names; give fewer")?;
            bail!(name.unknown(passed_over.iter().filter_map(|it| name.of(&it.1))));
        }
        members.unnamed.clear();
        Ok(Some(members))
    }

    /// Readable when a cgroup has been made.
    pub(super) fn notifications(&self) -> Option<BorrowedFd<'_>> {
        self.inotify.as_ref().map(AsFd::as_fd)
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = u64> {
        self.selected.keys().copied()
    }

    /// Examines the cgroups that are new, and tells whether any is selected.
    pub(super) fn refresh(&mut self) -> bool {
        let now = Instant::now();
        let mut new = std::mem::take(&mut self.unnamed);
        let inotify = self.inotify.as_ref();
        let events = inotify.and_then(|inotify| inotify.read_events().ok());
        for event in events.unwrap_or_default() {
            if let Some((parent, name)) = self.watched.get(&event.wd).zip(event.name) {
                let child = format!("{parent}/{}", name.display());
                if event.mask.contains(AddWatchFlags::IN_CREATE) {
                    new.push((child, now));
                } else {
                    self.unwatch(&child);
                }
            } else if event.mask.contains(AddWatchFlags::IN_Q_OVERFLOW) {
                self.next_walk = Some(now);
            }
        }
        if self.next_walk.take_if(|due| *due <= now).is_some() {
            new = vec![(String::new(), now)];
        }
        let mut has_grown = false;
        for (path, since) in new {
            has_grown |= self.walk(path, since, &mut Vec::new());
        }
        if has_grown {
            let mount = &self.mount;
            self.selected
                .retain(|&id, path| id_of(mount, path) == Some(id));
        }
        has_grown
    }

    /// Ends the inotify watch on a removed cgroup, which the kernel would keep.
    fn unwatch(&mut self, gone: &str) {
        for (watch, _) in self.watched.extract_if(|_, path| path == gone) {
            let _ = self.inotify.as_ref().map(|inotify| inotify.rm_watch(watch));
        }
    }

    /// Selects what matches from `top` down, and watches the rest for new cgroups.
    fn walk(
        &mut self,
        top: String,
        since: Instant,
        passed_over: &mut Vec<(String, Workload)>,
    ) -> bool {
        let mut pending = vec![top];
        let mut has_grown = false;
        while let Some(path) = pending.pop() {
            let within = self.within.as_deref().unwrap_or("");
            let is_inside = Path::new(&path).starts_with(within);
            let is_above = Path::new(within).starts_with(&path);
            let Some(id) = id_of(&self.mount, &path).filter(|_| is_inside || is_above) else {
                continue;
            };
            let named = (!self.names.is_empty()).then(|| names::name(&path, Path::new("/")));
            let workload = named.as_ref().map(|named| &named.workload);
            let matches = |name: &Name| workload.is_some_and(|it| name.matches(&path, it));
            if is_inside && self.names.iter().all(matches) {
                has_grown |= self.selected.insert(id, path).is_none();
                continue;
            }
            if let Some(named) = named {
                if named.lacks_name
                    && since.elapsed() < NAME_WAIT
                    && self.unnamed.iter().all(|it| it.0 != path)
                {
                    self.unnamed.push((path.clone(), since));
                }
                passed_over.push((path.clone(), named.workload));
            }
            let directory = directory(&self.mount, &path);
            let changes = AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE;
            let inotify = self.inotify.as_ref();
            match inotify.and_then(|inotify| inotify.add_watch(&directory, changes).ok()) {
                Some(watch) => drop(self.watched.insert(watch, path.clone())),
                None => self.next_walk = Some(Instant::now() + WALK_INTERVAL),
            }
            let entries = fs::read_dir(directory).into_iter().flatten().flatten();
            let children =
                entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            pending.extend(children.map(|entry| format!("{path}/{}", entry.file_name().display())));
        }
        has_grown
    }
}

fn directory(mount: &Path, path: &str) -> PathBuf {
    mount.join(path.trim_start_matches('/'))
}

/// A cgroup's id is its directory's inode.
fn id_of(mount: &Path, path: &str) -> Option<u64> {
    Some(directory(mount, path).metadata().ok()?.ino())
}

/// Takes a directory, or a path as `/proc/PID/cgroup` gives it. Gives the mount, and the path in it.
fn split(given: &Path) -> Result<(PathBuf, String)> {
    let mounted = cgroups::root().map(|root| root.join(given.strip_prefix("/").unwrap_or(given)));
    let mut candidates = [Some(given.to_owned()), mounted].into_iter().flatten();
    let Some(directory) = candidates.find(|path| is_cgroup(path)) else {
        bail!(
            "{given:?} is no cgroup v2 directory; give one such as /sys/fs/cgroup/system.slice/nginx.service"
        );
    };
    let directory = directory.canonicalize()?;
    let cgroups = directory.ancestors().take_while(|path| is_cgroup(path));
    let mount = cgroups.last().unwrap_or(&directory);
    let names = directory.strip_prefix(mount)?.iter();
    let path = names.map(|name| format!("/{}", name.display())).collect();
    Ok((mount.into(), path))
}
