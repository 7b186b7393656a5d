//! Pure state machines that tell lost segments from needless retransmissions.

#[cfg(test)]
pub(crate) mod nonsense;
mod paper;
mod range_set;
mod refined;
#[cfg(test)]
pub(crate) mod script;
mod stream;

pub(crate) use paper::Paper;
pub(crate) use refined::{Estimate, Refined};
