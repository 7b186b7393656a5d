//! Tells what a file holds by its first bytes, and reads it.

use std::io::{self, BufReader, ErrorKind, Read};

use anyhow::{Result, bail};
use flate2::read::MultiGzDecoder;

use super::filter::{Filter, Filtered};
use super::{Sink, capture, recording};
use crate::event::Event;

const GZIP: [u8; 2] = [0x1f, 0x8b];
/// Enough to tell text from a format unknown.
const SAMPLE: u64 = 24;

/// Passes on the events of a recording or a capture, either of which may be in gzip.
pub(crate) fn read(
    mut input: impl Read,
    filter: &Filter,
    max_connections: usize,
    sink: &mut impl Sink,
) -> Result<()> {
    let mut start = sample(&mut input)?;
    let mut input: Box<dyn Read> = Box::new(input);
    if start.starts_with(&GZIP) {
        input = Box::new(Gzip(MultiGzDecoder::new(
            io::Cursor::new(start).chain(input),
        )));
        start = sample(&mut input)?;
        if start.is_empty() {
            bail!("its gzip data is empty, or damaged from the start; copy the file again");
        }
    }
    let input = start.as_slice().chain(input);
    if start.starts_with(&recording::MAGIC) {
        let input = BufReader::with_capacity(1 << 16, input);
        recording::read(input, filter, max_connections, sink)
    } else if capture::is_capture(&start) {
        // A connection is read if either direction matches, and only that one is reported.
        let mut sink = Filtered::new(filter.clone(), sink);
        capture::read(input, filter, max_connections, &mut sink)
    } else {
        bail!(refusal(&start))
    }
}

/// All the events of a recording or a capture, for experiments that replay them many times.
pub fn events(input: impl Read) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    read(input, &Filter::default(), usize::MAX, &mut events)?;
    Ok(events)
}

fn sample(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    match input.take(SAMPLE).read_to_end(&mut start) {
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
        _ => Ok(start),
    }
}

/// Makes damaged gzip data look like a file that ends early, which still gives a report.
struct Gzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput | ErrorKind::InvalidData => ErrorKind::UnexpectedEof.into(),
            _ => error,
        })
    }
}

/// Names a format that cannot be read, and the remedy.
fn refusal(start: &[u8]) -> String {
    const WANTED: &str = "give a file from `tcpdump -w`, Wireshark or `least-bpf --write`";
    let packed = |name: &str| {
        format!("it is compressed with {name}; use `{name} -dc FILE | least-bpf read -`")
    };
    let foreign = |name: &str| {
        format!("it is a {name} capture; convert it with `editcap -F pcapng FILE NEW`")
    };
    let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    let is_utf8 = str::from_utf8(start).map_or_else(|error| error.error_len().is_none(), |_| true);
    match start {
        [] => format!("it is empty; {WANTED}"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => packed("zstd"),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => packed("xz"),
        [b'B', b'Z', b'h', ..] => packed("bzip2"),
        [0x04, 0x22, 0x4d, 0x18, ..] => packed("lz4"),
        [0x1f, 0x8b, ..] => packed("gzip").replace("gzip;", "gzip twice;"),
        [b'P', b'K', 3 | 5, ..] => {
            "it is a zip archive; use `unzip -p FILE | least-bpf read -`".to_owned()
        }
        _ if start.starts_with(b"snoop\0") => foreign("snoop"),
        _ if start.starts_with(b"GMBU") || start.starts_with(b"RTSS") => foreign("NetMon"),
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
            format!("its format is unknown (it begins with {magic:02x?}); {WANTED}")
        }
    }
}
