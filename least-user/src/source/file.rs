//! Tells what a file holds by its first bytes, and reads it.

use std::io::{BufReader, Read};

use anyhow::{Context, Result, bail, ensure};
use least_core::compare::{Sighting, Sockets};

use super::capture::{self, Part, Waiting};
use super::filter::Filter;
use super::unpack::Unpacked;
use super::{Sink, recording};
use crate::event::{Event, Kind, Warning, Warnings};

/// Passes on the events of a recording or a capture, either of which may be compressed. `name`
/// goes before its errors.
pub(crate) fn read(
    name: &str,
    input: impl Read,
    filter: &Filter,
    max_connections: usize,
    sink: &mut impl Sink,
) -> Result<()> {
    let name = || name.to_owned();
    let input = Unpacked::new(input).with_context(name)?;
    if input.start().starts_with(&recording::MAGIC) {
        let input = BufReader::with_capacity(1 << 16, input);
        return recording::read(input, filter, max_connections, sink).with_context(name);
    }
    let file = Waiting::new(name(), part(input).with_context(name)?, None::<fn() -> _>);
    capture::read(vec![file], filter, max_connections, sink)
}

/// Passes on the events of a capture that is split over several files. `open` opens the file with
/// an index into `names`, and tells whether that file can be opened again.
pub(crate) fn read_parts<R: Read>(
    names: &[String],
    open: impl Fn(usize) -> Result<(R, bool)>,
    filter: &Filter,
    max_connections: usize,
    sink: &mut impl Sink,
) -> Result<()> {
    let mut files = Vec::new();
    let open = &open;
    for (index, name) in names.iter().enumerate() {
        let (input, can_reopen) = open(index)?;
        let input = Unpacked::new(input).context(name.clone())?;
        // tcpdump leaves its newest file empty until it has filled a buffer.
        if input.start().is_empty() {
            log::warn!("{name}: it is empty, and is left out");
            continue;
        }
        let reopen = can_reopen.then_some(move || part(Unpacked::new(open(index)?.0)?));
        let part = part(input).context(name.clone())?;
        files.push(Waiting::new(name.clone(), part, reopen));
    }
    ensure!(!files.is_empty(), "all the files are empty; capture again");
    capture::read(files, filter, max_connections, sink)
}

/// Passes on a sighting of each connection in a recording or a capture, and gives the warnings on
/// the file as a whole.
pub(crate) fn sight(
    name: &str,
    input: impl Read,
    max_connections: usize,
    mut sink: impl FnMut(Sighting),
) -> Result<Warnings> {
    let name = || name.to_owned();
    let input = Unpacked::new(input).with_context(name)?;
    if !input.start().starts_with(&recording::MAGIC) {
        let file = Waiting::new(name(), part(input).with_context(name)?, None::<fn() -> _>);
        return capture::sightings::read(file, max_connections, sink);
    }
    let mut sockets = Sockets::default();
    let mut warnings = Warnings::default();
    let observe = &mut |event: &Event| {
        if let Kind::Health(health) = &event.kind {
            warnings = health.warnings;
            if health.connections_missed > 0 {
                warnings.insert(Warning::ConnectionsMissed);
            }
        }
        sockets.observe(event).into_iter().for_each(&mut sink);
    };
    let input = BufReader::with_capacity(1 << 16, input);
    recording::read(input, &Filter::default(), max_connections, observe).with_context(name)?;
    sockets.finish().for_each(sink);
    Ok(warnings)
}

fn part(input: Unpacked) -> Result<Part> {
    match input.start() {
        start if capture::is_capture(start) => Part::new(input),
        start if start.starts_with(&recording::MAGIC) => {
            bail!(
                "it is a recording, and no part of a capture; read it alone, or give the two ends' to `least-bpf compare`"
            )
        }
        start => bail!(refusal(start)),
    }
}

/// Other tools' captures, by their first bytes.
const FOREIGN: &[(&[u8], &str)] = &[
    (b"snoop\0", "snoop"),
    (b"btsnoop\0", "btsnoop"),
    (b"GMBU", "NetMon"),
    (b"RTSS", "NetMon"),
    (b"XCP\0", "NetXRay or Sniffer"),
    (b"VL\0\0", "NetXRay or Sniffer"),
    (b"TRSNIFF data", "Sniffer"),
    (b"iptrace ", "iptrace"),
    (b"\x7fver", "Omnipeek"),
    (b"ObserverPktBuffer", "Observer"),
    (b"TR\0d\0", "nettl"),
    (b"\0\0\0\x01\0\0\0\0\0\x07\xd0\0", "nettl"),
    (b"\xaa\xaa\xaa\xaa", "5View"),
    (b"\x05VNF", "Visual Networks"),
    (b"\x01\x10\x4c\0", "LANalyzer"),
    (b"cpse", "Capsa"),
    (b"\0\0\x02\0\x12\x05\0\x10", "K12"),
];

/// Names a format that cannot be read, and the remedy.
fn refusal(start: &[u8]) -> String {
    const WANTED: &str = "give a file from `tcpdump -w`, Wireshark or `least-bpf --write`";
    const EDITCAP: &str = "convert it with `editcap -F pcapng FILE NEW`";
    if let Some((_, name)) = FOREIGN.iter().find(|(magic, _)| start.starts_with(magic)) {
        return format!("it is a capture in the format of {name}; {EDITCAP}");
    }
    let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    let is_utf8 = str::from_utf8(start).map_or_else(|error| error.error_len().is_none(), |_| true);
    match start {
        [] => format!("it is empty; {WANTED}"),
        [b'7', b'z', 0xbc, 0xaf, ..] => {
            "it is a 7-Zip archive; use `7z x -so FILE | least-bpf read -`".to_owned()
        }
        [b'P', b'K', 3 | 5, ..] => {
            "it is a zip archive; use `unzip -p FILE | least-bpf read -`".to_owned()
        }
        _ if start.starts_with(b"\x89LEAST") => {
            "it is a recording that was cut short or copied as text; copy it again".to_owned()
        }
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
            format!("it is UTF-16 text, as PowerShell's `>` makes of anything; {WANTED}")
        }
        _ if is_utf8 && start.iter().all(is_text) => match start.trim_ascii_start() {
            [b'{' | b'[', ..] => format!("it is JSON, which holds no packets; {WANTED}"),
            _ => format!("it is text, which holds no packets; {WANTED}"),
        },
        _ => {
            let magic = &start[..start.len().min(4)];
            format!(
                "its format is unknown (it begins with {magic:02x?}); if Wireshark opens it, {EDITCAP}, \
                 or for Windows' ETL with `pktmon etl2pcap FILE`"
            )
        }
    }
}
