//! Running the live tests on another kernel, under QEMU.

mod initramfs;
mod kernel;
pub(crate) mod services;

use std::fs::File;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use self::kernel::Kernel;
pub(crate) use self::kernel::{ARM64, debian_versions};
use crate::lab::Executables;
use crate::live;
use crate::packages::{self, Need, need};
use crate::process::Run;

const QEMU: &str = "qemu-system-x86_64";
const QEMU_ARM64: &str = "qemu-system-aarch64";
const BUSYBOX: Need = need("busybox", "busybox-static");
const TOOLS: &[Need] = &[
    need(QEMU, "qemu-system-x86"),
    BUSYBOX,
    need("cpio", "cpio"),
    need("depmod", "kmod"),
    need("xz", "xz-utils"),
    need("zstd", "zstd"),
];

const MPTCP_TEST: &str = "each_multipath_subflow_has_a_row";

/// What `init.sh` prints before the tests' exit status.
const EXIT_MARK: &str = "vm: the tests exited with status ";

/// Boots the kernel `name`, a Debian version or the path of an image, and runs the live tests in it.
pub(crate) fn run(name: &str, options: &live::Options) -> Result<()> {
    Machine::prepare(name, options)?.run()
}

/// A VM that is ready to boot and run the live tests.
pub(crate) struct Machine {
    name: String,
    qemu: Command,
    /// Holds the initramfs.
    _scratch: TempDir,
}

impl Machine {
    pub(crate) fn prepare(name: &str, options: &live::Options) -> Result<Self> {
        Self::holding(
            name,
            options,
            if name == ARM64 {
                live::prepare_arm64
            } else {
                live::prepare
            },
        )
    }

    /// `executables` is called once the kernel is known to be there.
    pub(crate) fn holding(
        name: &str,
        options: &live::Options,
        executables: impl FnOnce() -> Result<Executables>,
    ) -> Result<Self> {
        ensure!(
            cfg!(target_arch = "x86_64"),
            "the VM runs this host's binaries, and needs x86-64"
        );
        kernel::validate(name)?;
        packages::install("the VM", TOOLS)?;
        let is_arm64 = name == ARM64;
        if is_arm64 {
            packages::install("the arm64 VM", &[need(QEMU_ARM64, "qemu-system-arm")])?;
        }
        let kernel = Kernel::get(name)?;
        let executables = executables()?;
        let scratch = tempfile::tempdir()?;
        let mut args = options.args.clone();
        if name == "5.10" {
            eprintln!("xtask: not run on 5.10, which Debian builds without MPTCP: {MPTCP_TEST}");
            args.extend(["--skip".into(), MPTCP_TEST.into()]);
        }
        let initramfs = initramfs::build(scratch.path(), &kernel, &executables, is_arm64, &args)?;

        let accelerator = if !is_arm64 && kvm_works(&kernel) {
            "kvm"
        } else {
            "tcg"
        };
        eprintln!(
            "xtask: booting {} with {accelerator}",
            kernel.image.display()
        );
        let mut qemu = qemu(&kernel, accelerator, is_arm64);
        Ok(Self {
            name: name.to_owned(),
            qemu: qemu
                .arg("-initrd")
                .arg(initramfs)
                .within(options.deadline()),
            _scratch: scratch,
        })
    }

    pub(crate) fn run(mut self) -> Result<()> {
        let console = self.qemu.stream()?;
        let passed = verdict(&console)?;
        eprintln!("xtask: live tests on {}: {passed} passed", self.name);
        Ok(())
    }
}

/// A machine with no network and no disk, which ends at the first oops.
fn qemu(kernel: &Kernel, accelerator: &str, is_arm64: bool) -> Command {
    let (program, machine, cpu, console) = match is_arm64 {
        // Pointer authentication, which `max` has, is very slow to emulate.
        true => (QEMU_ARM64, "virt", "neoverse-n1", "ttyAMA0"),
        false => (QEMU, "pc", "max", "ttyS0"),
    };
    let mut command = Command::new(program);
    command
        .args(["-machine", machine, "-accel", accelerator, "-cpu", cpu])
        .args("-smp 2 -m 2G -nodefaults -nic none -display none -serial stdio".split(' '))
        .args(["-no-reboot", "-kernel"])
        .arg(&kernel.image)
        .arg("-append")
        // Mitigations guard nothing here, and are slow to emulate.
        .arg(format!(
            "console={console} quiet oops=panic panic=-1 mitigations=off"
        ));
    command
}

/// Inside another VM, `/dev/kvm` can exist and yet hang its guests. A kernel that comes as far as
/// missing its root file system shows that it works.
fn kvm_works(kernel: &Kernel) -> bool {
    if File::options()
        .read(true)
        .write(true)
        .open("/dev/kvm")
        .is_err()
    {
        return false;
    }
    qemu(kernel, "kvm", false)
        .within(Duration::from_secs(3))
        .output()
        .is_ok_and(|output| {
            output.status.success()
                && String::from_utf8_lossy(&output.stdout).contains("Unable to mount root fs")
        })
}

/// How many tests passed. QEMU's own status says nothing: it is 0 after a kernel panic too.
fn verdict(console: &str) -> Result<u32> {
    let (tests, end) = console
        .rsplit_once(EXIT_MARK)
        .context("the VM stopped before the tests had ended")?;
    let status = end.lines().next().unwrap_or_default().trim();
    ensure!(status == "0", "the tests exited with status {status}");
    live::passed(tests)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_needs_both_a_result_and_a_clean_exit() {
        let result = "test result: ok. 7 passed; 0 failed\r\n";
        assert_eq!(
            verdict(&format!("{result}{EXIT_MARK}0\r\nPower down")).ok(),
            Some(7)
        );
        assert!(verdict(&format!("{result}{EXIT_MARK}139\r\n")).is_err());
        assert!(verdict(&format!("{result}Kernel panic")).is_err());
        assert!(verdict(&format!("{EXIT_MARK}0\r\n")).is_err());
    }
}
