//! The algorithms of Allman, Eddy and Ostermann, "Estimating Loss Rates With TCP", unrefined.
//!
//! All three subtract a count of needless retransmissions from the count of all retransmissions,
//! and differ in the evidence that they take for a needless one. The errors that the paper owns
//! up to are kept, so that this figure can be set beside the published ones.

mod dsack;
mod redundant;
mod reno;
#[cfg(test)]
mod tests;

use self::dsack::Dsack;
use self::redundant::Redundant;
use self::reno::Reno;
use super::stream::Stream;
use crate::event::{Ack, Retransmit};
use crate::report::Method;

/// One connection's estimator, which picks its algorithm as section 6 does.
pub(crate) struct Paper {
    stream: Stream,
    retransmitted: u64,
    algorithm: Algorithm,
    /// Fed from the start, because the first D-SACK speaks of a copy sent before it.
    dsack: Dsack,
    max_ranges: usize,
}

enum Algorithm {
    Reno(Reno),
    Redundant(Redundant),
    Dsack,
}

impl Paper {
    /// `sack` tells whether SACK was agreed; `max_ranges` bounds each set of ranges kept.
    pub(crate) fn new(sack: bool, max_ranges: usize) -> Self {
        Self {
            stream: Stream::default(),
            retransmitted: 0,
            algorithm: if sack {
                Algorithm::Redundant(Redundant::new(max_ranges))
            } else {
                Algorithm::Reno(Reno::default())
            },
            dsack: Dsack::new(max_ranges),
            max_ranges,
        }
    }

    pub(crate) fn on_retransmit(&mut self, copy: &Retransmit) {
        if copy.range.is_empty() {
            return;
        }
        let copy = self.stream.place_retransmit(copy);
        self.retransmitted = self.retransmitted.saturating_add(copy.segments());
        self.dsack.on_retransmit(&copy);
        if let Algorithm::Reno(reno) = &mut self.algorithm {
            reno.on_retransmit(&copy);
        }
    }

    pub(crate) fn on_ack(&mut self, ack: &Ack) {
        let Some(heard) = self.stream.place_ack(ack) else {
            return;
        };
        // Nothing in the handshake announces D-SACK, so the first one starts the count afresh.
        if let Some(duplicate) = ack.dsack() {
            self.algorithm = Algorithm::Dsack;
            self.dsack.on_dsack(self.stream.span(duplicate));
        } else if self.method() == Method::Reno && !ack.sacks.blocks().is_empty() {
            self.algorithm = Algorithm::Redundant(Redundant::new(self.max_ranges));
        }
        match &mut self.algorithm {
            Algorithm::Reno(reno) => reno.on_ack(&heard),
            Algorithm::Redundant(redundant) => {
                let blocks = ack.sacks.blocks().iter().zip(heard.repeated);
                let fresh = blocks.filter(|&(_, is_repeated)| !is_repeated);
                redundant.on_ack(&heard, fresh.map(|(&block, _)| self.stream.span(block)));
            }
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
            Algorithm::Redundant(redundant) => redundant.needless(),
            Algorithm::Dsack => self.dsack.needless(),
        })
    }
}
