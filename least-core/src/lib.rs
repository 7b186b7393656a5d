//! How many TCP segments the network really lost.
//!
//! Feed [`event::Event`]s to a [`Tracker`] and read [`report`]s from it. Nothing here does I/O or
//! reads a clock, so the same events always give the same figures.
//!
//! What is hidden from this documentation serves `least-user`, and may change in any release.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod compare;
mod diagnosis;
mod estimator;
pub mod event;
pub mod report;
mod seq;
#[cfg(any(test, feature = "testing"))]
#[doc(hidden)]
pub mod testing;
mod tracker;
#[doc(hidden)]
pub mod units;
mod warning;

pub use tracker::{Tracker, TrackerOptions};
