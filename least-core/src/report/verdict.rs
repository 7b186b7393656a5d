//! The verdict on one retransmission, and the evidence behind it.

use crate::event::{Nanos, SeqRange, Trigger};
use crate::units::{Offset, Time};

/// What a retransmission turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The transmission before it was lost. Counts as a loss.
    Needed,
    /// The receiver got the data twice. No loss.
    Spurious,
    /// An earlier transmission arrived, and the retransmission was itself lost. Counts as a loss.
    NeedlessAndLost,
}

impl Verdict {
    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::Needed => "needed",
            Self::Spurious => "spurious",
            Self::NeedlessAndLost => "needless_and_lost",
        }
    }

    /// Whether it stands for a segment that the path lost.
    pub fn is_loss(self) -> bool {
        self != Self::Spurious
    }
}

/// What decided a [`Verdict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Evidence {
    /// The receiver reported the duplicate (RFC 2883).
    Dsack,
    /// An ACK told nothing new, so the segment that drew it was a duplicate.
    RedundantSack,
    /// A receiver with D-SACK sent an ACK without news: it discarded a late original (PAWS).
    ReceiverDiscard,
    /// A duplicate ACK that no out-of-order segment accounts for.
    DuplicateAck,
    /// The timestamp echo names the transmission that filled the hole (RFC 3522).
    TimestampEcho,
    /// The segment was acknowledged less than a round trip after the retransmission.
    Timing,
    /// The segment was acknowledged ahead of data that was sent before the retransmission.
    Order,
    /// The cumulative ACK jumped over the segment.
    AckJump,
    /// The previous retransmission did not arrive, and data sent after it did (SACK+).
    LostRetransmit,
    /// The segment was acknowledged in due time, and no sign of a duplicate followed.
    NoDuplicate,
    /// The duplicates that ACKs revealed imply more that they hid, and this is taken for one.
    Inferred,
    /// The retransmission only carried bytes that SACK options had pushed out of those before it.
    Remainder,
    /// One ACK answered many arrivals, and nothing showed the original to be missing among them.
    Untold,
    /// No ACK for the segment was seen.
    Unanswered,
}

impl Evidence {
    /// The name that reports use.
    pub fn code(self) -> &'static str {
        match self {
            Self::Dsack => "dsack",
            Self::RedundantSack => "redundant_sack",
            Self::ReceiverDiscard => "receiver_discard",
            Self::DuplicateAck => "duplicate_ack",
            Self::TimestampEcho => "timestamp_echo",
            Self::Timing => "timing",
            Self::Order => "order",
            Self::Inferred => "inferred",
            Self::Remainder => "remainder",
            Self::Untold => "untold",
            Self::AckJump => "ack_jump",
            Self::LostRetransmit => "lost_retransmit",
            Self::NoDuplicate => "no_duplicate",
            Self::Unanswered => "unanswered",
        }
    }
}

/// The verdict on one retransmitted segment.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Ruling {
    /// The time of its `Retransmit` event.
    pub sent: Nanos,
    /// Its payload.
    pub range: SeqRange,
    /// Where the payload begins in the stream, which never wraps.
    pub(crate) offset: i64,
    /// Why it was sent.
    pub trigger: Trigger,
    /// 1 for the first retransmission of these bytes, 2 for the second, and so on.
    pub attempt: u32,
    /// What it turned out to be.
    pub verdict: Verdict,
    /// What decided the verdict.
    pub evidence: Evidence,
    /// Whether the evidence rules out the other reading.
    pub certain: bool,
    /// If it was needed: from when the original was due until the segment had arrived, or until now.
    pub(crate) wait: [Time; 2],
    /// One past the highest byte that was sent before it.
    pub(crate) snd_nxt: Offset,
}

impl Ruling {
    /// Whether the segment that the path lost was itself a retransmission.
    pub fn is_lost_retransmit(&self) -> bool {
        match self.verdict {
            Verdict::Needed => self.attempt > 1,
            Verdict::Spurious => false,
            Verdict::NeedlessAndLost => true,
        }
    }
}
