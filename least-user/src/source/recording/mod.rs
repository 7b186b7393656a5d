//! Recordings: the events of a run, in a file that gives the same figures anywhere.
//!
//! `docs/formats.md` describes the format. Version 1 must stay readable for good.

mod codec;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::codec::decode;
pub(crate) use self::reader::read;
pub(crate) use self::writer::Recorder;

/// The first bytes. As in PNG, they do not survive a transfer as text.
pub(crate) const MAGIC: [u8; 8] = *b"\x89LEAST\r\n";

/// Goes up when an older reader would misread a file, not when a record or a field is appended.
const VERSION: u32 = 1;

/// The type of the first record, which tells where and when the recording was made.
const ORIGIN: u8 = 0;
/// The type of the last record. A file without it was cut short.
const END: u8 = 255;
