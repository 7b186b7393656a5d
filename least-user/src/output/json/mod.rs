//! JSON Lines.

#[cfg(test)]
mod tests;

use std::io::{self, Write};

use serde::Serialize;

use super::Output;
use super::groups::Groups;
use super::schema::{ConnectionLine, EventLine, GroupLine, SummaryLine};
use crate::Tracker;
use crate::report::{Summary, Update};

pub(super) struct Json<W> {
    out: W,
    groups: Option<Groups>,
}

impl<W: Write> Json<W> {
    pub(super) fn new(out: W, groups: Option<Groups>) -> Self {
        Self { out, groups }
    }

    fn line(&mut self, object: &impl Serialize) -> io::Result<()> {
        object.serialize(&mut serde_json::Serializer::with_formatter(
            &mut self.out,
            Ascii,
        ))?;
        self.out.write_all(b"\n")
    }

    fn end(&mut self, groups: Option<Groups>, summary: &Summary, is_final: bool) -> io::Result<()> {
        if let Some(groups) = groups {
            for (key, group) in groups.worst_first() {
                self.line(&GroupLine::new(groups.by, key, group, is_final))?;
            }
        }
        self.line(&SummaryLine::new(summary, is_final))?;
        self.flush()
    }
}

impl<W: Write> Output for Json<W> {
    fn update(&mut self, update: &Update) -> io::Result<()> {
        match update {
            Update::Closed(row) => {
                self.groups.iter_mut().for_each(|groups| groups.add(row));
                self.line(&ConnectionLine::new(row))
            }
            Update::Judged(judged) => self.line(&EventLine::new(judged)),
            _ => Ok(()),
        }
    }

    fn interim(&mut self, tracker: &Tracker) -> io::Result<()> {
        for row in tracker.connections() {
            self.line(&ConnectionLine::new(&row))?;
        }
        let groups = self.groups.as_mut().map(|groups| groups.with_open(tracker));
        self.end(groups, &tracker.summary(), false)
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        let groups = self.groups.take();
        self.end(groups, summary, true)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Escapes all but ASCII: JSON allows bare C1 and bidirectional controls, which a terminal obeys.
struct Ascii;

impl serde_json::ser::Formatter for Ascii {
    fn write_string_fragment<W>(&mut self, out: &mut W, text: &str) -> io::Result<()>
    where
        W: Write + ?Sized,
    {
        if text.bytes().all(|byte| byte < 0x7f) {
            return out.write_all(text.as_bytes());
        }
        text.encode_utf16().try_for_each(|unit| match unit {
            ..0x7f => out.write_all(&[unit as u8]),
            _ => write!(out, "\\u{unit:04x}"),
        })
    }
}
