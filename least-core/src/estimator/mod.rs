//! Pure state machines that count lost segments: [`outbound`] at the sender, from retransmissions
//! and ACKs, and [`inbound`] at the receiver, from holes and what fills them.

pub(crate) mod inbound;
pub(crate) mod margin;
pub(crate) mod outbound;

pub(crate) use self::outbound::{Estimate, Estimators, Peer};
