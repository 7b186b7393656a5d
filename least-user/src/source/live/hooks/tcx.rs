//! Keeps the TC program first on the ingress of each interface of one network namespace.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, ProgramInfo, SchedClassifier, TcAttachType};
use rustc_hash::FxHashMap;

use super::netlink::{self, Link};
use crate::source::live::programs::{ETHERNET, OTHER_LINK, Programs};

/// Dropping this detaches everything. Its methods must be called from inside the namespace.
pub(crate) struct Tcx {
    monitor: netlink_sys::Socket,
    interfaces: FxHashMap<u32, SchedClassifierLink>,
}

impl Tcx {
    pub(super) fn open() -> Result<Self> {
        Ok(Self {
            monitor: netlink::open(libc::RTMGRP_LINK as u32)?,
            interfaces: FxHashMap::default(),
        })
    }

    /// Readable when [`Tcx::reconcile`] has something to do.
    pub(super) fn notifications(&self) -> BorrowedFd<'_> {
        self.monitor.as_fd()
    }

    /// Attaches and detaches as the interfaces now require. Goes on past an interface that fails.
    pub(super) fn reconcile(&mut self, programs: &mut Programs) -> Result<()> {
        match netlink::removed_links(&self.monitor) {
            Ok(gone) => self.interfaces.retain(|index, _| !gone.contains(index)),
            Err(error) => log::debug!("missed news of interfaces: {error}"),
        }
        let rtnetlink = netlink::open(0)?;
        let mut links = netlink::links(&rtnetlink)?;
        links.retain(wants_hook);
        self.interfaces
            .retain(|&index, _| links.iter().any(|link| link.index == index));

        let mut outcome = Ok(());
        for link in &links {
            let Err(error) = self.hook(link, programs) else {
                continue;
            };
            let is_same = |now: &Link| now.index == link.index && now.name == link.name;
            if netlink::links(&rtnetlink)?.iter().any(is_same) {
                outcome = Err(error).context(format!("cannot attach to interface {:?}", link.name));
            }
        }
        outcome
    }

    /// Attaches the program in first place, unless it is there. If another tool insists on first
    /// place too, the two take turns, but no more often than once a sweep.
    fn hook(&mut self, link: &Link, programs: &mut Programs) -> Result<()> {
        if self.interfaces.contains_key(&link.index) && is_first(link) {
            return Ok(());
        }
        log::debug!("attaching to interface {:?}", link.name);
        let is_ethernet = has_ethernet_header(link);
        let name = if is_ethernet { ETHERNET } else { OTHER_LINK };
        let program = programs.get::<SchedClassifier>(name)?;
        self.interfaces.remove(&link.index);
        let first = TcAttachOptions::TcxOrder(LinkOrder::first());
        let id = program.attach_with_options(&link.name, TcAttachType::Ingress, first)?;
        self.interfaces.insert(link.index, program.take_link(id)?);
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

/// Whether our program is first, or behind only other instances of this tool, which hide no packet.
/// Without `CAP_SYS_ADMIN` the order cannot be read, and is left as it is.
fn is_first(link: &Link) -> bool {
    let Ok((_, programs)) = SchedClassifier::query_tcx(&link.name, TcAttachType::Ingress) else {
        return true;
    };
    let is_foreign = |it: &ProgramInfo| !matches!(it.name_as_str(), Some(ETHERNET | OTHER_LINK));
    !programs.is_empty() && programs.iter().is_sorted_by_key(is_foreign)
}
