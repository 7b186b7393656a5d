//! The files of one capture, merged in the order of their packets' times.

use std::io::Read;
use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::frame::Frame;
use super::input::{Ending, Input};
use super::{pcap, pcapng};
use crate::event::Nanos;
use crate::source::unpack::Unpacked;

/// The most files whose times overlap.
const MAX_OPEN: usize = 64;

/// A frame that lies at the start of the input.
#[derive(Default)]
pub(super) struct Record {
    pub(super) time: Nanos,
    pub(super) link: u16,
    pub(super) interface: u32,
    pub(super) wire_len: u32,
    /// Where the frame lies in the record, and the length of the whole record.
    pub(super) bytes: Range<usize>,
    pub(super) len: usize,
}

enum Format {
    Pcap(pcap::Reader),
    Pcapng(pcapng::Reader),
}

/// One file, and its next frame.
pub(crate) struct Part<'a> {
    input: Input<Unpacked<'a>>,
    format: Format,
    next: Result<Record, Ending>,
    latest: Nanos,
}

impl<'a> Part<'a> {
    pub(crate) fn new(input: Unpacked<'a>) -> Result<Self> {
        let format = match pcap::Reader::of(input.start()) {
            Some(reader) => Format::Pcap(reader),
            None => Format::Pcapng(pcapng::Reader::default()),
        };
        let mut part = Self {
            input: Input::new(input),
            format,
            next: Ok(Record::default()),
            latest: 0,
        };
        part.advance()?;
        Ok(part)
    }

    #[inline(always)]
    fn advance(&mut self) -> Result<()> {
        if let Ok(record) = &self.next {
            self.input.skip(record.len)?;
            self.next = next(&mut self.format, &mut self.input)?;
        }
        if let Some(time) = self.time().filter(|&time| time > self.latest) {
            self.latest = time;
            self.input.inner.note_progress();
        }
        Ok(())
    }

    fn time(&self) -> Option<Nanos> {
        self.next.as_ref().ok().map(|record| record.time)
    }

    /// Passes on the frames up to `until`, and always one. `slot` tells overlapping files apart.
    fn play(&mut self, until: Nanos, slot: usize, take: &mut impl FnMut(&Frame)) -> Result<()> {
        while let Ok(record) = &self.next {
            take(&Frame {
                time: record.time,
                link: record.link,
                interface: record.interface ^ (slot as u32) << 16,
                wire_len: record.wire_len,
                bytes: self.input.held(record.bytes.clone()),
            });
            self.advance()?;
            if self.time().is_some_and(|time| time > until) {
                break;
            }
        }
        Ok(())
    }
}

#[inline(always)]
fn next(format: &mut Format, input: &mut Input<impl Read>) -> Result<Result<Record, Ending>> {
    match format {
        Format::Pcap(reader) => reader.next(input),
        Format::Pcapng(reader) => reader.next(input),
    }
}

/// A file that waits for its turn. Thousands may, so most are closed meanwhile.
pub(crate) struct Waiting<'a> {
    name: String,
    first: Option<Nanos>,
    open: Box<dyn FnOnce() -> Result<Part<'a>> + 'a>,
}

impl<'a> Waiting<'a> {
    /// `name` goes before its errors. `reopen` is absent if the file can be read only once.
    pub(crate) fn new(
        name: String,
        part: Part<'a>,
        reopen: Option<impl FnOnce() -> Result<Part<'a>> + 'a>,
    ) -> Self {
        let first = part.time();
        match reopen {
            Some(reopen) => Self {
                name,
                first,
                open: Box::new(reopen),
            },
            None => Self {
                name,
                first,
                open: Box::new(|| Ok(part)),
            },
        }
    }
}

/// Passes on every frame, and tells whether any file was damaged.
pub(super) fn merge(mut waiting: Vec<Waiting>, mut take: impl FnMut(&Frame)) -> Result<Ending> {
    waiting.sort_by_key(|file| file.first);
    let mut waiting = waiting.into_iter().peekable();
    // In the order of their beginnings, which settles ties.
    let mut open: Vec<(Part, String, usize)> = Vec::new();
    let mut ending = Ending::Whole;
    loop {
        open.retain(|(part, ..)| {
            if matches!(part.next, Err(Ending::Damaged)) {
                ending = Ending::Damaged;
            }
            part.next.is_ok()
        });
        let times = || open.iter().map(|(part, ..)| part.time()).zip(0..);
        let earliest = times().min();
        if let Some(file) =
            waiting.next_if(|file| earliest.is_none_or(|(time, _)| file.first < time))
        {
            ensure!(
                open.len() < MAX_OPEN,
                "more than {MAX_OPEN} of the files overlap in time; join them with `mergecap -w NEW FILES`"
            );
            let slot = (0..)
                .find(|&slot| open.iter().all(|it| it.2 != slot))
                .unwrap_or(0);
            open.push(((file.open)().context(file.name.clone())?, file.name, slot));
        } else if let Some((_, index)) = earliest {
            let others = times()
                .filter(|&(_, other)| other != index)
                .map(|(time, _)| time);
            let until = others
                .chain(waiting.peek().map(|file| file.first))
                .flatten()
                .min();
            let (part, name, slot) = &mut open[index];
            part.play(until.unwrap_or(Nanos::MAX), *slot, &mut take)
                .with_context(|| name.clone())?;
        } else {
            return Ok(ending);
        }
    }
}
