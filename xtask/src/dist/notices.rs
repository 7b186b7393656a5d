//! The licences of the libraries in the static binary, which have to travel with it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use super::CRATE;
use crate::process::{Run, cargo};

pub(super) const FILE: &str = "LICENSE-THIRD-PARTY";

const PREFACE: &str = "\
The least-bpf binary is linked statically with the libraries below. To link it with another version
of one of them, build it from its source with `cargo xtask dist`.

The GNU C Library: LGPL-2.1-or-later
The Rust standard library: MIT OR Apache-2.0
";

/// Lists the crates, and then each distinct text of their licence files once.
pub(super) fn text(metadata: &Value) -> Result<String> {
    // The metadata alone would also name what only the tests' features pull in.
    let tree = cargo()
        .args([
            "tree",
            "--locked",
            "--package",
            CRATE,
            "--edges=normal,no-proc-macro",
        ])
        .args(["--prefix=none", "--color=never"])
        .read()?;
    let linked: BTreeSet<_> = tree
        .lines()
        .filter_map(|line| line.split(" (").next())
        .collect();

    let mut notices = PREFACE.to_owned();
    let mut texts = BTreeMap::<_, BTreeSet<_>>::new();
    for package in metadata["packages"]
        .as_array()
        .context("cargo lists no packages")?
    {
        let field = |key| package[key].as_str().unwrap_or_default();
        let name = format!("{} v{}", field("name"), field("version"));
        if package["source"].is_null() || !linked.contains(name.as_str()) {
            continue;
        }
        let licence = package["license"].as_str();
        writeln!(
            notices,
            "{name}: {}",
            licence.with_context(|| format!("{name} names no licence"))?
        )?;
        for entry in fs::read_dir(Path::new(field("manifest_path")).with_file_name(""))? {
            let entry = entry?;
            let file = entry.file_name().to_string_lossy().to_uppercase();
            let is_notice = ["LICEN", "COPY", "NOTICE"]
                .iter()
                .any(|start| file.starts_with(start));
            if is_notice && entry.path().is_file() {
                let text = String::from_utf8_lossy(&fs::read(entry.path())?).into_owned();
                texts.entry(text).or_default().insert(name.clone());
            }
        }
    }
    let lgpl = "/usr/share/common-licenses/LGPL-2.1";
    let lgpl = fs::read_to_string(lgpl)
        .with_context(|| format!("cannot read {lgpl}; build on Debian or Ubuntu"))?;
    texts
        .entry(lgpl)
        .or_default()
        .insert("The GNU C Library".into());
    for (text, names) in texts {
        let names = Vec::from_iter(names).join("\n");
        writeln!(
            notices,
            "\n{:=<80}\n{names}\n{:-<80}\n{}",
            "",
            "",
            text.trim_end()
        )?;
    }
    Ok(notices)
}
