//! What to watch, in the user's terms and in the kernel's.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytemuck::Zeroable;
use ipnet::IpNet;
use least_ebpf::config::{Config, MAX_FILTERS, Network};
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::names::Name;
use super::nsfs::{NetnsFile, inode, open_named, own_namespace};
use crate::source::filter::Filter;

/// A connection must match every part that is set.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    /// These processes and their descendants.
    pub(crate) pids: Vec<u32>,
    /// The processes that this one starts from now on, and their descendants.
    pub(crate) own_children: bool,
    pub(crate) cgroup: Option<PathBuf>,
    /// A unit, a container or a pod, or several.
    pub(crate) names: Vec<Name>,
    /// A name from `ip netns`, or a path.
    pub(crate) netns: Option<PathBuf>,
    pub(crate) filter: Filter,
}

/// How much the kernel side may hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// In bytes; a power of two.
    pub(crate) ring_size: u32,
    pub(crate) max_connections: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            ring_size: 4 << 20,
            max_connections: 262_144,
        }
    }
}

impl Selection {
    pub(crate) fn by_pid(&self) -> bool {
        self.own_children || !self.pids.is_empty()
    }

    pub(super) fn by_process(&self) -> bool {
        self.by_pid() || self.by_cgroup()
    }

    fn by_cgroup(&self) -> bool {
        self.cgroup.is_some() || !self.names.is_empty()
    }

    /// Whether it takes a list of all the host's processes to find what is selected.
    pub(super) fn spans_pid_namespaces(&self) -> bool {
        !self.by_pid() && (self.by_cgroup() || self.netns.is_none())
    }

    /// Checks that its processes and its namespace exist. Gives the selected network namespace too.
    pub(super) fn resolve(&self) -> Result<(Config, Option<NetnsFile>)> {
        for &pid in &self.pids {
            ensure!(
                kill(Pid::from_raw(pid.try_into()?), None) != Err(Errno::ESRCH),
                "no process has pid {pid}; find the right one with `pgrep NAME` or `ss -tp`"
            );
        }
        let Filter { ports, remotes } = &self.filter;
        ensure!(
            ports.len().max(remotes.len()) <= MAX_FILTERS,
            "--port and --remote each take {MAX_FILTERS} values at most; use a range such as 8000-8100, or a network"
        );
        let netns = self.netns.as_deref().map(open_named).transpose()?;
        let mut config = Config {
            by_cgroup: self.by_cgroup().into(),
            netns: netns.as_ref().map_or(Ok(0), |netns| inode(&netns.file))?,
            pid_namespace: own_namespace("pid")?,
            by_pid: self.by_pid().into(),
            port_count: ports.len() as u32,
            remote_count: remotes.len() as u32,
            ..Config::zeroed()
        };
        for (slot, range) in config.ports.iter_mut().zip(ports) {
            *slot = [*range.start(), range.end() - range.start()];
        }
        for (slot, &remote) in config.remotes.iter_mut().zip(remotes) {
            *slot = network(remote);
        }
        Ok((config, netns))
    }
}

fn network(range: IpNet) -> Network {
    let (address, host_bits) = match range.network() {
        IpAddr::V4(address) => (address.to_ipv6_mapped(), 32 - range.prefix_len()),
        IpAddr::V6(address) => (address, 128 - range.prefix_len()),
    };
    let mask = u128::MAX.checked_shl(host_bits.into()).unwrap_or(0);
    Network {
        address: bytemuck::cast(address.octets()),
        mask: bytemuck::cast(mask.to_be_bytes()),
    }
}
