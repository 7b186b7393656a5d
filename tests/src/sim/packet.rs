//! What the two ends tell each other, and how that looks in a header.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use super::Setup;
use crate::wire::Header;

pub(super) const SEGMENT_SIZE: u32 = 1448;
pub(super) const SENDER: SocketAddr = address(1, 40_000);
pub(super) const RECEIVER: SocketAddr = address(2, 5001);

const fn address(host: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, host)), port)
}

/// The timestamp clock. It starts above 0, which as an echo would mean "none".
pub(super) fn tick(now: Duration) -> u32 {
    1000 + now.as_millis() as u32
}

#[derive(Clone)]
pub(super) enum Frame {
    Data { segment: u32, tsval: u32 },
    Ack(Ack),
}

#[derive(Clone)]
pub(super) struct Ack {
    /// The first segment that is missing.
    pub(super) next: u32,
    pub(super) duplicate: Option<u32>,
    /// What is held out of order, the latest first.
    pub(super) blocks: Vec<Range<u32>>,
    /// Value and echo.
    pub(super) timestamps: Option<(u32, u32)>,
    pub(super) ip_id: Option<u16>,
}

/// Turns segment numbers into sequence numbers.
#[derive(Clone, Copy)]
pub(super) struct Numbering {
    first: u32,
    timestamps: bool,
}

impl Numbering {
    /// The numbers wrap at a point of the transfer that the seed picks.
    pub(super) fn new(setup: &Setup) -> Self {
        let bytes = u64::from(setup.segments.max(1)) * u64::from(SEGMENT_SIZE);
        let until_wrap = setup.seed.wrapping_mul(0x9e37_79b9) % bytes;
        Self {
            first: (until_wrap as u32).wrapping_neg(),
            timestamps: setup.timestamps,
        }
    }

    pub(super) fn seq(self, segment: u32) -> u32 {
        self.first.wrapping_add(segment.wrapping_mul(SEGMENT_SIZE))
    }

    pub(super) fn header(self, frame: &Frame) -> Header {
        match frame {
            &Frame::Data { segment, tsval } => Header {
                size: 1500,
                len: SEGMENT_SIZE,
                timestamps: self.timestamps.then_some((tsval, 0)),
                ..Header::new(SENDER, RECEIVER, self.seq(segment))
            },
            Frame::Ack(ack) => {
                let duplicate = ack.duplicate.map(|segment| segment..segment + 1);
                let mut blocks = duplicate.iter().chain(&ack.blocks);
                let bytes = |block: &Range<u32>| (self.seq(block.start), self.seq(block.end));
                Header {
                    ack: Some(self.seq(ack.next)),
                    window: u16::MAX,
                    sacks: std::array::from_fn(|_| blocks.next().map(bytes)),
                    timestamps: ack.timestamps,
                    ..Header::new(RECEIVER, SENDER, 0)
                }
            }
        }
    }
}
