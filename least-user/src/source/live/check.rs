//! Tells what this kernel and this user allow, without attaching anything.

use anyhow::{Context, Result};

use super::btf::Kernel;
use super::programs::Programs;
use super::selection::{Limits, Selection};
use super::{cgroups, privileges};

/// The result of one check.
pub(crate) struct Finding {
    pub(crate) subject: &'static str,
    /// Whether nothing can be watched without it.
    pub(crate) essential: bool,
    /// What was found, or what follows from the lack and how to mend it.
    pub(crate) outcome: Result<String>,
}

pub(crate) fn check() -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut note = |subject, essential, outcome: Result<&str>| {
        findings.push(Finding {
            subject,
            essential,
            outcome: outcome.map(String::from),
        })
    };

    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let has_btf = format!("{} has BTF, with every field needed", release.trim());
    let (kernel, described) = match Kernel::running() {
        Ok(kernel) => (Some(kernel), Ok(has_btf.as_str())),
        Err(error) => (None, Err(error)),
    };
    note("kernel", true, described);
    let allowed = privileges::to_watch().and(Ok("eBPF programs may be loaded"));
    let can_load = allowed.is_ok();
    note("privileges", true, allowed);

    if let Some(kernel) = kernel.as_ref().filter(|_| can_load) {
        let everything = Selection {
            own_children: true,
            ..Selection::default()
        };
        let loaded = everything
            .resolve()
            .and_then(|(config, _)| Programs::load(kernel, config, 1, Limits::default()));
        let verified = loaded.map(|_| "the verifier accepts all of them");
        note("programs", true, verified);
    }
    if let Some(kernel) = kernel {
        let attachment = if kernel.has_tcx {
            Ok("TCX links, which go when the process does")
        } else {
            privileges::to_tap().and(Ok("packet sockets, which go when the process does"))
        };
        note("attachment", false, attachment);
        let reasons =
            (kernel.has_drop_reasons()).then_some("the kernel tells why it drops a packet");
        let lack = "the kernel does not tell why it drops a packet (5.17 does): host_drops is null, and a \
                    qdisc's silent drops count as the path's";
        note("drops", false, reasons.context(lack));
    }
    let namespaces = privileges::to_enter_namespaces().and(Ok("all can be entered"));
    note("namespaces", false, namespaces);
    let processes = privileges::to_see_all_processes().and(Ok("all can be seen"));
    note("processes", false, processes);
    let root = cgroups::root().map(|root| format!("v2 is at {}", root.display()));
    let lack = "--cgroup cannot work; mount cgroup2 on /sys/fs/cgroup";
    note("cgroups", false, root.as_deref().context(lack));
    findings
}
