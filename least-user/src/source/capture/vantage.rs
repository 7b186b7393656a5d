//! Tells where on the path a capture was taken, by the handshake's timing and the TTL.
//!
//! An end that is at the capture point answers a SYN or a SYN-ACK at once, and its packets still
//! have their initial TTL.

use std::time::Duration;

/// Where the capture was taken, for one direction of a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Vantage {
    #[default]
    Sender,
    Between,
    Receiver,
}

/// How far one end seems to be from the capture.
#[derive(Clone, Copy)]
pub(super) struct Distance {
    /// How long the end took to answer a SYN or a SYN-ACK.
    pub(super) time: Option<Duration>,
    /// The TTL of its last packet, if any was seen.
    pub(super) ttl: Option<u8>,
}

/// A busy host may take this long to answer.
const SLOW_ANSWER: Duration = Duration::from_millis(1);
/// An idle host answers within this time.
const QUICK_ANSWER: Duration = Duration::from_micros(200);

impl Distance {
    /// Whether its packets have passed a router, by the TTLs that stacks begin with.
    fn is_routed(self) -> bool {
        self.ttl
            .is_some_and(|ttl| !matches!(ttl, 32 | 64 | 128 | 255))
    }
}

impl Vantage {
    pub(super) fn between(sender: Distance, receiver: Distance) -> Self {
        let times = sender.time.zip(receiver.time);
        let is_away = match (sender.is_routed(), receiver.is_routed()) {
            (true, false) => true,
            // A few stacks begin with another TTL.
            (true, true) => sender.time.is_none_or(|time| time > QUICK_ANSWER),
            // A bridge or a tunnel may hide the hops to the sender, so a clear delay counts too.
            (false, true) => times.is_some_and(|(near, far)| near > SLOW_ANSWER && near > 2 * far),
            (false, false) => times.is_some_and(|(near, far)| {
                near > SLOW_ANSWER && near > far / 2 || near > QUICK_ANSWER && near / 8 > far
            }),
        };
        let is_receiver_away = receiver.ttl.is_none()
            || receiver.is_routed()
            || times.is_some_and(|(near, far)| far > SLOW_ANSWER && far > near / 8);
        match (is_away, is_receiver_away) {
            (false, _) => Self::Sender,
            (true, true) => Self::Between,
            (true, false) => Self::Receiver,
        }
    }
}
