//! The published algorithms.

use crate::event::{Ack, Retransmit};
use crate::report::Method;

pub(crate) struct Paper {
    sack: bool,
    retransmitted: u64,
}

impl Paper {
    pub(crate) fn new(sack: bool, _max_ranges: usize) -> Self {
        Self {
            sack,
            retransmitted: 0,
        }
    }
    pub(crate) fn on_retransmit(&mut self, copy: &Retransmit) {
        self.retransmitted += u64::from(copy.segments());
    }
    pub(crate) fn on_ack(&mut self, _ack: &Ack) {}
    pub(crate) fn method(&self) -> Method {
        if self.sack {
            Method::Sack
        } else {
            Method::Reno
        }
    }
    /// The figure as if the connection ended now; never more than was retransmitted.
    pub(crate) fn lost(&self) -> u64 {
        self.retransmitted
    }
}
