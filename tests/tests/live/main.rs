//! The real binary on real kernel TCP, scored against the link's log. Needs root.
//!
//! Scripts act on packets, never on the clock, so the figures hold under slow emulation too.

mod bpf;
mod command;
mod compare;
mod containers;
mod demo;
mod devices;
mod errors;
mod findings;
mod inbound;
mod incidents;
mod lab;
mod leftovers;
mod loss;
mod misleading;
mod mixed;
mod nat;
mod needless;
mod neighbours;
mod not_data;
mod output;
mod overload;
mod owners;
mod privileges;
mod probe;
mod recording;
mod refused;
mod scene;
mod selectors;
mod stacked;
mod timeouts;
mod trials;
mod tuples;
mod unlinked;
mod unusual;
mod view;
