//! Tells lost, late and repeated ACKs by their IPv4 identification.
//!
//! Linux numbers the packets of a connection one by one. Other peers share one counter among
//! connections, or send zero or random numbers (RFC 7739, section 5), and IPv6 has none. So the
//! numbers are used only while they keep pace with the connection's own ACKs.

use crate::event::Ack;

/// A longer step, either way, says nothing.
const MAX_STEP: i16 = 256;
/// So short a step back shows an overtaken ACK at once. Random numbers make one in 16,000 times.
const TELLING_STEP: i16 = 4;

/// Where an ACK stands among the peer's packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    Unknown,
    /// It follows the last one seen, with so many missing between.
    Follows(u16),
    /// A later one has been seen.
    Overtaken,
    /// The path delivered it twice.
    Repeated,
}

impl Place {
    pub(super) fn missing(self) -> Option<u16> {
        match self {
            Self::Unknown => None,
            Self::Follows(missing) => Some(missing),
            Self::Overtaken | Self::Repeated => Some(0),
        }
    }
}

#[derive(Default)]
pub(super) struct Numbering {
    /// The highest number, and whether that packet is known to be a pure ACK. GRO merges packets
    /// with data, and keeps the first one's number.
    last: Option<(u16, bool)>,
    /// Steps that fit, less those that do not, of late.
    trust: i16,
}

impl Numbering {
    /// With SACK, `new_segments` tells how many arrivals the ACK is known to stand for.
    pub(super) fn place(&mut self, ack: &Ack, new_segments: Option<i64>) -> Place {
        if let Some(resume) = ack.resumes {
            self.last = resume.ip_id.map(|id| (id, false));
        }
        let Some(id) = ack.ip_id else {
            return Place::Unknown;
        };
        let Some((last, was_pure)) = self.last.replace((id, ack.pure)) else {
            return Place::Unknown;
        };
        let step = id.wrapping_sub(last) as i16;
        let is_trusted = self.trust >= 2;
        if was_pure {
            // No arrival draws more than one ACK.
            let fits = (1..=new_segments.unwrap_or(MAX_STEP.into()).max(1)).contains(&step.into());
            self.trust = (self.trust + if fits { 1 } else { -1 }).clamp(-4, 32);
        }
        let max_step_back = if is_trusted { MAX_STEP } else { TELLING_STEP };
        match step {
            1 => Place::Follows(0),
            ..0 if step >= -max_step_back => {
                self.last = Some((last, was_pure));
                Place::Overtaken
            }
            _ if !is_trusted => Place::Unknown,
            0 => Place::Repeated,
            2..=MAX_STEP if was_pure => Place::Follows(step as u16 - 1),
            _ => Place::Unknown,
        }
    }
}
