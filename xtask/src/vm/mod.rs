//! Running the live tests on another kernel, under QEMU.

mod initramfs;
mod kernel;
mod qemu;
pub(crate) mod services;

use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use self::kernel::Kernel;
pub(crate) use self::kernel::{ARM64, debian_versions};
use self::qemu::Qemu;
use crate::lab::Executables;
use crate::live;
use crate::packages::{self, Need, need};
use crate::process::Run;

const BUSYBOX: Need = need("busybox", "busybox-static");
const TOOLS: &[Need] = &[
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
        let qemu = Qemu::get(is_arm64)?;
        let kernel = Kernel::get(name)?;
        let executables = executables()?;
        let scratch = tempfile::tempdir()?;
        let mut args = options.args.clone();
        if name == "5.10" {
            eprintln!("xtask: not run on 5.10, which Debian builds without MPTCP: {MPTCP_TEST}");
            args.extend(["--skip".into(), MPTCP_TEST.into()]);
        }
        let initramfs = initramfs::build(scratch.path(), &kernel, &executables, is_arm64, &args)?;

        let mut qemu = qemu.boot(&kernel.image);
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
