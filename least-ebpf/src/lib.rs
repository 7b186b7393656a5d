//! What the eBPF programs of `least-bpf` and its user space share.
//!
//! This is an internal interface between two halves of one release, and may change in any other.
#![no_std]

pub mod config;
pub mod inflow;
pub mod layout;
pub mod record;
pub mod selector;
pub mod timers;
