//! JSON Lines.

#[cfg(test)]
mod tests;

use std::io::{self, Write};

use serde::Serialize;

use super::report::{Output, Report};
use super::row::Item;
use super::schema;

pub(super) struct Json<W> {
    out: W,
}

impl<W: Write> Json<W> {
    pub(super) fn new(out: W) -> Self {
        Self { out }
    }

    fn line(&mut self, object: impl Serialize) -> io::Result<()> {
        let mut serializer = serde_json::Serializer::with_formatter(&mut self.out, Ascii);
        object.serialize(&mut serializer)?;
        self.out.write_all(b"\n")
    }
}

impl<W: Write> Output for Json<W> {
    fn take(&mut self, item: &Item) -> io::Result<()> {
        match item {
            Item::Row(row) => self.line(schema::row(row)),
            Item::Judged(judged) => self.line(schema::event(judged)),
            Item::Handshake(handshake, at) => self.line(schema::handshake(handshake, *at)),
            Item::Period(period) => self.line(schema::period(period)),
        }
    }

    fn report(&mut self, report: &Report) -> io::Result<()> {
        for row in report.open.iter() {
            self.line(schema::row(&row))?;
        }
        if let Some(groups) = report.groups {
            for (key, group) in groups.worst_first() {
                self.line(schema::group(groups.by, key, group, report.is_final))?;
            }
        }
        self.line(schema::summary(
            report.summary,
            report.directions(),
            report.is_final,
        ))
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
