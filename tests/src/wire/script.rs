//! Scripts decide a packet's fate from what it is, so that the outcome does not hang on timing.
//!
//! Any closure will do. Those made here act on forward data, and treat every flow alike.

use std::ops::RangeBounds;
use std::time::Duration;

use super::{Direction, Packet};

/// What a script does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Leave it to the path.
    Pass,
    /// Drop it.
    Drop,
    /// Deliver it twice.
    Duplicate,
    /// Deliver it so much later; others may overtake it.
    Delay(Duration),
    /// Keep it until a release; others may overtake it.
    Hold,
    /// Send on all that is held, in order, and then this packet.
    Release,
}

/// Called once for each packet, in both directions.
pub type Script = Box<dyn FnMut(&Packet) -> Action + Send>;

/// Decides by the segment's number and its transmission, both counted from 1.
pub fn on_data(mut decide: impl FnMut(u32, u32) -> Action + Send + 'static) -> Script {
    Box::new(move |packet| match packet.forward_data() {
        Some((segment, transmission)) => decide(segment, transmission),
        None => Action::Pass,
    })
}

/// Drops the original of each of these segments.
pub fn lose(segments: impl IntoIterator<Item = u32>) -> Script {
    lose_copies(segments.into_iter().map(|segment| (segment, 1)))
}

/// Drops these transmissions, each given as `(segment, transmission)`.
pub fn lose_copies(copies: impl IntoIterator<Item = (u32, u32)>) -> Script {
    let copies: Vec<_> = copies.into_iter().collect();
    on_data(move |segment, transmission| {
        if copies.contains(&(segment, transmission)) {
            Action::Drop
        } else {
            Action::Pass
        }
    })
}

/// Holds these segments until the sender retransmits one of them, and so needlessly.
///
/// With later segments to overtake them this is reordering; at the tail it is a delay spike.
pub fn hold_until_resent(segments: impl RangeBounds<u32> + Send + 'static) -> Script {
    let mut resent = false;
    on_data(move |segment, transmission| {
        if resent || !segments.contains(&segment) {
            Action::Pass
        } else if transmission == 1 {
            Action::Hold
        } else {
            resent = true;
            Action::Release
        }
    })
}

/// Holds all that travels forward.
pub fn hold_all() -> Script {
    Box::new(|packet| match packet.direction {
        Direction::Forward => Action::Hold,
        Direction::Reverse => Action::Pass,
    })
}

/// Shows each packet to both scripts. The second decides where the first lets it pass.
pub fn both(mut first: Script, mut second: Script) -> Script {
    Box::new(move |packet| match (first(packet), second(packet)) {
        (Action::Pass, action) | (action, _) => action,
    })
}
