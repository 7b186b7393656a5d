//! What the sending end observes: its retransmissions, and the ACKs for its data.

use std::time::Duration;

use crate::seq::{Seq, SeqRange};

/// A pause in which a NAT or a load balancer may forget a connection. RFC 5382 asks them to wait two
/// hours, but many are set to a minute or less.
#[doc(hidden)]
pub const IDLE_PAUSE: Duration = Duration::from_secs(10);

/// Why the sender retransmitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Trigger {
    /// Duplicate ACKs, SACK or RACK.
    Fast,
    /// A tail loss probe.
    TailProbe,
    /// The retransmission timer fired. One event per firing has this trigger.
    Timeout,
    /// The slow start that follows a timeout.
    AfterTimeout,
    /// Anything else, such as a smaller path MTU.
    #[default]
    Other,
}

/// One batch of data sent again. SYNs, bare FINs, window probes and failed sends do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Retransmit {
    /// The payload, without the sequence number of a FIN.
    pub range: SeqRange,
    /// The payload of each packet on the wire; the last may be shorter.
    pub segment_size: u32,
    /// Why it was sent.
    pub trigger: Trigger,
    /// The timestamp option's value on this retransmission.
    pub tsval: Option<u32>,
    /// The oldest byte that the sender held unacknowledged.
    pub snd_una: Seq,
    /// One past the highest byte sent so far.
    pub snd_nxt: Seq,
    /// Segments between `snd_una` and `snd_nxt`.
    pub outstanding: u32,
    /// The shortest round trip so far, by Karn's rule, in microseconds; 0 if unknown.
    pub rtt_min_us: u32,
    /// The smoothed round trip, in microseconds; 0 if unknown.
    pub srtt_us: u32,
    /// For a timeout or a tail loss probe, how long the timer ran, in microseconds.
    pub waited_us: u32,
    /// How long pacing holds the data on this host after the event, in microseconds.
    pub paced_us: u32,
}

impl Retransmit {
    /// `waited_us`, unless that is a tail loss probe's.
    pub(crate) fn timeout_us(&self) -> u32 {
        match self.trigger {
            Trigger::TailProbe => 0,
            _ => self.waited_us,
        }
    }

    /// The number of packets on the wire.
    pub fn segments(&self) -> u32 {
        match self.segment_size {
            0 => self.range.len().min(1),
            size => self.range.len().div_ceil(size),
        }
    }
}

/// Data that was sent and is not cumulatively acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct InFlight {
    /// From `snd_una` to `snd_nxt`, without the sequence number of a FIN.
    pub range: SeqRange,
    /// The packets that first carried it, as far as the source can tell.
    pub segments: u32,
}

impl InFlight {
    /// So many `segments` with these bytes.
    pub fn new(range: SeqRange, segments: u32) -> Self {
        Self { range, segments }
    }
}

/// A segment from the peer with the ACK flag set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ack {
    /// The cumulative acknowledgment.
    pub ack: Seq,
    /// The window field, unscaled.
    pub window: u16,
    /// It carries no data, SYN, FIN or RST.
    pub pure: bool,
    /// The SACK option, a D-SACK included.
    pub sacks: Sacks,
    /// The timestamp option.
    pub timestamps: Option<Timestamps>,
    /// The IPv4 identification. Where it counts up, it reveals lost and reordered ACKs.
    pub ip_id: Option<u16>,
    /// One past the highest byte sent when this arrived.
    pub snd_nxt: Seq,
    /// Set when the source left out the ACKs just before this one.
    pub resumes: Option<Resume>,
}

impl Ack {
    /// The duplicate that this ACK names in a D-SACK, by the two tests of RFC 2883, section 5.
    pub fn dsack(&self) -> Option<SeqRange> {
        let (&first, rest) = self.sacks.blocks().split_first()?;
        let repeated = rest.first().is_some_and(|second| second.covers(first));
        (first.start.before(self.ack) || repeated).then_some(first)
    }

    /// The blocks of data that the receiver holds out of order: all but a D-SACK.
    pub fn held(&self) -> &[SeqRange] {
        let blocks = self.sacks.blocks();
        self.dsack().map_or(blocks, |_| &blocks[1..])
    }
}

/// The state of the ACKs that a source left out, as of the last of them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Resume {
    /// The last cumulative acknowledgment.
    pub ack: Seq,
    /// The last window field.
    pub window: u16,
    /// How many duplicates of that acknowledgment came, on a connection without SACK.
    pub duplicates: u16,
    /// The last IPv4 identification.
    pub ip_id: Option<u16>,
}

/// The timestamp option of RFC 7323.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timestamps {
    /// The peer's clock.
    pub value: u32,
    /// The sender's clock, echoed.
    pub echo: u32,
}

/// Up to four SACK blocks, in the order of the option.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sacks {
    blocks: [SeqRange; 4],
    len: u8,
}

impl Sacks {
    /// The blocks.
    pub fn blocks(&self) -> &[SeqRange] {
        &self.blocks[..usize::from(self.len)]
    }
}

impl FromIterator<SeqRange> for Sacks {
    /// Takes the first four blocks, which is all that a TCP header has room for.
    fn from_iter<I: IntoIterator<Item = SeqRange>>(blocks: I) -> Self {
        let mut sacks = Self::default();
        for (slot, block) in sacks.blocks.iter_mut().zip(blocks) {
            *slot = block;
            sacks.len += 1;
        }
        sacks
    }
}
