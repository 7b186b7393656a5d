//! The capabilities that watching needs.

use anyhow::{Result, ensure};
use least_ebpf::config::FIRST_PID_NAMESPACE;

use super::nsfs::own_namespace;

const NET_ADMIN: u32 = 12;
const NET_RAW: u32 = 13;
const SYS_PTRACE: u32 = 19;
const SYS_ADMIN: u32 = 21;
const PERFMON: u32 = 38;
const BPF: u32 = 39;

/// The names of the `wanted` capabilities that this process lacks; none if it has `implied_by`.
fn lacking(wanted: &[(u32, &'static str)], implied_by: Option<u32>) -> Vec<&'static str> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    // If the set is unreadable, assume all, and let the kernel refuse what it will.
    let held = effective
        .and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok())
        .unwrap_or(!0);
    let has = |capability: u32| held >> capability & 1 != 0;
    let lacks = |&&(capability, _): &&(u32, _)| !has(capability) && !implied_by.is_some_and(has);
    wanted.iter().filter(lacks).map(|&(_, name)| name).collect()
}

pub(super) fn to_watch() -> Result<()> {
    let mut lacks = lacking(
        &[(BPF, "CAP_BPF"), (PERFMON, "CAP_PERFMON")],
        Some(SYS_ADMIN),
    );
    lacks.extend(lacking(&[(NET_ADMIN, "CAP_NET_ADMIN")], None));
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
        lacking(&[(NET_RAW, "CAP_NET_RAW")], None).is_empty(),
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
    let lacks = lacking(
        &[(SYS_ADMIN, "CAP_SYS_ADMIN"), (SYS_PTRACE, "CAP_SYS_PTRACE")],
        None,
    );
    ensure!(
        lacks.is_empty(),
        "only this network namespace can be watched (lacking {}); run it with sudo",
        lacks.join(", ")
    );
    Ok(())
}
