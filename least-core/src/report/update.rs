//! What the tracker hands over while a run goes on.

use std::time::SystemTime;

use super::causes::Timeout;
use super::inbound::Inbound;
use super::outbound::Connection;
use super::verdict::Ruling;
use crate::event::{Handshake, Nanos, Open};

/// Something that the tracker has finished with.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Update {
    /// A connection's final row.
    Closed(Box<Connection>),
    /// A retransmission or a timeout has had its verdict.
    Judged(Box<Judged>),
    /// The final row of what a connection received.
    Inbound(Box<Inbound>),
    /// An attempt to connect that was retried or has failed, and when it came to its outcome.
    Handshake(Box<Handshake>, Option<SystemTime>),
}

/// A retransmission or a timeout, with the connection that it belongs to.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Judged {
    /// The [`Connection::id`].
    pub id: u64,
    /// The connection's addresses and owner.
    pub open: Open,
    /// When it happened, counted from the run's first event.
    pub at: Nanos,
    /// The time of day of `at`, if the source has one.
    pub time_of_day: Option<SystemTime>,
    /// The verdict.
    pub what: Judgment,
}

/// The verdict on a retransmission or a timeout.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Judgment {
    /// A retransmission.
    Retransmit(Ruling),
    /// A timeout.
    Timeout(Timeout),
}
