//! Why segments were resent, and what that cost.

#![forbid(unsafe_code)]

use crate::event::{Ack, Nanos, Retransmit, Trigger};
use crate::report::{Causes, Ruling, Timeout, TimeoutCause};

#[derive(Clone, Default)]
pub(crate) struct Diagnosis {
    causes: Causes,
}

impl Diagnosis {
    pub(crate) fn on_retransmit(&mut self, _time: Nanos, copy: &Retransmit) {
        self.causes.retransmits[copy.trigger as usize] += u64::from(copy.segments());
        self.causes.timeouts[TimeoutCause::Other as usize] +=
            u64::from(copy.trigger == Trigger::Timeout);
    }
    pub(crate) fn on_ack(&mut self, _time: Nanos, _ack: &Ack) {}
    /// Takes a final verdict; `judged` gets each timeout whose cause that settles.
    pub(crate) fn on_ruling(&mut self, ruling: &Ruling, _judged: impl FnMut(Nanos, Timeout)) {
        self.causes.lost_retransmits += u64::from(ruling.is_lost_retransmit());
    }
    /// Settles what is left, after the last ruling.
    pub(crate) fn finish(&mut self, _judged: impl FnMut(Nanos, Timeout)) {}
    pub(crate) fn into_causes(self) -> Causes {
        self.causes
    }
}
