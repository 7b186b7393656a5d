//! Has an ingress program see the arriving packets of one network namespace.

mod netlink;
mod tap;
mod tcx;

use std::os::fd::{BorrowedFd, OwnedFd};

use anyhow::Result;

use self::tcx::Tcx;
use super::privileges;
use super::programs::Programs;

/// Dropping this detaches everything. All else needs the calling thread to be in the namespace.
pub(super) enum Hooks {
    Tcx(Tcx),
    Tap(#[expect(dead_code, reason = "the sockets only have to stay open")] Vec<OwnedFd>),
}

impl Hooks {
    /// Without the privilege for either kind, the rows warn of what went unseen.
    pub(super) fn open(programs: &mut Programs) -> Result<Self> {
        Ok(match programs.has_tcx {
            true => Self::Tcx(Tcx::open()?),
            false if privileges::to_tap().is_ok() => Self::Tap(tap::open(programs)?),
            false => Self::Tap(Vec::new()),
        })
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
