//! The VM's only file system: busybox, the tools, the modules and the tests.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::BUSYBOX;
use super::kernel::{self, Kernel};
use crate::lab::{self, Executables};
use crate::packages::Need;
use crate::process::Run;
use crate::{arm64, dirs, live};

/// The modules to carry, by how their path under `kernel/` begins. Their dependencies come along.
/// The kernel loads each when it is first used, so a spare one costs next to nothing.
const MODULES: &[&str] = &[
    "crypto/",
    "drivers/net/bonding/",
    "drivers/net/dummy.",
    "drivers/net/ipvlan/",
    "drivers/net/macvlan.",
    "drivers/net/tun.",
    "drivers/net/veth.",
    "drivers/net/vrf.",
    "drivers/net/vxlan/",
    "drivers/net/wireguard/",
    "net/8021q/",
    "net/bridge/bridge.",
    "net/ipv4/esp4.",
    "net/ipv4/inet_diag.",
    "net/ipv4/ipip.",
    "net/ipv4/netfilter/nft_",
    "net/ipv4/tcp_",
    "net/ipv6/esp6.",
    "net/ipv6/ipv6.",
    "net/ipv6/netfilter/nft_",
    "net/mpls/",
    "net/mptcp/",
    "net/netfilter/nf_tables.",
    "net/netfilter/nft_",
    "net/sched/",
    "net/xfrm/",
];

const FILES: &[(&str, &str)] = &[
    ("init", include_str!("init.sh")),
    (
        "etc/passwd",
        "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n",
    ),
    ("etc/group", "root:x:0:\nnogroup:x:65534:\n"),
    ("etc/hosts", "127.0.0.1 localhost\n::1 localhost\n"),
    (
        "etc/protocols",
        "icmp 1\ntcp 6\nudp 17\nesp 50\nipv6-icmp 58\n",
    ),
];

/// Writes an archive in `scratch` that runs the live tests with `args`, and returns its path.
pub(super) fn build(
    scratch: &Path,
    kernel: &Kernel,
    executables: &Executables,
    is_arm64: bool,
    args: &[String],
) -> Result<PathBuf> {
    let root = scratch.join("root");
    for dir in [
        "dev", "etc", "mnt", "proc", "root", "run", "sys", "tmp", "usr/bin", "var",
    ] {
        fs::create_dir_all(root.join(dir))?;
    }
    let links = [
        ("bin", "usr/bin"),
        ("sbin", "usr/bin"),
        ("usr/sbin", "bin"),
        ("var/run", "/run"),
    ];
    for (link, target) in links {
        symlink(target, root.join(link))?;
    }
    for (name, content) in FILES {
        fs::write(root.join(name), content)?;
    }
    fs::set_permissions(root.join("init"), Permissions::from_mode(0o755))?;
    fs::write(root.join("etc/live-tests"), test_script(args))?;

    let tools: Vec<_> = lab::TOOLS
        .iter()
        .chain(live::TOOLS)
        .chain([&BUSYBOX])
        .collect();
    let ours = lab::PROGRAMS
        .map(|(name, _)| name)
        .into_iter()
        .chain([live::TARGET]);
    if is_arm64 {
        add_arm64_tools(&root, &tools)?;
        // The lab's experiments are not built for it.
        for name in ours.filter(|&name| name != "least-lab") {
            copy(executables.path(name)?, &root.join("usr/bin").join(name))?;
        }
    } else {
        for name in tools.iter().map(|tool| tool.file) {
            let program = dirs::which(name).with_context(|| format!("{name} is not installed"))?;
            add_program(&root, name, &program)?;
        }
        for name in ours {
            add_program(&root, name, executables.path(name)?)?;
        }
    }
    // tmux starts only in a UTF-8 locale.
    let locale = "usr/lib/locale/C.utf8/LC_CTYPE";
    copy(&Path::new("/").join(locale), &root.join(locale))?;
    if let Some(modules) = &kernel.modules {
        add_modules(&root, modules)?;
    }

    pack(&root, scratch)
}

/// Writes an archive of `root` in `scratch`, and returns its path.
pub(super) fn pack(root: &Path, scratch: &Path) -> Result<PathBuf> {
    // Tests that drop privileges must find the files readable, whatever the caller's umask.
    Command::new("chmod").args(["-R", "a+rX"]).arg(root).run()?;
    let archive = scratch.join("initramfs.cpio");
    Command::new("sh")
        .args([
            "-c",
            "find . | cpio --create --format=newc --owner=0:0 --quiet",
        ])
        .current_dir(root)
        .stdout(File::create(&archive)?)
        .run()?;
    Ok(archive)
}

fn test_script(args: &[String]) -> String {
    let mut words = vec!["exec env".to_owned()];
    words.extend(lab::PROGRAMS.map(|(name, variable)| format!("{variable}=/usr/bin/{name}")));
    words.push(live::TARGET.into());
    // The harness refuses these two together.
    if !args
        .iter()
        .any(|arg| arg == "--ignored" || arg == "--include-ignored")
    {
        words.push("--include-ignored".into());
    }
    words.extend(
        args.iter()
            .map(|arg| format!("'{}'", arg.replace('\'', r"'\''"))),
    );
    words.join(" ")
}

fn add_program(root: &Path, name: &str, program: &Path) -> Result<()> {
    copy(program, &root.join("usr/bin").join(name))?;
    // ldd fails on a static program, which needs no more.
    let ldd = Command::new("ldd")
        .arg(program)
        .env_remove("LD_LIBRARY_PATH")
        .output();
    let listing = String::from_utf8(ldd.context("cannot start `ldd`")?.stdout)?;
    for library in listing
        .split_whitespace()
        .filter_map(|word| word.strip_prefix('/'))
    {
        if !root.join(library).exists() {
            copy(&Path::new("/").join(library), &root.join(library))?;
        }
    }
    Ok(())
}

/// Takes every shared library, since nothing here can ask an arm64 program for its own.
fn add_arm64_tools(root: &Path, tools: &[&Need]) -> Result<()> {
    let packages = BTreeSet::from_iter(tools.iter().map(|tool| tool.package));
    let userland = arm64::userland(&Vec::from_iter(packages))?;
    for tool in tools {
        let places =
            ["bin", "sbin", "usr/bin", "usr/sbin"].map(|dir| userland.join(dir).join(tool.file));
        let program = places.iter().find(|place| place.is_file());
        copy(
            program.with_context(|| format!("no {} for arm64", tool.file))?,
            &root.join("usr/bin").join(tool.file),
        )?;
    }
    for dir in ["lib/aarch64-linux-gnu", "usr/lib/aarch64-linux-gnu"] {
        for entry in fs::read_dir(userland.join(dir))? {
            let (path, name) = entry.map(|entry| (entry.path(), entry.file_name()))?;
            if path.is_file() && name.to_string_lossy().matches('.').count() <= 2 {
                copy(&path, &root.join("lib").join(name))?;
            }
        }
    }
    Ok(())
}

fn add_modules(root: &Path, modules: &Path) -> Result<()> {
    let release = modules
        .file_name()
        .context("the modules' directory has no name")?;
    let index = fs::read_to_string(modules.join("modules.dep")).with_context(|| {
        format!(
            "{} has no modules.dep; make it with `depmod --basedir`",
            modules.display()
        )
    })?;
    let destination = root.join("lib/modules").join(release);
    let lists = [
        "modules.builtin",
        "modules.builtin.modinfo",
        "modules.order",
    ];
    let lists = lists.into_iter().filter(|list| modules.join(list).exists());
    for file in wanted(&index).into_iter().chain(lists) {
        let path = destination.join(file);
        copy(&modules.join(file), &path)?;
        // The host unpacks far faster than an emulated CPU, and busybox reads no zstd.
        let unpack = match file.rsplit('.').next() {
            Some("gz") => ["gzip", "-dq"].as_slice(),
            Some("xz") => &["xz", "-dq"],
            Some("zst") => &["zstd", "-dq", "--rm"],
            _ => continue,
        };
        Command::new(unpack[0]).args(&unpack[1..]).arg(path).run()?;
    }
    kernel::depmod(root, release)
}

/// Picks [`MODULES`] from `modules.dep`, where each line is a module and all that it depends on.
fn wanted(index: &str) -> BTreeSet<&str> {
    let is_wanted = |line: &&str| {
        let path = line.trim_start_matches("kernel/");
        MODULES.iter().any(|prefix| path.starts_with(prefix))
    };
    let files = index
        .lines()
        .filter(is_wanted)
        .flat_map(str::split_whitespace);
    files.map(|file| file.trim_end_matches(':')).collect()
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to.with_file_name(""))?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_module_brings_its_dependencies_and_not_its_users() {
        let index = "kernel/net/8021q/8021q.ko.xz: kernel/net/llc/llc.ko.xz\n\
                     kernel/drivers/vhost/vhost_net.ko.xz: kernel/drivers/net/tun.ko.xz\n";
        assert_eq!(
            Vec::from_iter(wanted(index)),
            ["kernel/net/8021q/8021q.ko.xz", "kernel/net/llc/llc.ko.xz"]
        );
    }

    #[test]
    fn arguments_reach_the_tests_as_typed() -> Result<()> {
        let script = test_script(&["it's $HOME; *".into(), "--ignored".into()]);
        let echo = script.replace(" live ", r" printf '%s\n' ");
        assert_eq!(
            Command::new("sh").args(["-c", &echo]).read()?,
            "it's $HOME; *\n--ignored\n"
        );
        Ok(())
    }
}
