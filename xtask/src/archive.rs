//! Unpacks packages of another Debian release or architecture. Nothing is installed, and the
//! machine's own lists stay as they are.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::packages;
use crate::process::Run;

/// One release's packages for one architecture, from the mirrors that this machine uses.
pub(crate) struct Archive {
    architecture: &'static str,
    /// apt's sources, lists and downloads.
    home: TempDir,
}

impl Archive {
    /// `suite` is a release, or its backports.
    pub(crate) fn open(suite: &str, architecture: &'static str) -> Result<Self> {
        packages::update_lists()?;
        let mirrors = Command::new("apt-get")
            .args([
                "indextargets",
                "--format",
                "$(CODENAME) $(REPO_URI)",
                "Origin: Debian",
            ])
            .read()?;
        let mirror = |suite: &str| {
            mirrors
                .lines()
                .find_map(|line| line.strip_prefix(suite)?.strip_prefix(' '))
        };
        let main = mirror("bookworm").context("apt has no mirror of Debian 12")?;
        let mut sources = format!("deb [arch={architecture}] {main} {suite} main\n");
        // This machine's own release has its latest compiler and kernels there.
        for more in ["security", "updates"].map(|pocket| format!("{suite}-{pocket}")) {
            sources.extend(
                mirror(&more)
                    .map(|mirror| format!("deb [arch={architecture}] {mirror} {more} main\n")),
            );
        }
        let archive = Self {
            architecture,
            home: tempfile::tempdir()?,
        };
        for dir in ["lists/partial", "archives/partial"] {
            fs::create_dir_all(archive.home.path().join(dir))?;
        }
        fs::write(archive.home.path().join("sources.list"), sources)?;
        archive.apt("apt-get").args(["-qq", "update"]).run()?;
        Ok(archive)
    }

    fn apt(&self, program: &str) -> Command {
        let (home, architecture) = (self.home.path().display(), self.architecture);
        let mut command = Command::new(program);
        for option in [
            format!("Dir::Etc::SourceList={home}/sources.list"),
            format!("Dir::State::Lists={home}/lists"),
            format!("Dir::Cache={home}"),
            format!("APT::Architecture={architecture}"),
            format!("APT::Architectures={architecture}"),
            "Dir::Etc::SourceParts=-".into(),
            "Dir::State::status=/dev/null".into(),
            "APT::Sandbox::User=".into(),
        ] {
            command.arg("-o").arg(option);
        }
        command.current_dir(self.home.path().join("archives"));
        command
    }

    /// These packages and all that they depend on, by name.
    pub(crate) fn closure(&self, packages: &[&str]) -> Result<Vec<String>> {
        let tree = self
            .apt("apt-cache")
            .args(["depends", "--recurse", "--important"])
            .args(packages)
            .read()?;
        Ok(tree
            .lines()
            .filter(|line| !line.starts_with([' ', '<']))
            .map(String::from)
            .collect())
    }

    /// What apt would install for these packages on an empty machine. Where a dependency has
    /// alternatives this takes one, and [`Self::closure`] takes them all.
    pub(crate) fn needed_for(&self, packages: &[&str]) -> Result<Vec<String>> {
        let plan = self
            .apt("apt-get")
            .args(["install", "--simulate", "--no-install-recommends"])
            .args(packages)
            .read()?;
        Ok(plan
            .lines()
            .filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next())
            .map(String::from)
            .collect())
    }

    /// Downloads these packages, and puts their files below `root`.
    pub(crate) fn unpack(self, packages: &[String], root: &Path) -> Result<()> {
        self.apt("apt-get")
            .args(["-qq", "download"])
            .args(packages)
            .run()?;
        for entry in fs::read_dir(self.home.path().join("archives"))? {
            let deb = entry?.path();
            if deb.is_file() {
                Command::new("dpkg-deb")
                    .arg("--extract")
                    .args([&deb, root])
                    .run()?;
            }
        }
        Ok(())
    }
}
