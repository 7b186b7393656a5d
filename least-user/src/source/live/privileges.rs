//! The capabilities that watching needs.

use anyhow::{Result, ensure};
use least_ebpf::config::FIRST_PID_NAMESPACE;

use super::nsfs::own_namespace;

/// A capability's bit and its name.
type Capability = (u32, &'static str);

const NET_ADMIN: Capability = (12, "CAP_NET_ADMIN");
const NET_RAW: Capability = (13, "CAP_NET_RAW");
const SYS_PTRACE: Capability = (19, "CAP_SYS_PTRACE");
const SYS_ADMIN: Capability = (21, "CAP_SYS_ADMIN");
const PERFMON: Capability = (38, "CAP_PERFMON");
const BPF: Capability = (39, "CAP_BPF");

/// The names of the `wanted` capabilities that this process lacks.
fn lacking(wanted: &[Capability]) -> Vec<&'static str> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    // If the set is unreadable, assume all, and let the kernel refuse what it will.
    let held = effective.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    let held = held.unwrap_or(!0);
    let lacked = wanted.iter().filter(|(bit, _)| held >> bit & 1 == 0);
    lacked.map(|&(_, name)| name).collect()
}

pub(super) fn to_watch() -> Result<()> {
    // `CAP_SYS_ADMIN` implies `CAP_BPF` and `CAP_PERFMON`.
    let lacks = if lacking(&[SYS_ADMIN]).is_empty() {
        lacking(&[NET_ADMIN])
    } else {
        lacking(&[BPF, PERFMON, NET_ADMIN])
    };
    ensure!(
        lacks.is_empty(),
        "not enough privileges to load eBPF programs (lacking {}); run it with sudo",
        lacks.join(", ")
    );
    Ok(())
}

/// For kernels without TCX.
pub(super) fn to_tap() -> Result<()> {
    ensure!(
        lacking(&[NET_RAW]).is_empty(),
        "arriving packets go unseen, since without TCX (6.6 has it) that takes CAP_NET_RAW; run it with sudo"
    );
    Ok(())
}

/// The iterators list only the processes of the caller's pid namespace.
pub(super) fn to_see_all_processes() -> Result<()> {
    ensure!(
        own_namespace("pid")? == FIRST_PID_NAMESPACE,
        "processes outside this pid namespace are hidden, so their older connections may be \
         missed; run it on the host, or in a container with --pid=host"
    );
    Ok(())
}

pub(super) fn to_enter_namespaces() -> Result<()> {
    let lacks = lacking(&[SYS_ADMIN, SYS_PTRACE]);
    ensure!(
        lacks.is_empty(),
        "only this network namespace can be watched (lacking {}); run it with sudo",
        lacks.join(", ")
    );
    Ok(())
}
