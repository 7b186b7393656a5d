//! The classic file format.

use std::io::Read;

use anyhow::{Result, ensure};

use super::frame::{self, Frame};
use super::input::{Ending, Input, Order};

const FILE_HEADER: usize = 24;

/// What the magic number tells.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    order: Order,
    nanos_per_tick: u64,
    record_header: usize,
}

impl Layout {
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
                order,
                nanos_per_tick,
                record_header,
            })
        })
    }
}

pub(super) fn read(
    input: &mut Input<impl Read>,
    mut layout: Layout,
    mut take: impl FnMut(&Frame),
) -> Result<Ending> {
    // Files joined by `cat` have a header each.
    loop {
        let Some(header) = input.peek(FILE_HEADER)? else {
            return Ok(Ending::Damaged);
        };
        // The upper half tells of checksums at the end of each frame.
        let link = layout.order.u32(header, 20) as u16;
        ensure!(frame::is_known(link), frame::refusal(link));
        input.skip(FILE_HEADER)?;
        let order = layout.order;
        layout = loop {
            let Some(header) = input.peek(layout.record_header)? else {
                return Ok(input.ending());
            };
            // Version 2.4 in either byte order, which rules out nearly every record at once.
            if matches!(header[4..8], [2, 0, 4, 0] | [0, 2, 0, 4])
                && let Some(next) = Layout::of(header)
                && next.order.u16(header, 4) == 2
            {
                break next;
            }
            let time = u64::from(order.u32(header, 0)) * 1_000_000_000
                + u64::from(order.u32(header, 4)) * layout.nanos_per_tick;
            let (captured, wire_len) = (order.u32(header, 8), order.u32(header, 12));
            let len = layout.record_header.saturating_add(captured as usize);
            // A crash can leave a file that ends in zeros.
            let Some(record) = input.peek(len)?.filter(|_| captured > 0) else {
                return Ok(Ending::Damaged);
            };
            take(&Frame {
                time,
                link,
                interface: 0,
                wire_len,
                bytes: &record[layout.record_header..],
            });
            input.skip(len)?;
        };
    }
}
