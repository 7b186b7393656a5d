//! Kernels to boot: Debian's, fetched once, or the caller's own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::Run;
use crate::{dirs, packages};

/// Debian 12's kernel series, and the meta package that leads to the current build of each.
const DEBIAN: [(&str, &str); 2] = [
    ("6.1", "linux-image-cloud-amd64"),
    ("6.12", "linux-image-6.12-cloud-amd64"),
];

/// The versions that `--kernel` knows by name.
pub(crate) fn debian_versions() -> [&'static str; DEBIAN.len()] {
    DEBIAN.map(|(version, _)| version)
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
        let image = match DEBIAN.iter().find(|(version, _)| *version == name) {
            Some((version, meta)) => image_in(&cached(version, meta)?)?,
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

/// The unpacked package of a Debian kernel. It is never installed, so the host's boot is safe.
fn cached(version: &str, meta: &str) -> Result<PathBuf> {
    let cache = dirs::cache("kernels")?;
    let _lock = dirs::lock(&cache)?;
    let root = cache.join(version);
    if root.is_dir() {
        return Ok(root);
    }
    let package = current_package(version, meta).with_context(|| {
        format!("cannot fetch Linux {version}; off Debian 12, give `--kernel` an image's path")
    })?;
    eprintln!("xtask: downloading {package} into {}", root.display());
    // An interrupted download must not look like a cached kernel, so it is moved there last.
    let scratch = tempfile::tempdir_in(&cache)?;
    let unpacked = packages::unpack(&package, scratch.path())?;
    let image = image_in(&unpacked)?;
    depmod(
        &unpacked,
        release(&image)
            .context("the image's name has no release")?
            .as_ref(),
    )?;
    fs::rename(unpacked, &root)?;
    Ok(root)
}

fn current_package(version: &str, meta: &str) -> Result<String> {
    ensure!(dirs::which("apt-get").is_some(), "there is no apt-get");
    packages::update_lists()?;
    let depends = Command::new("apt-cache").args(["depends", meta]).read()?;
    let prefix = format!("linux-image-{version}.");
    let package = depends
        .split_whitespace()
        .find(|word| word.starts_with(&prefix));
    Ok(package
        .with_context(|| format!("{meta} depends on no {prefix}*"))?
        .to_owned())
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
