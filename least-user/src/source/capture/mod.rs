//! Captures: what tcpdump and Wireshark save, turned into the events that the kernel would give.
//!
//! A file yields frames, a frame a TCP segment, and the table hands that to its connection.

mod connection;
mod copies;
mod flight;
mod frame;
mod holes;
mod input;
mod limited_transmit;
mod pcap;
mod pcapng;
mod recovery;
mod segment;
mod selector;
mod sender;
mod sizing;
mod table;
#[cfg(test)]
mod tests;

use std::io::Read;

use anyhow::{Result, bail};

use self::frame::Frame;
use self::input::{Ending, Input};
use self::segment::Skip;
use self::table::Table;
use super::Sink;
use super::filter::Filter;
use crate::event::{Warning, Warnings};

/// Whether a file that begins so is a capture.
pub(super) fn is_capture(start: &[u8]) -> bool {
    pcap::Layout::of(start).is_some() || start.starts_with(&pcapng::MAGIC)
}

/// Passes on the events of every packet up to the end, or up to the first damage.
pub(super) fn read(
    input: impl Read,
    filter: &Filter,
    max_connections: usize,
    sink: &mut impl Sink,
) -> Result<()> {
    let mut input = Input::new(input);
    let mut table = Table::new(filter, max_connections);
    let mut census = Census::default();
    let take = |frame: &Frame| match segment::parse(frame) {
        Ok(segment) => {
            census.tcp += 1;
            table.take(&segment, sink);
        }
        Err(skip) => census.skip(skip, frame.link),
    };
    let ending = match pcap::Layout::of(input.peek(4)?.unwrap_or_default()) {
        Some(layout) => pcap::read(&mut input, layout, take)?,
        None => pcapng::read(&mut input, take)?,
    };
    let mut warnings = census.warnings()?;
    if ending == Ending::Damaged {
        warnings.insert(Warning::Truncated);
    }
    table.finish(warnings, sink);
    Ok(())
}

/// What became of the packets.
#[derive(Default)]
struct Census {
    tcp: u64,
    other: u64,
    cut: u64,
    fragments: u64,
    malformed: u64,
    foreign: u64,
    foreign_link: u16,
}

impl Census {
    fn skip(&mut self, skip: Skip, link: u16) {
        *match skip {
            Skip::NotTcp => &mut self.other,
            Skip::Cut => &mut self.cut,
            Skip::Fragment => &mut self.fragments,
            Skip::Malformed => &mut self.malformed,
            Skip::Link => {
                self.foreign_link = link;
                &mut self.foreign
            }
        } += 1;
    }

    /// Tells of the packets that were skipped. Fails if the report would be empty for that reason.
    fn warnings(&self) -> Result<Warnings> {
        let mut warnings = Warnings::default();
        let link = frame::refusal(self.foreign_link);
        for (count, why) in [
            (self.foreign, link.as_str()),
            (
                self.cut,
                "the snap length cut off the TCP header; capture with -s 128 or more",
            ),
            (
                self.fragments,
                "IP fragments are not put together; capture at the sender",
            ),
            (
                self.malformed,
                "the IP or TCP header makes no sense; check the file with tcpdump -r",
            ),
        ] {
            if count > 0 && self.tcp == 0 {
                bail!("no TCP packet is readable: {why}");
            } else if count > 0 {
                log::warn!("skipped {count} of the packets: {why}");
                warnings.insert(Warning::CaptureGaps);
            }
        }
        if self.tcp == 0 && self.other > 0 {
            log::warn!("no packet is plain TCP; for a tunnel, capture on its inner device");
        }
        Ok(warnings)
    }
}
