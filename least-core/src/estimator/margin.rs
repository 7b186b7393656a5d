//! The margin that the estimators and `compare` leave in their ranges.

/// For each late original, duplicate or missed packet that shows, at most so many are assumed not to.
pub(crate) const HIDDEN_PER_SEEN: u64 = 4;
