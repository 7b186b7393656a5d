//! Recordings: the events of a run, in a file that gives the same figures anywhere.
//!
//! `docs/formats.md` describes the format. Version 1 must stay readable for good. This module
//! frames the records, and `least_core::event::codec` encodes the event in each.

mod format;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::format::MAGIC;
pub(crate) use self::reader::read;
pub(crate) use self::writer::Recorder;
