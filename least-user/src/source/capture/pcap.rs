//! The classic pcap file format.

use std::io::Read;

use anyhow::{Result, ensure};
use least_core::units::Time;

use super::input::{Ending, Input, Order, Record};
use super::links;

const FILE_HEADER: usize = 24;

/// What the magic number tells, and the link type once the rest of the header is read.
pub(super) struct Reader {
    link: Option<u16>,
    order: Order,
    nanos_per_tick: u64,
    record_header: usize,
}

impl Reader {
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        let magic = start.get(..4)?;
        [false, true].into_iter().find_map(|is_big| {
            let order = Order { is_big };
            let (nanos_per_tick, record_header) = match order.u32(magic, 0) {
                0xa1b2_c3d4 => (1000, 16),
                0xa1b2_3c4d => (1, 16),
                // A patched tcpdump, which some routers still carry.
                0xa1b2_cd34 => (1000, 24),
                _ => return None,
            };
            Some(Self {
                link: None,
                order,
                nanos_per_tick,
                record_header,
            })
        })
    }

    #[inline(always)]
    pub(super) fn next(&mut self, input: &mut Input<impl Read>) -> Result<Result<Record, Ending>> {
        loop {
            let order = self.order;
            let Some(link) = self.link else {
                let Some(header) = input.peek(FILE_HEADER)? else {
                    return Ok(Err(Ending::Damaged));
                };
                // The field's upper half tells of checksums at the end of each frame.
                let link = *self.link.insert(order.u32(header, 20) as u16);
                ensure!(links::is_known(link), links::refusal(link));
                input.skip(FILE_HEADER)?;
                continue;
            };
            let Some(header) = input.peek(self.record_header)? else {
                return Ok(Err(input.ending()));
            };
            // Files joined by `cat` have a header each. Testing first for version 2.4, in either byte
            // order, rules out nearly every record cheaply.
            if matches!(header[4..8], [2, 0, 4, 0] | [0, 2, 0, 4])
                && let Some(next) = Self::of(header)
                && next.order.u16(header, 4) == 2
            {
                *self = next;
                continue;
            }
            let time = u64::from(order.u32(header, 0)) * 1_000_000_000
                + u64::from(order.u32(header, 4)) * self.nanos_per_tick;
            let captured = order.u32(header, 8);
            let wire_len = order.u32(header, 12);
            let len = self.record_header.saturating_add(captured as usize);
            // A crash can leave a file that ends in zeros.
            if captured == 0 || input.peek(len)?.is_none() {
                return Ok(Err(Ending::Damaged));
            }
            return Ok(Ok(Record {
                time: Time(time),
                link,
                interface: 0,
                wire_len,
                bytes: self.record_header..len,
                len,
            }));
        }
    }
}
