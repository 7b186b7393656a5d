//! Private network namespaces.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{ffi::OsStr, thread};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};

use crate::process::Process;

const NAMES: &str = "/run/netns";
const NONE: Option<&str> = None;

/// A new network namespace. It has no name until asked for one, so that even a killed run
/// leaves nothing behind.
pub struct Netns {
    file: Arc<File>,
    mounted: Option<PathBuf>,
}

impl Netns {
    /// Makes one, with its loopback still down.
    pub fn new() -> Result<Self> {
        let file = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace; the lab needs root")?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        })?;
        Ok(Self {
            file: Arc::new(file),
            mounted: None,
        })
    }

    /// A name of the form `least-<pid>-<n>`, as `ip netns` knows them. It lasts until the drop.
    pub fn name(&mut self) -> Result<String> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        if self.mounted.is_none() {
            let number = NEXT.fetch_add(1, Ordering::Relaxed);
            let path = Path::new(NAMES).join(format!("least-{}-{number}", std::process::id()));
            fs::create_dir_all(NAMES)?;
            File::create_new(&path).with_context(|| format!("cannot make {}", path.display()))?;
            let source = self.path();
            let target = self.mounted.insert(path);
            mount(
                Some(&source),
                target.as_path(),
                NONE,
                MsFlags::MS_BIND,
                NONE,
            )?;
        }
        let name = self.mounted.as_deref().and_then(Path::file_name);
        Ok(name.unwrap_or_default().to_string_lossy().into_owned())
    }

    /// A path at which other processes can open it.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.file.as_raw_fd()).into()
    }

    /// The number by which the kernel and reports know it.
    pub fn inode(&self) -> Result<u64> {
        Ok(self.file.metadata()?.ino())
    }

    /// Runs `work` on a thread inside. Sockets and devices that it opens stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.file, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// A command that will run inside.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let file = Arc::clone(&self.file);
        let mut command = Command::new(program);
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(move || Ok(setns(&file, CloneFlags::CLONE_NEWNET)?)) };
        command
    }

    /// Runs a program inside with `input`, requires success, and returns its output.
    pub fn run(&self, program: &str, arguments: &[&str], input: &str) -> Result<String> {
        let mut process = Process::spawn(self.command(program).args(arguments))?;
        // A program that exits without reading explains itself below.
        let _ = process.say(input);
        ensure!(
            process.wait()?.success(),
            "`{program} {}` failed: {}\n{input}",
            arguments.join(" "),
            process.stderr.rest()?.join("\n")
        );
        Ok(process.stdout.rest()?.join("\n"))
    }

    /// Runs `ip` commands, one a line. One process for all matters under emulation.
    pub fn ip(&self, commands: &str) -> Result<()> {
        self.run("ip", &["-batch", "-"], commands).map(drop)
    }

    /// Sets sysctls, each named by its path below `/proc/sys/net`, such as `ipv4/tcp_sack`.
    pub fn sysctl(&self, settings: &[(&str, &str)]) -> Result<()> {
        self.enter(|| {
            settings.iter().try_for_each(|(name, value)| {
                fs::write(Path::new("/proc/sys/net").join(name), value)
                    .with_context(|| format!("cannot set {name} to {value}"))
            })
        })
    }

    /// Writes an attribute below `/sys/class/net`, such as `lab0/gro_flush_timeout`.
    pub fn sysfs(&self, attribute: &str, value: &str) -> Result<()> {
        self.enter(|| {
            // A sysfs shows the devices of the namespace that mounted it.
            unshare(CloneFlags::CLONE_NEWNS)?;
            mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
            mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)?;
            fs::write(Path::new("/sys/class/net").join(attribute), value)
                .with_context(|| format!("cannot set {attribute} to {value}"))
        })
    }

    /// One of the counters that `nstat` shows, such as `("TcpExt", "PAWSEstab")`.
    pub fn counter(&self, group: &str, name: &str) -> Result<u64> {
        let read = |file| fs::read_to_string(format!("/proc/thread-self/net/{file}"));
        let text = self.enter(|| Ok(read("snmp")? + &read("netstat")?))?;
        let mut rows = text.lines().filter_map(|line| {
            let fields = line.strip_prefix(group)?.strip_prefix(':')?;
            Some(fields.split_whitespace())
        });
        let found = (rows.next().zip(rows.next()))
            .and_then(|(names, values)| names.zip(values).find(|&(n, _)| n == name));
        let (_, value) = found.with_context(|| format!("no counter {group}{name}"))?;
        Ok(value.parse()?)
    }
}

impl Drop for Netns {
    fn drop(&mut self) {
        if let Some(path) = &self.mounted {
            let _ = umount2(path, MntFlags::MNT_DETACH);
            let _ = fs::remove_file(path);
        }
    }
}

/// Namespaces belong to a thread, so a short-lived one keeps the caller's own untouched.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
