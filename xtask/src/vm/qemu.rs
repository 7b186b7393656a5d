//! The emulator: which QEMU to run, and the machine that it is told to be.
//!
//! Debian 12's QEMU 7.2 will not do. With two CPUs it can go on running the old translation of code
//! that the guest has patched, and the guest then hangs without a word. A kernel patches itself
//! whenever a tracepoint is switched on or off.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::archive::Archive;
use crate::dirs;
use crate::process::Run;

/// The major version of Debian 13's QEMU, in which that hang does not occur.
const SOUND_VERSION: u32 = 10;

/// A guest ends at its first oops or lockup. Mitigations guard nothing here, and are slow to emulate.
const KERNEL_ARGUMENTS: &str =
    "quiet oops=panic softlockup_panic=1 watchdog_thresh=60 panic=-1 mitigations=off";

/// A QEMU for one architecture.
pub(super) struct Qemu {
    is_arm64: bool,
    /// Where Debian 13's is unpacked, unless this machine's own is new enough.
    root: Option<PathBuf>,
}

impl Qemu {
    pub(super) fn get(is_arm64: bool) -> Result<Self> {
        let mut qemu = Self {
            is_arm64,
            root: None,
        };
        let version = qemu.program().arg("--version").read().unwrap_or_default();
        if major_version(&version).is_none_or(|major| major < SOUND_VERSION) {
            let root = dirs::cached("qemu", "trixie", fetch).with_context(|| {
                format!("cannot fetch QEMU; off Debian 12, install QEMU {SOUND_VERSION} or later")
            })?;
            qemu.root = Some(root);
        }
        Ok(qemu)
    }

    /// The command that boots `image`, with KVM if that works.
    pub(super) fn boot(&self, image: &Path) -> Command {
        let has_kvm = !self.is_arm64 && self.kvm_works(image);
        let accelerator = if has_kvm { "kvm" } else { "tcg" };
        eprintln!("xtask: booting {} with {accelerator}", image.display());
        self.machine(image, accelerator)
    }

    fn program(&self) -> Command {
        let name = if self.is_arm64 {
            "qemu-system-aarch64"
        } else {
            "qemu-system-x86_64"
        };
        let Some(root) = &self.root else {
            return Command::new(name);
        };
        // It needs its own release's libraries, and their loader.
        let libraries = root.join("usr/lib/x86_64-linux-gnu");
        let mut command = Command::new(libraries.join("ld-linux-x86-64.so.2"));
        command.arg("--library-path").arg(&libraries);
        command.arg(root.join("usr/bin").join(name));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            command.arg("-L").arg(root.join(firmware));
        }
        command
    }

    /// A machine with no network and no disk.
    fn machine(&self, image: &Path, accelerator: &str) -> Command {
        let (machine, cpu, console) = if self.is_arm64 {
            // Pointer authentication, which `max` has, is very slow to emulate.
            ("virt", "neoverse-n1", "ttyAMA0")
        } else {
            ("pc", "max", "ttyS0")
        };
        let mut command = self.program();
        command
            .args(["-machine", machine, "-accel", accelerator, "-cpu", cpu])
            .args("-smp 2 -m 2G -nodefaults -nic none -display none -serial stdio".split(' '))
            .args(["-no-reboot", "-kernel"])
            .arg(image)
            .arg("-append")
            .arg(format!("console={console} {KERNEL_ARGUMENTS}"));
        command
    }

    /// Inside another VM, `/dev/kvm` can exist and yet hang its guests. A kernel that comes as far as
    /// missing its root file system shows that it works.
    fn kvm_works(&self, image: &Path) -> bool {
        let device = File::options().read(true).write(true).open("/dev/kvm");
        if device.is_err() {
            return false;
        }
        let mut trial = self.machine(image, "kvm").within(Duration::from_secs(3));
        trial.output().is_ok_and(|output| {
            output.status.success()
                && String::from_utf8_lossy(&output.stdout).contains("Unable to mount root fs")
        })
    }
}

fn fetch(root: &Path) -> Result<()> {
    let archive = Archive::open("trixie", "amd64")?;
    let packages = archive.needed_for(&["qemu-system-x86", "qemu-system-arm"])?;
    archive.unpack(&packages, root)
}

/// Reads what `--version` prints.
fn major_version(text: &str) -> Option<u32> {
    let version = text.strip_prefix("QEMU emulator version ")?;
    version.split('.').next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_is_read_from_the_banner() {
        let banner = "QEMU emulator version 7.2.22 (Debian 1:7.2+dfsg-7)\n";
        assert_eq!(major_version(banner), Some(7));
        assert_eq!(major_version("QEMU emulator version 10.0.2"), Some(10));
        assert_eq!(major_version(""), None);
    }
}
