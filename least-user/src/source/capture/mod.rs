//! Captures: what tcpdump and Wireshark save, turned into the events that the kernel would give.
//!
//! A file yields frames ([`parts`]), a frame yields a TCP segment ([`segment`]), and the [`table`]
//! hands that to its [`connection`]. There a [`sender`] for each direction rebuilds the state that
//! the sending socket must have had.

mod census;
mod connection;
mod flight;
mod frame;
mod handshake;
mod holes;
mod input;
mod limited_transmit;
mod links;
mod overlap;
mod parts;
mod pcap;
mod pcapng;
mod recaptures;
mod recovery;
mod segment;
mod selector;
mod sender;
pub(super) mod sightings;
mod sizing;
mod table;
#[cfg(test)]
mod tests;
mod tunnels;
mod twins;
mod upstream;
mod vantage;
mod window;

use anyhow::Result;

use self::census::Census;
use self::input::Ending;
use self::overlap::Overlap;
pub(super) use self::parts::{Part, Waiting};
use self::table::Table;
use super::Sink;
use super::filter::Filter;
use crate::event::{Event, Warning, Warnings};

/// Whether a file with these first bytes is a capture.
pub(super) fn is_capture(start: &[u8]) -> bool {
    pcap::Reader::of(start).is_some() || start.starts_with(&pcapng::MAGIC)
}

/// Passes on the events of every packet, in each file up to its end or its first damage.
pub(super) fn read(
    files: Vec<Waiting>,
    filter: &Filter,
    max_connections: usize,
    sink: &mut impl Sink,
) -> Result<()> {
    let count_period = sink.count_period();
    // A connection is read if either direction matches, and only a matching direction is reported.
    let sink = &mut |event: &Event| {
        if filter.admits(&event.kind) {
            sink.observe(event);
        }
    };
    let mut table = Table::new(filter, max_connections, count_period);
    let mut census = Census::default();
    let mut overlap = (files.len() > 1).then(Overlap::default);
    let ending = parts::merge(files, |frame| {
        match segment::parse(frame, |message| table.on_too_big(&message)) {
            Ok(segment) => {
                census.tcp += 1;
                if let Some(overlap) = &mut overlap {
                    overlap.take(frame.file, &segment);
                }
                table.take(&segment, sink);
            }
            Err(skip) => census.skip(skip),
        }
    })?;
    if overlap.is_some_and(|it| it.is_found()) {
        log::warn!(
            "the files show the same packets at two points, which `read` cannot put together; \
             `least-bpf compare A B` counts the loss between them"
        );
    }
    let mut warnings = Warnings::default();
    let skipped = census.finish(&mut warnings)?;
    if ending == Ending::Damaged {
        warnings.insert(Warning::Truncated);
    }
    table.finish(warnings, skipped, sink);
    Ok(())
}
