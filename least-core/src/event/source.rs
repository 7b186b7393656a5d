//! What a source tells of itself: its clock, what it can see, and what it missed.

use std::sync::Arc;

use crate::warning::Warnings;

/// Nanoseconds on the source's own clock. Only differences mean anything.
pub type Nanos = u64;

/// The event by which a source says what it can see. One that gives none sees only what is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Source {
    /// The time of this event, counted from 1970.
    pub unix_time: Nanos,
    /// It gives `Arrival`s for the data that each connection receives.
    pub sees_inbound: bool,
    /// It gives `HostDrop`s.
    pub sees_drops: bool,
    /// It is a capture, where each end that sends is a connection of its own.
    pub is_capture: bool,
}

/// Packets of a capture that may hold TCP, and could not be read.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Skipped {
    /// What they are, such as `IPsec`.
    pub what: Arc<str>,
    /// How many.
    pub packets: u64,
}

impl Skipped {
    /// So many `packets` of `what`.
    pub fn new(what: Arc<str>, packets: u64) -> Self {
        Self { what, packets }
    }
}

/// What a source missed, over the whole run so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// Records that did not fit in the ring buffer from the kernel.
    pub events_dropped: u64,
    /// Sockets and watched processes for which an eBPF map had no room. Their connections have no row.
    pub connections_missed: u64,
    /// Runs of an eBPF program that the kernel skipped.
    pub programs_skipped: u64,
    /// Doubts about the run as a whole.
    pub warnings: Warnings,
}
