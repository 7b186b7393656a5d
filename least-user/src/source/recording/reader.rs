//! Plays a recording back.

use std::io::{self, ErrorKind, Read};

use anyhow::{Result, ensure};
use foldhash::HashSet;

use super::format::{END, MAGIC, ORIGIN, VERSION};
use crate::event::codec::{decode, is_event};
use crate::event::{Health, Kind, Source, Warning};
use crate::source::Sink;
use crate::source::filter::Filter;

/// Passes on every event up to the end, or up to the first damage, which it then warns of.
///
/// `input` begins with [`MAGIC`], and should be buffered. Of the connections that `filter` matches,
/// those beyond `max_connections` open at once are counted as missed.
pub(crate) fn read(
    mut input: impl Read,
    filter: &Filter,
    max_connections: usize,
    sink: &mut impl Sink,
) -> Result<()> {
    let mut header = [0; MAGIC.len() + size_of::<u32>()];
    let mut is_intact = fill(&mut input, &mut header)?;
    let [.., a, b, c, d] = header;
    let version = u32::from_le_bytes([a, b, c, d]);
    ensure!(
        !is_intact || version == VERSION,
        "it is a recording of format version {version}, and this release reads version \
         {VERSION}; upgrade least-bpf"
    );

    let mut buffer = Vec::new();
    let mut time = 0;
    let mut health = Health::default();
    let mut open = HashSet::default();
    let mut missed = 0;
    let mut is_whole = false;
    let mut origin = None;
    while is_intact && let Some((&tag, fields)) = next(&mut input, &mut buffer)?.split_first() {
        if tag == END {
            // Two files joined by `cat` must not pass for the first alone.
            is_whole = !fill(&mut input, &mut [0])?;
            break;
        }
        let Some(event) = decode(tag, fields) else {
            if tag == ORIGIN {
                origin = fields.first_chunk().copied().map(u64::from_le_bytes);
            }
            // A record of an unknown type comes from a later release, and is passed over.
            is_intact = !is_event(tag);
            continue;
        };
        time = event.time;
        // A recording that has no `Source` event began at about the time in its first record.
        if let Some(unix_time) = origin.take()
            && !matches!(event.kind, Kind::Source(_))
        {
            let mut source = Source::default();
            source.unix_time = unix_time;
            sink.emit(time, event.connection, Kind::Source(source));
        }
        match &event.kind {
            Kind::Health(latest) => health = *latest,
            kind if !filter.admits(kind) => continue,
            Kind::Open(_) if open.len() < max_connections => {
                open.insert(event.connection);
            }
            Kind::Open(_) if !open.contains(&event.connection) => {
                missed += 1;
                continue;
            }
            Kind::Close | Kind::Forget => {
                open.remove(&event.connection);
            }
            _ => {}
        }
        sink.observe(&event);
    }
    if !is_whole {
        health.warnings.insert(Warning::Truncated);
    } else if missed == 0 {
        return Ok(());
    }
    health.connections_missed = health.connections_missed.saturating_add(missed);
    sink.emit(time, 0, Kind::Health(health));
    Ok(())
}

/// The body of the next record; empty if that record is cut short or fails its checksum.
fn next<'a>(input: &mut impl Read, buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
    let mut len = [0; 2];
    if !fill(input, &mut len)? {
        return Ok(&[]);
    }
    let len = usize::from(u16::from_le_bytes(len));
    buffer.resize(len + size_of::<u32>(), 0);
    let is_whole = fill(input, buffer)?;
    let (body, checksum) = buffer.split_at(len);
    let is_sound = is_whole && crc32fast::hash(body).to_le_bytes() == checksum;
    Ok(if is_sound { body } else { &[] })
}

/// Fills `buffer`, and gives false if the input ends first.
fn fill(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<bool> {
    match input.read_exact(buffer) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        result => result.map(|()| true),
    }
}
