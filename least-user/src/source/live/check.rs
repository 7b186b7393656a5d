//! Tells what this kernel and this user allow, without attaching anything.

use anyhow::{Context, Result};

use super::btf::Kernel;
use super::programs::Programs;
use super::{Limits, Selection, cgroups, privileges};

/// One thing that was looked at.
pub(crate) struct Finding {
    pub(crate) subject: &'static str,
    /// Whether nothing can be watched without it.
    pub(crate) essential: bool,
    /// What was found, or what follows from the lack and how to mend it.
    pub(crate) outcome: Result<String>,
}

pub(crate) fn check() -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut note = |subject, essential, outcome| {
        findings.push(Finding {
            subject,
            essential,
            outcome,
        })
    };

    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let (kernel, described) = match Kernel::running() {
        Ok(kernel) => (
            Some(kernel),
            Ok(format!(
                "{} has BTF, with every field needed",
                release.trim()
            )),
        ),
        Err(error) => (None, Err(error)),
    };
    note("kernel", true, described);
    let allowed = privileges::to_watch();
    let can_load = allowed.is_ok();
    note(
        "privileges",
        true,
        allowed.map(|()| "eBPF programs may be loaded".into()),
    );

    if let Some(kernel) = kernel.as_ref().filter(|_| can_load) {
        let everything = Selection {
            own_children: true,
            ..Selection::default()
        };
        let loaded = everything
            .resolve()
            .and_then(|(config, _)| Programs::load(kernel, config, 1, Limits::default()));
        note(
            "programs",
            true,
            loaded.map(|_| "the verifier accepts all of them".into()),
        );
    }
    if let Some(kernel) = kernel {
        let attachment = match kernel.has_tcx {
            true => Ok("TCX links, which go when the process does".into()),
            false => privileges::to_tap()
                .map(|()| "packet sockets, which go when the process does".into()),
        };
        note("attachment", false, attachment);
        let reasons = kernel
            .has_drop_reasons()
            .then(|| "the kernel tells why it drops a packet".into());
        let lack = "the kernel does not tell why it drops a packet (5.17 does): host_drops is null, and a \
                    qdisc's silent drops count as the path's";
        note("drops", false, reasons.context(lack));
    }
    note(
        "namespaces",
        false,
        privileges::to_enter_namespaces().map(|()| "all can be entered".into()),
    );
    note(
        "processes",
        false,
        privileges::to_see_all_processes().map(|()| "all can be seen".into()),
    );
    let root = cgroups::root().map(|root| format!("v2 is at {}", root.display()));
    note(
        "cgroups",
        false,
        root.context("--cgroup cannot work; mount cgroup2 on /sys/fs/cgroup"),
    );
    findings
}
