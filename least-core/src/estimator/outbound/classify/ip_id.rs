//! Tells lost, late and repeated ACKs by their IP ID, the IPv4 identification.
//!
//! Linux numbers the packets of a connection one by one. Other peers share one counter among
//! connections, or send zero or random IDs (RFC 7739, section 5), and IPv6 has none. So the IDs are
//! used only while they keep pace with the connection's own ACKs.

use crate::event::Ack;

/// A longer step between two IDs, either way, says nothing.
const MAX_STEP: i16 = 256;
/// So short a step back needs no trust: random IDs make it only once in 16,000 times.
const MAX_UNTRUSTED_STEP_BACK: i16 = 4;
/// The IDs are used from this score on. The score is bounded, so that recent steps decide.
const TRUSTED: i16 = 2;
const MIN_TRUST: i16 = -4;
const MAX_TRUST: i16 = 32;

/// Where an ACK stands among the peer's packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum IdOrder {
    Unknown,
    /// The ACK follows the last packet seen, with so many missing between.
    Follows(u16),
    /// A later packet has been seen.
    Overtaken,
    /// The path delivered the ACK twice.
    Repeated,
}

#[derive(Default)]
pub(super) struct IpIds {
    /// The highest ID, and whether its packet is known to be a pure ACK. GRO merges packets with
    /// data, and keeps only the first ID.
    last: Option<(u16, bool)>,
    /// Rises with each step that the connection's own ACKs explain, and falls with any other.
    trust: i16,
}

impl IpIds {
    /// With SACK, `new_segments` tells how many arrivals the ACK is known to stand for.
    pub(super) fn order_of(&mut self, ack: &Ack, new_segments: Option<i64>) -> IdOrder {
        if let Some(resume) = ack.resumes {
            self.last = resume.ip_id.map(|id| (id, false));
        }
        let Some(id) = ack.ip_id else {
            return IdOrder::Unknown;
        };
        let Some((last, was_pure)) = self.last.replace((id, ack.pure)) else {
            return IdOrder::Unknown;
        };
        let step = id.wrapping_sub(last) as i16;
        let is_trusted = self.trust >= TRUSTED;
        if was_pure {
            // No arrival draws more than one ACK.
            let fits = (1..=new_segments.unwrap_or(MAX_STEP.into()).max(1)).contains(&step.into());
            self.trust = (self.trust + if fits { 1 } else { -1 }).clamp(MIN_TRUST, MAX_TRUST);
        }
        match step {
            1 => IdOrder::Follows(0),
            ..0 if step >= -MAX_UNTRUSTED_STEP_BACK || is_trusted && step >= -MAX_STEP => {
                self.last = Some((last, was_pure));
                IdOrder::Overtaken
            }
            0 if is_trusted => IdOrder::Repeated,
            2..=MAX_STEP if is_trusted && was_pure => IdOrder::Follows(step as u16 - 1),
            _ => IdOrder::Unknown,
        }
    }
}
