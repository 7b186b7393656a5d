//! Keeps the TC program first on the ingress of each interface of one network namespace.

mod filters;
mod netlink;

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use rustc_hash::FxHashMap;

use self::filters::Filters;
use self::netlink::{Link, Rtnetlink};
use super::programs::{ETHERNET, OTHER_LINK, Programs};

/// How often to win back first place on one interface, in case another tool insists on it too.
const MAX_ATTACHMENTS: u32 = 8;

/// Dropping this detaches everything. All else needs the calling thread to be in the namespace.
pub(super) struct Hooks {
    monitor: Rtnetlink,
    /// Absent where the kernel has TCX.
    filters: Option<Filters>,
    interfaces: FxHashMap<u32, Hook>,
}

#[derive(Default)]
struct Hook {
    attachments: u32,
    link: Option<SchedClassifierLink>,
}

impl Hooks {
    pub(super) fn open(has_tcx: bool) -> Result<Self> {
        let groups = libc::RTMGRP_LINK | if has_tcx { 0 } else { libc::RTMGRP_TC };
        Ok(Self {
            monitor: Rtnetlink::open(groups as u32)?,
            filters: (!has_tcx).then(Filters::open).transpose()?,
            interfaces: FxHashMap::default(),
        })
    }

    /// Readable when [`Hooks::reconcile`] has something to do.
    pub(super) fn notifications(&self) -> BorrowedFd<'_> {
        self.monitor.0.as_fd()
    }

    /// Attaches and detaches as the interfaces now require. Goes on past an interface that fails.
    pub(super) fn reconcile(&mut self, programs: &mut Programs) -> Result<()> {
        match self.monitor.departures() {
            Ok(gone) => self.interfaces.retain(|index, _| !gone.contains(index)),
            Err(error) => log::debug!("missed news of interfaces: {error}"),
        }
        let rtnetlink = Rtnetlink::open(0)?;
        let mut links = rtnetlink.links()?;
        links.retain(wants_hook);
        let is_unwanted = |&index: &u32, _: &mut _| links.iter().all(|link| link.index != index);
        for (index, _) in self.interfaces.extract_if(is_unwanted) {
            if let Some(Err(error)) = self.filters.as_ref().map(|filters| filters.detach(index)) {
                log::debug!("cannot detach from interface {index}: {error}");
            }
        }

        let mut outcome = Ok(());
        for link in &links {
            let Err(error) = self.hook(link, programs) else {
                continue;
            };
            let is_same = |now: &Link| now.index == link.index && now.name == link.name;
            if rtnetlink.links()?.iter().any(is_same) {
                outcome = Err(error).context(format!("cannot attach to interface {:?}", link.name));
            } else {
                self.interfaces.remove(&link.index);
            }
        }
        outcome
    }

    fn hook(&mut self, link: &Link, programs: &mut Programs) -> Result<()> {
        let hook = self.interfaces.entry(link.index).or_default();
        let leads = || match &self.filters {
            Some(filters) => filters.leads(link.index).unwrap_or(true),
            None => hook.link.is_some() && leads_tcx(link),
        };
        if hook.attachments >= MAX_ATTACHMENTS || hook.attachments > 0 && leads() {
            return Ok(());
        }
        hook.attachments += 1;
        log::debug!("attaching to interface {:?}", link.name);
        let program = programs.classifier(if has_ethernet_header(link) {
            ETHERNET
        } else {
            OTHER_LINK
        })?;
        if let Some(filters) = &self.filters {
            return Ok(filters.attach(link.index, program.fd()?.as_fd())?);
        }
        hook.link = None;
        let first = TcAttachOptions::TcxOrder(LinkOrder::first());
        let id = program.attach_with_options(&link.name, TcAttachType::Ingress, first)?;
        hook.link = Some(program.take_link(id)?);
        Ok(())
    }
}

fn has_ethernet_header(link: &Link) -> bool {
    matches!(link.kind, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK)
}

/// Each attachment waits for an RCU grace period, so the idle tunnel devices that a kernel makes
/// in every namespace are left until they are up.
fn wants_hook(link: &Link) -> bool {
    !link.is_port && (link.is_up || has_ethernet_header(link) || link.kind == libc::ARPHRD_NONE)
}

/// Another copy of this tool may be ahead, since it passes every packet on. Without
/// `CAP_SYS_ADMIN` the order cannot be read, and is left as it is.
fn leads_tcx(link: &Link) -> bool {
    let Ok((_, programs)) = SchedClassifier::query_tcx(&link.name, TcAttachType::Ingress) else {
        return true;
    };
    let is_ours = |program: &_| {
        matches!(
            aya::programs::ProgramInfo::name_as_str(program),
            Some(ETHERNET | OTHER_LINK)
        )
    };
    !programs.is_empty()
        && programs
            .iter()
            .is_sorted_by_key(|program| !is_ours(program))
}
