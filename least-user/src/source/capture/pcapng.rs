//! The block format: sections, each with its own byte order and interfaces.

use std::io::Read;

use anyhow::{Result, ensure};

use super::frame::Frame;
use super::input::{Ending, Input, Order};
use crate::event::Nanos;

/// The type of a section's first block, which reads the same in either byte order.
pub(super) const MAGIC: [u8; 4] = *b"\n\r\r\n";

const SECTION: u32 = u32::from_le_bytes(MAGIC);
const INTERFACE: u32 = 1;
const OLD_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const PACKET: u32 = 6;
/// A block's type, and its length at both ends.
const FRAMING: usize = 12;
const MAX_INTERFACES: usize = 1 << 16;
const SECOND: u64 = 1_000_000_000;

struct Interface {
    link: u16,
    ticks_per_second: u64,
    offset_seconds: i64,
}

impl Interface {
    fn parse(body: &[u8], order: Order) -> Option<Self> {
        const RESOLUTION: u16 = 9;
        const OFFSET: u16 = 14;
        let mut options = body.get(8..)?;
        let mut interface = Self {
            link: order.u16(body, 0),
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        while let Some((header, rest)) = options.split_at_checked(4) {
            let len = usize::from(order.u16(header, 2));
            match (order.u16(header, 0), rest.get(..len)?) {
                (0, _) => break,
                (RESOLUTION, &[code]) => {
                    let base: u64 = if code < 0x80 { 10 } else { 2 };
                    interface.ticks_per_second = base.checked_pow((code & 0x7f).into())?;
                }
                (OFFSET, value) => {
                    let value = value.try_into().ok()?;
                    interface.offset_seconds = match order.is_big {
                        true => i64::from_be_bytes(value),
                        false => i64::from_le_bytes(value),
                    };
                }
                _ => {}
            }
            options = rest.get(len.next_multiple_of(4)..)?;
        }
        Some(interface)
    }

    fn time(&self, ticks: u64) -> Nanos {
        let nanos = match self.ticks_per_second {
            SECOND => ticks,
            1_000_000 => ticks.saturating_mul(1000),
            rate => (u128::from(ticks) * u128::from(SECOND) / u128::from(rate)) as u64,
        };
        nanos.saturating_add_signed(self.offset_seconds.saturating_mul(SECOND as i64))
    }
}

struct Section {
    order: Order,
    interfaces: Vec<Interface>,
    /// The time of the last packet, for those that have none.
    time: Nanos,
}

impl Section {
    /// Gives nothing if the block is damaged.
    fn block(&mut self, kind: u32, block: &[u8], take: &mut impl FnMut(&Frame)) -> Option<()> {
        let order = self.order;
        let end = block.len() - 4;
        let body = (order.u32(block, end) as usize == block.len()).then(|| &block[8..end])?;
        if kind == INTERFACE {
            self.interfaces.push(Interface::parse(body, order)?);
            return (self.interfaces.len() <= MAX_INTERFACES).then_some(());
        }
        let (interface, wire_len, bytes) = if kind == SIMPLE_PACKET {
            let (header, bytes) = body.split_at_checked(4)?;
            (0, order.u32(header, 0), bytes)
        } else {
            let (header, rest) = body.split_at_checked(20)?;
            let interface = match kind {
                PACKET => order.u32(header, 0),
                _ => order.u16(header, 0).into(),
            };
            let ticks = u64::from(order.u32(header, 4)) << 32 | u64::from(order.u32(header, 8));
            self.time = self.interfaces.get(interface as usize)?.time(ticks);
            let bytes = rest.get(..order.u32(header, 12) as usize)?;
            (interface, order.u32(header, 16), bytes)
        };
        take(&Frame {
            time: self.time,
            link: self.interfaces.get(interface as usize)?.link,
            interface,
            wire_len,
            bytes,
        });
        Some(())
    }
}

pub(super) fn read(input: &mut Input<impl Read>, mut take: impl FnMut(&Frame)) -> Result<Ending> {
    let mut section = Section {
        order: Order { is_big: false },
        interfaces: Vec::new(),
        time: 0,
    };
    while let Some(header) = input.peek(FRAMING)? {
        let kind = section.order.u32(header, 0);
        if kind == SECTION {
            section.order.is_big = header[8] == 0x1a;
            if section.order.u32(header, 8) != 0x1a2b_3c4d {
                return Ok(Ending::Damaged);
            }
            section.interfaces.clear();
        }
        let len = section.order.u32(header, 4) as usize;
        if len < FRAMING || !len.is_multiple_of(4) {
            return Ok(Ending::Damaged);
        }
        if kind == SECTION
            && let Some(header) = input.peek(16)?
        {
            let version = section.order.u16(header, 12);
            ensure!(
                version == 1,
                "it is pcapng of version {version}; convert it with `editcap -F pcap`"
            );
        }
        let is_sound = !matches!(kind, INTERFACE | OLD_PACKET | SIMPLE_PACKET | PACKET)
            || (input.peek(len)?)
                .is_some_and(|block| section.block(kind, block, &mut take).is_some());
        if !is_sound || !input.skip(len)? {
            return Ok(Ending::Damaged);
        }
    }
    Ok(input.ending())
}
