//! A VM with Debian's systemd, podman and containerd, for names, restarts, our own unit and our image.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use super::kernel::Kernel;
use super::qemu::Qemu;
use super::{TOOLS, initramfs, verdict};
use crate::archive::Archive;
use crate::process::Run;
use crate::{dirs, dist, packages};

const PACKAGES: &[&str] = &[
    "systemd",
    "dbus-daemon",
    "dbus-system-bus-common",
    "podman",
    "crun",
    "containerd",
    "curl",
    "busybox-static",
];

const FILES: &[(&str, &str)] = &[
    (
        "init",
        "#!/bin/sh\n/bin/busybox mount -o bind / /mnt\ncd /mnt\n/bin/busybox mount -o move . /\nexec /bin/busybox chroot . /lib/systemd/systemd --unit=tests.service\n",
    ),
    ("usr/local/bin/tests", include_str!("services.sh")),
    (
        "etc/systemd/system/tests.service",
        "[Unit]\nRequires=dbus.socket\n[Service]\nExecStart=/usr/local/bin/tests\nStandardOutput=tty\nStandardError=tty\n",
    ),
    (
        "etc/systemd/system/dbus.socket",
        "[Socket]\nListenStream=/run/dbus/system_bus_socket\n",
    ),
    (
        "etc/systemd/system/dbus.service",
        "[Service]\nExecStart=/usr/bin/dbus-daemon --system --address=systemd: --nofork --nopidfile\n",
    ),
    (
        "etc/passwd",
        "root:x:0:0::/root:/bin/sh\nmessagebus:x:100:100::/:/bin/false\n",
    ),
    ("etc/group", "root:x:0:\nmessagebus:x:100:\n"),
    ("etc/hosts", "127.0.0.1 localhost\n"),
    ("etc/resolv.conf", ""),
    ("etc/machine-id", "0123456789abcdef0123456789abcdef\n"),
    ("etc/os-release", "ID=debian\n"),
    (
        "etc/containers/storage.conf",
        "[storage]\ndriver = \"vfs\"\nrunroot = \"/run/containers/storage\"\ngraphroot = \"/var/lib/containers/storage\"\n",
    ),
    // The VM has no modules, and so no overlayfs.
    (
        "etc/containerd/config.toml",
        "version = 2\n[plugins.\"io.containerd.grpc.v1.cri\".containerd]\nsnapshotter = \"native\"\n",
    ),
];

pub(crate) fn run() -> Result<()> {
    packages::install("the VM", TOOLS)?;
    let (kernel, binary, scratch) = (
        Kernel::get("6.1")?,
        dist::binary(false)?,
        tempfile::tempdir()?,
    );
    let root = scratch.path().join("root");
    Command::new("cp")
        .arg("-a")
        .args([&debian()?, &root])
        .run()?;
    for (name, content) in FILES {
        let path = root.join(name);
        fs::create_dir_all(path.with_file_name(""))?;
        fs::write(&path, content)?;
        fs::set_permissions(
            path,
            Permissions::from_mode(if content.starts_with("#!") {
                0o755
            } else {
                0o644
            }),
        )?;
    }
    fs::copy(&binary, root.join("usr/local/bin/least-bpf"))?;
    dist::image(&binary, "x86_64", &root.join("root/image.tar"))?;
    let packaging = dirs::workspace().join("packaging");
    for (name, directory) in [
        ("least-bpf.service", "etc/systemd/system"),
        ("rootless.conf", "root"),
        ("daemonset.yml", "root"),
    ] {
        fs::copy(packaging.join(name), root.join(directory).join(name))?;
    }
    let archive = initramfs::pack(&root, scratch.path())?;
    let console = Qemu::get(false)?
        .boot(&kernel.image)
        .arg("-initrd")
        .arg(archive)
        .within(Duration::from_mins(10))
        .stream()?;
    eprintln!(
        "xtask: tests under systemd, podman and containerd: {} passed",
        verdict(&console)?
    );
    Ok(())
}

/// The packages' files. No script of theirs runs, so `FILES` stands in for those.
fn debian() -> Result<PathBuf> {
    // The name changes with the list, so that an older cache is not taken for this one.
    dirs::cached("vm", &PACKAGES.join("+"), |root: &Path| {
        let archive = Archive::open("bookworm", "amd64")?;
        let packages = archive.needed_for(PACKAGES)?;
        fs::create_dir_all(root)?;
        archive.unpack(&packages, root)?;
        for dir in ["dev", "mnt", "proc", "root", "run", "sys", "tmp", "var/tmp"] {
            fs::create_dir_all(root.join(dir))?;
        }
        for unused in ["usr/share/doc", "usr/share/locale", "usr/share/man"] {
            fs::remove_dir_all(root.join(unused))?;
        }
        if fs::symlink_metadata(root.join("bin/sh")).is_err() {
            symlink("busybox", root.join("bin/sh"))?;
        }
        Ok(())
    })
}
