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
    line: Vec<u8>,
}

impl<W: Write> Json<W> {
    pub(super) fn new(out: W) -> Self {
        Self {
            out,
            line: Vec::new(),
        }
    }

    /// Escapes all but ASCII: JSON allows bare C1 and bidirectional controls, which a terminal obeys.
    /// They can stand only inside strings, where any character may be escaped.
    pub(super) fn line(&mut self, object: impl Serialize) -> io::Result<()> {
        const DELETE: u8 = 0x7f;
        self.line.clear();
        serde_json::to_writer(&mut self.line, &object)?;
        self.line.push(b'\n');
        if self.line.iter().copied().fold(0, u8::max) < DELETE {
            return self.out.write_all(&self.line);
        }
        for unit in String::from_utf8_lossy(&self.line).encode_utf16() {
            if unit < DELETE.into() {
                self.out.write_all(&[unit as u8])?;
            } else {
                write!(self.out, "\\u{unit:04x}")?;
            }
        }
        Ok(())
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
