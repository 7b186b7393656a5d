//! The user who called sudo.
//!
//! The host's own `getent` and `id` are asked, and not libc. A static glibc would load the host's
//! NSS modules, which can crash it unless they come from the very same release.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use anyhow::{Context, Result};
use nix::unistd::{Gid, Uid};

/// Where `getent` and `id` are looked for. They run as root, so the caller's `PATH` is not trusted.
/// The last directory is NixOS's.
const SYSTEM_PATH: &str = "/usr/bin:/bin:/run/current-system/sw/bin";

pub(super) struct Caller {
    pub(super) uid: Uid,
    pub(super) gid: Gid,
    pub(super) groups: Vec<Gid>,
    /// Absent if the host knows the user by number only.
    pub(super) account: Option<Account>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Account {
    pub(super) name: OsString,
    pub(super) home: OsString,
}

impl Caller {
    /// Gives `None` unless sudo has made this process root.
    pub(super) fn of_sudo() -> Result<Option<Self>> {
        if !Uid::effective().is_root() || std::env::var_os("SUDO_UID").is_none() {
            return Ok(None);
        }
        let id = |name| {
            let id = std::env::var(name).ok().and_then(|id| id.parse().ok());
            id.with_context(|| {
                format!("{name} is no number; unset SUDO_UID to run the command as root")
            })
        };
        let uid = Uid::from_raw(id("SUDO_UID")?);
        let gid = Gid::from_raw(id("SUDO_GID")?);
        let account = Account::of(uid);
        let mut groups = account.as_ref().map(Account::groups).unwrap_or_default();
        if !groups.contains(&gid) {
            groups.insert(0, gid);
        }
        Ok(Some(Self {
            uid,
            gid,
            groups,
            account,
        }))
    }
}

impl Account {
    fn of(uid: Uid) -> Option<Self> {
        // Busybox has no getent.
        let passwd = ask("getent", &["passwd".as_ref(), uid.to_string().as_ref()])
            .or_else(|| std::fs::read("/etc/passwd").ok())?;
        Self::find(&passwd, uid)
    }

    fn find(passwd: &[u8], uid: Uid) -> Option<Self> {
        let uid = uid.to_string();
        passwd.split(|&byte| byte == b'\n').find_map(|line| {
            let fields = line.split(|&byte| byte == b':').map(OsStr::from_bytes);
            match fields.collect::<Vec<_>>()[..] {
                [name, _, id, _, .., home, _] if *id == *uid => Some(Self {
                    name: name.into(),
                    home: home.into(),
                }),
                _ => None,
            }
        })
    }

    fn groups(&self) -> Vec<Gid> {
        let Some(ids) = ask("id", &["-G".as_ref(), "--".as_ref(), &self.name]) else {
            log::warn!("`id -G` failed, so the command runs without the user's further groups");
            return Vec::new();
        };
        (String::from_utf8_lossy(&ids).split_whitespace())
            .filter_map(|id| id.parse().ok().map(Gid::from_raw))
            .collect()
    }
}

/// What a program prints, if it succeeds.
pub(super) fn ask(program: &str, arguments: &[&OsStr]) -> Option<Vec<u8>> {
    let mut command = Command::new(program);
    command.args(arguments).env_clear().env("PATH", SYSTEM_PATH);
    let output = command.output().ok()?;
    output.status.success().then_some(output.stdout)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_is_found_by_its_uid_alone() {
        let passwd = b"+\n\nweb:x:70:7::/srv:/bin/sh\nbuild:x:7:70:\xff:/var/build:\n";
        let find = |uid| Account::find(passwd, Uid::from_raw(uid));
        let expected = Account {
            name: "build".into(),
            home: "/var/build".into(),
        };
        assert_eq!(find(7), Some(expected));
        assert_eq!(find(0), None);
    }

    #[test]
    fn the_host_knows_root_and_its_group() {
        let root = Account::of(Uid::from_raw(0)).expect("an account with uid 0");
        assert_eq!(root.name, "root");
        assert!(root.groups().contains(&Gid::from_raw(0)));
    }
}
