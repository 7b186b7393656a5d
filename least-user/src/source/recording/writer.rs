//! Writes a recording as the run goes.

use std::io::{self, Write};

use bytes::BufMut;

use super::format::{END, MAGIC, ORIGIN, VERSION};
use crate::event::Event;
use crate::event::codec::encode;

/// Records are written once this many bytes of them wait, or at the next flush.
const BUFFER: usize = 64 * 1024;

pub(crate) struct Recorder<W> {
    out: W,
    buffer: Vec<u8>,
}

impl<W: Write> Recorder<W> {
    /// `unix_nanos` is the wall-clock time, and `kernel` the release, for whoever gets the file.
    pub(crate) fn start(out: W, unix_nanos: u64, kernel: &str) -> io::Result<Self> {
        let mut buffer = MAGIC.to_vec();
        buffer.put_u32_le(VERSION);
        let mut recorder = Self { out, buffer };
        recorder.frame(|body| {
            body.put_u8(ORIGIN);
            body.put_u64_le(unix_nanos);
            for text in [env!("CARGO_PKG_VERSION"), kernel] {
                body.put_u16_le(text.len() as u16);
                body.put_slice(text.as_bytes());
            }
        });
        recorder.flush()?;
        Ok(recorder)
    }

    pub(crate) fn record(&mut self, event: &Event) -> io::Result<()> {
        self.frame(|body| encode(event, body));
        if self.buffer.len() >= BUFFER {
            self.flush()?;
        }
        Ok(())
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        let written = self.out.write_all(&self.buffer);
        self.buffer.clear();
        written
    }

    /// Marks the recording as whole.
    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.frame(|body| body.put_u8(END));
        self.flush()
    }

    /// Appends a record: the body's length, the body that `fill` writes, and its checksum.
    fn frame(&mut self, fill: impl FnOnce(&mut Vec<u8>)) {
        let body = self.buffer.len() + size_of::<u16>();
        self.buffer.put_u16_le(0);
        fill(&mut self.buffer);
        let len = (self.buffer.len() - body) as u16;
        self.buffer[body - size_of::<u16>()..body].copy_from_slice(&len.to_le_bytes());
        let checksum = crc32fast::hash(&self.buffer[body..]);
        self.buffer.put_u32_le(checksum);
    }
}
