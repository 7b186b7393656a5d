//! Writes a recording as the run goes.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::BufMut;

use super::codec::{Field, encode};
use super::{END, MAGIC, ORIGIN, VERSION};
use crate::event::Event;

/// Records wait until they fill this, or until the next flush.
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
            ORIGIN.put(body);
            unix_nanos.put(body);
            Arc::<str>::from(env!("CARGO_PKG_VERSION")).put(body);
            Arc::<str>::from(kernel).put(body);
        });
        recorder.flush()?;
        Ok(recorder)
    }

    pub(crate) fn record(&mut self, event: &Event) -> io::Result<()> {
        self.frame(|body| encode(event, body));
        match self.buffer.len() {
            BUFFER.. => self.flush(),
            _ => Ok(()),
        }
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        let written = self.out.write_all(&self.buffer);
        self.buffer.clear();
        written
    }

    /// Marks the recording as whole.
    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.frame(|body| END.put(body));
        self.flush()
    }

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
