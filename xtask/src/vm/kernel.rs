//! Kernels to boot: Debian's, fetched once, or the caller's own.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::archive::Archive;
use crate::dirs;
use crate::process::Run;

/// Each kernel's name, its Debian release and architecture, and the meta package that leads to its
/// current build.
const DEBIAN: [(&str, &str, &str, &str); 5] = [
    ("5.10", "bullseye", "amd64", "linux-image-cloud-amd64"),
    ("6.1", "bookworm", "amd64", "linux-image-cloud-amd64"),
    ("6.12", "bookworm", "amd64", "linux-image-6.12-cloud-amd64"),
    (
        "newest",
        "trixie-backports",
        "amd64",
        "linux-image-cloud-amd64",
    ),
    (ARM64, "bookworm", "arm64", "linux-image-cloud-arm64"),
];

/// The one for another architecture.
pub(crate) const ARM64: &str = "arm64-6.1";

/// The versions that `--kernel` knows by name.
pub(crate) fn debian_versions() -> [&'static str; DEBIAN.len()] {
    DEBIAN.map(|(version, ..)| version)
}

/// Refuses a mistyped `--kernel` before anything is installed or built for it.
pub(super) fn validate(name: &str) -> Result<()> {
    ensure!(
        debian_versions().contains(&name) || Path::new(name).is_file(),
        "no kernel {name:?}; give {}, or the path of an image",
        debian_versions().join(", ")
    );
    Ok(())
}

/// A kernel image and its modules.
pub(super) struct Kernel {
    pub(super) image: PathBuf,
    /// `lib/modules/RELEASE`, unless everything is built in.
    pub(super) modules: Option<PathBuf>,
}

impl Kernel {
    /// The kernel of a Debian version, or at a path.
    pub(super) fn get(name: &str) -> Result<Self> {
        let image = match DEBIAN.iter().find(|(version, ..)| *version == name) {
            Some(&(_, suite, architecture, meta)) => {
                let root = dirs::cached("kernels", name, |root| {
                    fetch(suite, architecture, meta, root)
                });
                image_in(&root.with_context(|| {
                    format!(
                        "cannot fetch Linux {name}; off Debian 12, give `--kernel` an image's path"
                    )
                })?)?
            }
            None => fs::canonicalize(name).with_context(|| format!("cannot find {name}"))?,
        };
        let modules = modules_beside(&image);
        if modules.is_none() {
            eprintln!("xtask: no modules beside {name}; what the tests use must be built in");
        }
        Ok(Self { image, modules })
    }
}

fn release(image: &Path) -> Option<&str> {
    image.file_name()?.to_str()?.strip_prefix("vmlinuz-")
}

fn modules_beside(image: &Path) -> Option<PathBuf> {
    let (root, release) = (image.parent()?.parent()?, release(image)?);
    let places = ["lib/modules", "usr/lib/modules"].map(|dir| root.join(dir).join(release));
    places.into_iter().find(|dir| dir.is_dir())
}

fn image_in(root: &Path) -> Result<PathBuf> {
    let image = dirs::files_below(&root.join("boot"))?
        .into_iter()
        .find(|f| release(f).is_some());
    image.with_context(|| {
        format!(
            "no kernel in {}; delete it to fetch it anew",
            root.display()
        )
    })
}

/// Unpacks a Debian kernel. It is never installed, so the host's boot is safe.
fn fetch(suite: &str, architecture: &'static str, meta: &str, root: &Path) -> Result<()> {
    let archive = Archive::open(suite, architecture)?;
    let mut packages = archive.closure(&[meta])?;
    // The newest come in parts, and keep the image among the modules.
    packages.retain(|package| {
        ["linux-image-", "linux-binary-", "linux-modules-"]
            .iter()
            .any(|it| package.starts_with(it))
    });
    archive.unpack(&packages, root)?;
    if !root.join("lib").exists() {
        symlink("usr/lib", root.join("lib"))?;
    }
    let modules = fs::read_dir(root.join("lib/modules"))?
        .next()
        .context("the packages hold no modules")??;
    let image = root
        .join("boot")
        .join(format!("vmlinuz-{}", modules.file_name().display()));
    if !image.exists() {
        fs::create_dir_all(root.join("boot"))?;
        fs::rename(modules.path().join("vmlinuz"), image)?;
    }
    depmod(root, &modules.file_name())
}

/// Indexes the modules in `root/lib/modules/release`.
pub(super) fn depmod(root: &Path, release: &std::ffi::OsStr) -> Result<()> {
    let depmod = dirs::which("depmod").context("depmod is not installed")?;
    Command::new(depmod)
        .arg("--basedir")
        .arg(root)
        .arg(release)
        .run()
}
