//! The lab, the live tests and the simulator.
//!
//! A [`lab::Lab`] is two network namespaces joined by a link that logs what it drops.
//! [`peer::Peer`] runs real TCP across it, and [`watch::Watch`] runs `least-bpf` on that.

pub mod demo;
pub mod incident;
pub mod lab;
pub mod peer;
mod process;
pub mod sim;
pub mod watch;
pub mod wire;

pub use process::{DEADLINE, wait_until};
