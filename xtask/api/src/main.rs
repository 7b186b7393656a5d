//! Compares the public API of `least-core`, which `least-user` re-exports, with the released one.
//!
//! The items are listed by public-api, the library of cargo-public-api. With no argument, this fails
//! if a program written against `released.txt` could break. Given the directory of a checkout, it
//! prints that checkout's list, which is how `released.txt` is made at a release.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

const RELEASED: &str = include_str!("../released.txt");

fn main() -> Result<()> {
    if let Some(checkout) = std::env::args_os().nth(1) {
        items(Path::new(&checkout))?
            .iter()
            .for_each(|item| println!("{item}"));
        return Ok(());
    }
    let released = RELEASED.lines().map(String::from).collect();
    let breaks = breaks(&released, &items(Path::new("."))?);
    ensure!(
        breaks.is_empty(),
        "the public API breaks released programs:\n{}",
        breaks.join("\n")
    );
    println!("all {} released items stand", released.len());
    Ok(())
}

fn items(checkout: &Path) -> Result<BTreeSet<String>> {
    let target = tempfile::tempdir()?;
    let status = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
        .args([
            "rustdoc",
            "--quiet",
            "--package=least-core",
            "--lib",
            "--target-dir",
        ])
        .arg(target.path())
        .args(["--", "-Zunstable-options", "--output-format=json"])
        // rustdoc's JSON is unstable, and this lets the stable toolchain write it.
        .env("RUSTC_BOOTSTRAP", "1")
        .current_dir(checkout)
        .status()?;
    ensure!(status.success(), "rustdoc failed in {checkout:?}");
    let api = public_api::Builder::from_rustdoc_json(target.path().join("doc/least_core.json"))
        .omit_blanket_impls(true)
        .build()
        .context("cannot read rustdoc's JSON; public-api may need an update for this toolchain")?;
    let items = api.items().map(|item| without_modules(&item.to_string()));
    Ok(items.filter(|item| !is_unstable(item)).collect())
}

/// rustdoc names a type by the module that defines it, which may be private and is free to change.
/// `tests/released_api.rs` in `least-user` holds the items to their public paths.
fn without_modules(item: &str) -> String {
    let is_module = |part: &&str| part.chars().all(|c| c.is_ascii_lowercase() || c == '_');
    let is_separator = |c: char| !(c.is_alphanumeric() || c == '_' || c == ':');
    let shorten = |word: &str| {
        let parts: Vec<_> = word.split("::").collect();
        let modules = parts[..parts.len() - 1]
            .iter()
            .copied()
            .take_while(is_module);
        parts[modules.count()..].join("::")
    };
    item.split_inclusive(is_separator).map(shorten).collect()
}

/// No stable program can name these traits, and they come and go with the toolchain.
fn is_unstable(item: &str) -> bool {
    ["Freeze", "StructuralPartialEq", "UnsafeUnpin"]
        .iter()
        .any(|name| item.starts_with(&format!("impl {name} ")))
}

/// The released items that have gone or changed, and the members added to exhaustive types.
fn breaks(released: &BTreeSet<String>, now: &BTreeSet<String>) -> Vec<String> {
    let is_exhaustive = |name: &str| {
        ["struct", "enum"]
            .iter()
            .any(|kind| released.contains(&format!("pub {kind} {name}")))
    };
    let has_members = |name: &str| {
        released
            .iter()
            .any(|it| it.starts_with(&format!("pub {name}::")))
    };
    let is_new_member = |item: &&String| {
        let owner = item
            .strip_prefix("pub ")
            .and_then(|rest| rest.split_once("::"));
        owner.is_some_and(|(name, _)| is_exhaustive(name) && has_members(name))
    };
    let gone = released
        .difference(now)
        .map(|item| format!("gone or changed: {item}"));
    let added = now.difference(released).filter(is_new_member);
    gone.chain(added.map(|item| format!("added to an exhaustive type: {item}")))
        .collect()
}

#[test]
fn only_a_removal_or_a_new_member_of_an_exhaustive_type_is_a_break() {
    let list = |items: &[&str]| items.iter().copied().map(without_modules).collect();
    let old = [
        "pub struct a::Ack",
        "pub a::Ack::window: u16",
        "#[non_exhaustive] pub struct a::Row",
        "pub a::Row::id: u64",
    ];
    let count = |new: &[&str]| breaks(&list(&old), &list(new)).len();
    let with = |item| count(&[&old[..], &[item]].concat());
    assert_eq!(with("pub a::b::Row::lost: u64"), 0);
    assert_eq!(with("pub fn a::Ack::is_pure(&self) -> bool"), 0);
    assert_eq!(with("pub a::Ack::ecn: bool"), 1);
    assert_eq!(count(&old[..3]), 1);
}
