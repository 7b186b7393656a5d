//! Has an ingress program see the arriving packets of one network namespace.

mod netlink;
mod tap;
mod tcx;

use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::Result;

use self::tcx::Tcx;
use super::privileges;
use super::programs::Programs;

/// Dropping this detaches everything. Its methods must be called from inside the namespace.
pub(super) enum Hooks {
    Tcx(Tcx),
    Tap(#[expect(dead_code, reason = "the sockets only have to stay open")] Vec<OwnedFd>),
}

impl Hooks {
    /// Without TCX or `CAP_NET_RAW` nothing is attached, and the rows warn of unseen packets.
    pub(super) fn open(programs: &mut Programs) -> Result<Self> {
        if programs.has_tcx {
            return Ok(Self::Tcx(Tcx::open()?));
        }
        Ok(Self::Tap(match privileges::to_tap() {
            Ok(()) => tap::open(programs)?,
            Err(_) => Vec::new(),
        }))
    }

    /// Readable when [`Hooks::reconcile`] has something to do.
    pub(super) fn notifications(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Tcx(tcx) => Some(tcx.notifications()),
            Self::Tap(_) => None,
        }
    }

    /// Attaches and detaches as the interfaces now require.
    pub(super) fn reconcile(&mut self, programs: &mut Programs) -> Result<()> {
        match self {
            Self::Tcx(tcx) => tcx.reconcile(programs),
            Self::Tap(_) => Ok(()),
        }
    }
}
