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
use super::classify::{Batch, ClassifiedAck};
use crate::report::Method;
use crate::units::segments;

/// One connection's estimator, which picks its algorithm as section 6 does.
pub(crate) struct Paper {
    retransmitted: u64,
    max_ranges: usize,
    method: Method,
    reno: Reno,
    /// Figure 7, with SACK but without D-SACK: a needless retransmission draws an ACK without news.
    acks_without_news: u64,
    /// Fed from the start, because the first D-SACK names a retransmission sent before it.
    dsack: Dsack,
}

impl Paper {
    pub(super) fn new(has_sack: bool, max_ranges: usize) -> Self {
        Self {
            retransmitted: 0,
            max_ranges,
            method: if has_sack { Method::Sack } else { Method::Reno },
            reno: Reno::default(),
            acks_without_news: 0,
            dsack: Dsack::default(),
        }
    }

    pub(super) fn on_retransmit(&mut self, batch: &Batch) {
        let count = segments(batch.bytes.len(), batch.segment_size);
        self.retransmitted = self.retransmitted.saturating_add(count);
        self.dsack.on_retransmit(batch, self.max_ranges);
        if self.method == Method::Reno {
            self.reno.on_retransmit(batch);
        }
    }

    pub(super) fn on_ack(&mut self, ack: &ClassifiedAck) {
        // Nothing in the handshake announces D-SACK, so the first one changes the method.
        let method = match (self.method, ack.dsack) {
            _ if !ack.has_sack => Method::Reno,
            (Method::Dsack, _) | (_, Some(_)) => Method::Dsack,
            _ => Method::Sack,
        };
        if method != self.method {
            self.method = method;
            self.reno = Reno::default();
            self.acks_without_news = 0;
        }
        match (method, ack.dsack) {
            (Method::Reno, _) => self.reno.on_ack(ack),
            (Method::Sack, _) if ack.news == 0 && ack.is_prompted => self.acks_without_news += 1,
            (Method::Dsack, Some(duplicate)) => self.dsack.on_dsack(duplicate),
            _ => {}
        }
    }

    pub(crate) fn method(&self) -> Method {
        self.method
    }

    /// The figure as if the connection ended now; never more than was retransmitted.
    pub(crate) fn lost(&self) -> u64 {
        self.retransmitted.saturating_sub(match self.method {
            Method::Reno => self.reno.needless(),
            Method::Sack => self.acks_without_news,
            Method::Dsack => self.dsack.needless,
        })
    }
}
