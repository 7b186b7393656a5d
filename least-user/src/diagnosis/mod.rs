//! Why segments were resent, and what that cost.

#![forbid(unsafe_code)]

use crate::event::{Ack, Nanos, Retransmit};
use crate::report::{Causes, Ruling, Timeout};

#[derive(Clone, Default)]
pub(crate) struct Diagnosis {
    causes: Causes,
}

impl Diagnosis {
    pub(crate) fn on_retransmit(&mut self, _time: Nanos, copy: &Retransmit) {
        self.causes.retransmits[copy.trigger as usize] += u64::from(copy.segments());
    }
    pub(crate) fn on_ack(&mut self, _time: Nanos, _ack: &Ack) {}
    /// Takes a final verdict; `judged` gets each timeout whose cause that settles.
    pub(crate) fn on_ruling(&mut self, _ruling: &Ruling, _judged: impl FnMut(Nanos, Timeout)) {}
    /// Settles what is left, after the last ruling.
    pub(crate) fn finish(&mut self, _judged: impl FnMut(Nanos, Timeout)) {}
    /// The figures as if the `provisional` verdicts were final.
    pub(crate) fn causes(&self, _provisional: impl Iterator<Item = Ruling>) -> Causes {
        self.causes.clone()
    }
}
