//! A buffer over a stream, in which a file's records are parsed without being copied.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;

use least_core::units::Time;

/// The longest record held. The largest packet, under BIG TCP, has 512 KiB.
pub(super) const MAX_RECORD: usize = 1 << 20;
/// The size of a read, which is small enough to stay in the processor's cache.
const CHUNK: usize = 1 << 17;

/// A frame that lies at the start of the input.
#[derive(Default)]
pub(super) struct Record {
    pub(super) time: Time,
    pub(super) link: u16,
    pub(super) interface: u32,
    pub(super) wire_len: u32,
    /// Where the frame lies in the record, and the length of the whole record.
    pub(super) bytes: Range<usize>,
    pub(super) len: usize,
}

/// How a file ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    Whole,
    Damaged,
}

/// The byte order of a file's own fields.
#[derive(Clone, Copy, Default)]
pub(super) struct Order {
    pub(super) is_big: bool,
}

impl Order {
    pub(super) fn u16(self, bytes: &[u8], at: usize) -> u16 {
        let le = u16::from_le_bytes([bytes[at], bytes[at + 1]]);
        if self.is_big { le.swap_bytes() } else { le }
    }

    pub(super) fn u32(self, bytes: &[u8], at: usize) -> u32 {
        let le = u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        if self.is_big { le.swap_bytes() } else { le }
    }
}

pub(super) struct Input<R> {
    pub(super) inner: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The stream itself said that it was cut short, as a decompressor can.
    is_cut: bool,
}

impl<R: Read> Input<R> {
    pub(super) fn new(inner: R) -> Self {
        Self {
            inner,
            buffer: vec![0; CHUNK],
            start: 0,
            end: 0,
            is_cut: false,
        }
    }

    /// The next `len` bytes, unless the stream ends first or they exceed [`MAX_RECORD`].
    #[inline]
    pub(super) fn peek(&mut self, len: usize) -> io::Result<Option<&[u8]>> {
        let is_there = self.end - self.start >= len || len <= MAX_RECORD && self.fill(len)?;
        Ok(is_there.then(|| &self.buffer[self.start..self.start + len]))
    }

    /// Some of the bytes that were last peeked at.
    pub(super) fn held(&self, range: Range<usize>) -> &[u8] {
        &self.buffer[self.start..][range]
    }

    /// Passes over `len` bytes, and tells whether there were as many.
    #[inline]
    pub(super) fn skip(&mut self, mut len: usize) -> io::Result<bool> {
        while len > self.end - self.start {
            len -= self.end - self.start;
            self.start = self.end;
            if !self.fill(1)? {
                return Ok(false);
            }
        }
        self.start += len;
        Ok(true)
    }

    /// How the file ended, given that no further record could be read.
    pub(super) fn ending(&self) -> Ending {
        if self.is_cut || self.start < self.end {
            return Ending::Damaged;
        }
        Ending::Whole
    }

    #[cold]
    fn fill(&mut self, len: usize) -> io::Result<bool> {
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        self.buffer.resize(self.buffer.len().max(len), 0);
        while self.end < len && !self.is_cut {
            match self.inner.read(&mut self.buffer[self.end..]) {
                Ok(0) => break,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.is_cut = true,
                Err(error) => return Err(error),
            }
        }
        Ok(self.end >= len)
    }
}
