//! Tells lost, late and repeated ACKs by their IPv4 identification.
//!
//! Linux and Windows number the packets of a connection one by one. Other peers, and IPv6, do not,
//! and then nothing is concluded.

use crate::event::Ack;

/// A longer step is taken for a counter that other traffic shares.
const MAX_STEP: i16 = 64;

/// Where an ACK stands among the peer's packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Place {
    /// Nothing tells.
    Unknown,
    /// It follows the last one seen, with so many missing between.
    Follows(u16),
    /// A later one has been seen.
    Overtaken,
    /// The path delivered it twice.
    Repeated,
}

#[derive(Default)]
pub(super) struct Numbering {
    /// The highest number, and whether that packet is known to be a pure ACK. GRO merges packets with data.
    last: Option<(u16, bool)>,
    /// Steps of one, less all others.
    trust: i16,
}

impl Numbering {
    pub(super) fn is_trusted(&self) -> bool {
        self.trust >= 2
    }

    pub(super) fn place(&mut self, ack: &Ack) -> Place {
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
        let is_trusted = self.is_trusted();
        if was_pure {
            self.trust = (self.trust + if step == 1 { 1 } else { -1 }).clamp(-4, 32);
        }
        match step {
            1 => Place::Follows(0),
            _ if !is_trusted => Place::Unknown,
            0 => Place::Repeated,
            2..=MAX_STEP if was_pure => Place::Follows(step as u16 - 1),
            ..0 if step > -4 * MAX_STEP => {
                self.last = Some((last, was_pure));
                Place::Overtaken
            }
            _ => Place::Unknown,
        }
    }
}
