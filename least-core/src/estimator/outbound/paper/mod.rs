//! The algorithms of Allman, Eddy and Ostermann, "Estimating Loss Rates With TCP", unrefined.
//!
//! All three subtract a count of needless retransmissions from the count of all retransmissions,
//! and differ in the evidence that they take for a needless one. The errors that the paper owns
//! up to are kept, so that this figure can be set beside the published ones.

mod dsack;
mod reno;
#[cfg(test)]
mod tests;

use self::dsack::Dsack;
use self::reno::Reno;
use super::classify::{Batch, ClassifiedAck, segments};
use crate::report::Method;

/// One connection's estimator, which picks its algorithm as section 6 does.
pub(crate) struct Paper {
    retransmitted: u64,
    algorithm: Algorithm,
    /// Fed from the start, because the first D-SACK speaks of a copy sent before it.
    dsack: Dsack,
}

enum Algorithm {
    Reno(Reno),
    /// Figure 7, with SACK but without D-SACK. A needless copy changes nothing at the receiver, so
    /// it draws an ACK that tells nothing new. This counts those.
    Redundant(u64),
    Dsack,
}

impl Algorithm {
    fn first(sack: bool) -> Self {
        match sack {
            true => Self::Redundant(0),
            false => Self::Reno(Reno::default()),
        }
    }
}

/// Whether an ACK has no reason of its own to exist, as the paper tells: data, a flag or a new window.
fn is_prompted(ack: &ClassifiedAck) -> bool {
    ack.is_pure && (ack.is_same_window || ack.acked.start != ack.acked.end)
}

impl Paper {
    /// `sack` tells whether SACK was agreed; `max_ranges` bounds the ranges kept.
    pub(super) fn new(sack: bool, max_ranges: usize) -> Self {
        Self {
            retransmitted: 0,
            algorithm: Algorithm::first(sack),
            dsack: Dsack::new(max_ranges),
        }
    }

    pub(super) fn on_retransmit(&mut self, batch: &Batch) {
        let count = segments(&batch.bytes, batch.segment_size);
        self.retransmitted = self.retransmitted.saturating_add(count);
        self.dsack.on_retransmit(batch);
        if let Algorithm::Reno(reno) = &mut self.algorithm {
            reno.on_retransmit(batch);
        }
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck) {
        // Nothing in the handshake announces D-SACK, so the first one starts the count afresh.
        if let Some(duplicate) = &ack.dsack {
            self.algorithm = Algorithm::Dsack;
            self.dsack.on_dsack(duplicate.clone());
        } else if (self.method() != Method::Reno) != ack.has_sack {
            self.algorithm = Algorithm::first(ack.has_sack);
        }
        match &mut self.algorithm {
            Algorithm::Reno(reno) => reno.on_ack(ack),
            Algorithm::Redundant(count) => *count += u64::from(ack.news == 0 && is_prompted(ack)),
            Algorithm::Dsack => {}
        }
    }

    pub(crate) fn method(&self) -> Method {
        match self.algorithm {
            Algorithm::Reno(_) => Method::Reno,
            Algorithm::Redundant(_) => Method::Sack,
            Algorithm::Dsack => Method::Dsack,
        }
    }

    /// The figure as if the connection ended now; never more than was retransmitted.
    pub(crate) fn lost(&self) -> u64 {
        self.retransmitted.saturating_sub(match &self.algorithm {
            Algorithm::Reno(reno) => reno.needless(),
            Algorithm::Redundant(count) => *count,
            Algorithm::Dsack => self.dsack.needless(),
        })
    }
}
