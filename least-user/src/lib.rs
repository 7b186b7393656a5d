//! How many TCP segments the network really lost, judged from the sender's side.
//!
//! Feed [`event::Event`]s to a [`Tracker`] and read [`report`]s from it.

mod cli;
mod diagnosis;
mod estimator;
pub mod event;
mod output;
pub mod report;
mod seq;
mod source;
mod tracker;
mod warning;

#[doc(hidden)]
pub use cli::{command_line, main};
pub use tracker::{Tracker, TrackerOptions};
