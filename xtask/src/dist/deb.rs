//! The Debian package. It has no maintainer scripts, so installing it starts and enables nothing.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::{DOCUMENTS, NAME, VERSION, checksums, copy, notices, open_to_all};
use crate::dirs;
use crate::process::Run;

const DOC_DIR: &str = "usr/share/doc/least-bpf";
const MAN_DIR: &str = "usr/share/man/man1";
const UNIT: &str = "usr/lib/systemd/system/least-bpf.service";

/// Where the tarball's files go, besides the documents.
const PLACES: [(&str, &str); 6] = [
    (NAME, "usr/bin/least-bpf"),
    ("man", MAN_DIR),
    (
        "completions/least-bpf.bash",
        "usr/share/bash-completion/completions/least-bpf",
    ),
    (
        "completions/least-bpf.fish",
        "usr/share/fish/vendor_completions.d/least-bpf.fish",
    ),
    (
        "completions/_least-bpf",
        "usr/share/zsh/vendor-completions/_least-bpf",
    ),
    ("packaging/least-bpf.service", UNIT),
];

/// Lays the tarball's `tree` out in the new directory `root`, and packs that into `out`.
pub(super) fn build(tree: &Path, root: &Path, architecture: &str, out: &Path) -> Result<PathBuf> {
    for (from, to) in PLACES {
        copy(&tree.join(from), &root.join(to))?;
    }
    let docs = root.join(DOC_DIR);
    for name in DOCUMENTS.into_iter().chain(["LICENSE-GPL", notices::FILE]) {
        copy(&tree.join(name), &docs.join(name))?;
    }
    fs::write(docs.join("copyright"), include_str!("copyright"))?;
    Command::new("gzip")
        .args(["-9", "--no-name", "--recursive"])
        .arg(root.join(MAN_DIR))
        .run()?;

    let unit = fs::read_to_string(root.join(UNIT))?;
    let (by_hand, packaged) = ("ExecStart=/usr/local/bin/", "ExecStart=/usr/bin/");
    ensure!(unit.contains(by_hand), "the unit has no {by_hand}");
    fs::write(root.join(UNIT), unit.replace(by_hand, packaged))?;

    let mut kibibytes = 0;
    for file in dirs::files_below(root)? {
        kibibytes += file.metadata()?.len().div_ceil(1024);
    }
    let architecture = match architecture {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    let control = format!(
        include_str!("control"),
        version = VERSION,
        architecture = architecture,
        kibibytes = kibibytes
    );
    let sums = checksums("md5sum", root)?;
    fs::create_dir(root.join("DEBIAN"))?;
    fs::write(root.join("DEBIAN/control"), control)?;
    fs::write(root.join("DEBIAN/md5sums"), sums)?;
    open_to_all(root)?;

    let deb = out.join(format!("{NAME}_{VERSION}_{architecture}.deb"));
    Command::new("dpkg-deb")
        // Ubuntu's default, zstd, is unknown to older releases of Debian's dpkg.
        .args(["--root-owner-group", "-Zxz", "--build"])
        .args([root, &deb])
        .read()?;
    Ok(deb)
}
