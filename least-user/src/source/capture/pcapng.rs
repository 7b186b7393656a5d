//! The pcapng file format: blocks in sections, each with its own byte order and interfaces.

use std::io::Read;

use anyhow::{Result, ensure};
use least_core::units::Time;

use super::input::{Ending, Input, Order, Record};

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
                    let offset = i64::from_le_bytes(value.try_into().ok()?);
                    let swapped = offset.swap_bytes();
                    interface.offset_seconds = if order.is_big { swapped } else { offset };
                }
                _ => {}
            }
            options = rest.get(len.next_multiple_of(4)..)?;
        }
        Some(interface)
    }

    fn time(&self, ticks: u64) -> Time {
        let nanos = match self.ticks_per_second {
            SECOND => ticks,
            1_000_000 => ticks.saturating_mul(1000),
            rate => (u128::from(ticks) * u128::from(SECOND) / u128::from(rate)) as u64,
        };
        Time(nanos.saturating_add_signed(self.offset_seconds.saturating_mul(SECOND as i64)))
    }
}

/// What is known of the current section.
#[derive(Default)]
pub(super) struct Reader {
    order: Order,
    interfaces: Vec<Interface>,
    /// The time of the last packet, which a simple packet block inherits.
    time: Time,
}

impl Reader {
    #[inline(always)]
    pub(super) fn next(&mut self, input: &mut Input<impl Read>) -> Result<Result<Record, Ending>> {
        const DAMAGED: Result<Record, Ending> = Err(Ending::Damaged);
        while let Some(header) = input.peek(FRAMING)? {
            let kind = self.order.u32(header, 0);
            if kind == SECTION {
                self.order.is_big = header[8] == 0x1a;
                if self.order.u32(header, 8) != 0x1a2b_3c4d {
                    return Ok(DAMAGED);
                }
                self.interfaces.clear();
            }
            let len = self.order.u32(header, 4) as usize;
            if len < FRAMING || !len.is_multiple_of(4) {
                return Ok(DAMAGED);
            }
            let is_sound = match kind {
                OLD_PACKET | SIMPLE_PACKET | PACKET => {
                    let record = input.peek(len)?.and_then(|block| self.packet(kind, block));
                    return Ok(record.ok_or(Ending::Damaged));
                }
                INTERFACE => input.peek(len)?.and_then(|it| self.interface(it)).is_some(),
                SECTION => {
                    let header = input.peek(16)?;
                    let version = header.map_or(1, |header| self.order.u16(header, 12));
                    ensure!(
                        version == 1,
                        "it is pcapng of version {version}; convert it with `editcap -F pcap FILE NEW`"
                    );
                    true
                }
                _ => true,
            };
            if !is_sound || !input.skip(len)? {
                return Ok(DAMAGED);
            }
        }
        Ok(Err(input.ending()))
    }

    /// What lies between a block's two lengths, or `None` if they differ.
    fn body<'a>(&self, block: &'a [u8]) -> Option<&'a [u8]> {
        let end = block.len() - 4;
        (self.order.u32(block, end) as usize == block.len()).then(|| &block[8..end])
    }

    fn interface(&mut self, block: &[u8]) -> Option<()> {
        self.interfaces
            .push(Interface::parse(self.body(block)?, self.order)?);
        (self.interfaces.len() <= MAX_INTERFACES).then_some(())
    }

    #[inline(always)]
    fn packet(&mut self, kind: u32, block: &[u8]) -> Option<Record> {
        let order = self.order;
        let body = self.body(block)?;
        let (interface, wire_len, start, captured) = if kind == SIMPLE_PACKET {
            let (header, bytes) = body.split_at_checked(4)?;
            (0, order.u32(header, 0), 12, bytes.len())
        } else {
            let (header, rest) = body.split_at_checked(20)?;
            let interface = match kind {
                PACKET => order.u32(header, 0),
                _ => order.u16(header, 0).into(),
            };
            let ticks = u64::from(order.u32(header, 4)) << 32 | u64::from(order.u32(header, 8));
            self.time = self.interfaces.get(interface as usize)?.time(ticks);
            let bytes = rest.get(..order.u32(header, 12) as usize)?;
            (interface, order.u32(header, 16), 28, bytes.len())
        };
        Some(Record {
            time: self.time,
            link: self.interfaces.get(interface as usize)?.link,
            interface,
            wire_len,
            bytes: start..start + captured,
            len: block.len(),
        })
    }
}
