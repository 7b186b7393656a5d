//! How many TCP segments the network really lost.
//!
//! Feed [`event::Event`]s to a [`Tracker`] and read [`report`]s from it. These are `least-core`'s;
//! this crate adds the `least-bpf` command.

mod cli;
mod fuzz;
mod output;
mod probe;
mod source;

#[doc(hidden)]
pub use cli::{command_line, main};
#[doc(hidden)]
pub use fuzz::fuzz;
pub use least_core::{Tracker, TrackerOptions, event, report};
