//! Helpers for tests. Other crates get [`script`] with the feature `testing`.

#[cfg(test)]
pub(crate) mod nonsense;
#[cfg(test)]
mod playback;
pub mod script;
