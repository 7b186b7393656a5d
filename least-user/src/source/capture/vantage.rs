//! Tells where on the path a capture was taken, by the handshake's timing and the TTL.

use crate::event::Nanos;

/// The place of the capture, for one direction of a connection.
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
    /// How long it took to answer a SYN or a SYN-ACK. A kernel does so at once.
    pub(super) time: Option<Nanos>,
    /// That of its last packet; absent if none was seen.
    pub(super) ttl: Option<u8>,
}

/// A busy host may take this long to answer, and an idle one the second.
const SLOW_ANSWER: Nanos = 1_000_000;
const QUICK_ANSWER: Nanos = 200_000;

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
            // A bridge or a tunnel may lie before the sender, but the timing must be plain.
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
