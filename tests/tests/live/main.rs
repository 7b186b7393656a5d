//! The real binary on real kernel TCP, scored against the link's log. Needs root.
//!
//! Scripts act on packets, never on the clock, so the figures hold under slow emulation too.

mod devices;
mod errors;
mod lab;
mod loss;
mod needless;
mod not_data;
mod output;
mod owners;
mod scene;
mod timeouts;
