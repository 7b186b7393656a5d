//! The margin that both estimators leave in their ranges.

/// For each late original or duplicate that shows, at most so many are assumed not to.
pub(super) const HIDDEN_PER_SEEN: u64 = 4;
