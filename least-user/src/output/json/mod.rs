//! JSON Lines.

#[cfg(test)]
mod tests;

use std::io::{self, Write};

use serde::Serialize;

use super::groups::Groups;
use super::schema::{
    ConnectionLine, EventLine, GroupLine, HandshakeLine, InboundLine, SummaryLine,
};
use super::{Direction, Output};
use crate::Tracker;
use crate::report::{Summary, Update};

pub(super) struct Json<W> {
    out: W,
    groups: Option<Groups>,
    direction: Direction,
}

impl<W: Write> Json<W> {
    pub(super) fn new(out: W, groups: Option<Groups>, direction: Direction) -> Self {
        Self {
            out,
            groups,
            direction,
        }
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
        self.line(&SummaryLine::new(summary, self.direction, is_final))?;
        self.flush()
    }
}

impl<W: Write> Output for Json<W> {
    fn update(&mut self, update: &Update) -> io::Result<()> {
        self.groups
            .iter_mut()
            .for_each(|groups| groups.update(update));
        match update {
            Update::Closed(row) if self.direction.has_out() => self.line(&ConnectionLine::new(row)),
            Update::Judged(judged) if self.direction.has_out() => {
                self.line(&EventLine::new(judged))
            }
            Update::Inbound(row) if self.direction.has_in() => self.line(&InboundLine::new(row)),
            Update::Handshake(handshake, at) => self.line(&HandshakeLine::new(handshake, *at)),
            _ => Ok(()),
        }
    }

    fn interim(&mut self, tracker: &Tracker) -> io::Result<()> {
        if self.direction.has_out() {
            tracker
                .connections()
                .try_for_each(|row| self.line(&ConnectionLine::new(&row)))?;
        }
        if self.direction.has_in() {
            tracker
                .inbound()
                .try_for_each(|row| self.line(&InboundLine::new(&row)))?;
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
