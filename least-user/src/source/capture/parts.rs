//! The files of one capture, merged in the order of their packets' times.

use anyhow::{Context, Result, ensure};
use least_core::units::Time;

use super::frame::Frame;
use super::input::{Ending, Input, Record};
use super::{pcap, pcapng};
use crate::source::unpack::Unpacked;

/// The most files whose times overlap.
const MAX_OPEN: usize = 64;

enum Format {
    Pcap(pcap::Reader),
    Pcapng(pcapng::Reader),
}

/// One file, and its next frame.
pub(crate) struct Part<'a> {
    input: Input<Unpacked<'a>>,
    format: Format,
    next: Result<Record, Ending>,
    /// The latest time in the file so far.
    latest: Time,
    /// The file's place among all, in the order of their first packets.
    number: usize,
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
            latest: Time(0),
            number: 0,
        };
        part.advance()?;
        Ok(part)
    }

    #[inline(always)]
    fn advance(&mut self) -> Result<()> {
        if let Ok(record) = &self.next {
            self.input.skip(record.len)?;
            self.next = match &mut self.format {
                Format::Pcap(reader) => reader.next(&mut self.input)?,
                Format::Pcapng(reader) => reader.next(&mut self.input)?,
            };
        }
        if let Some(time) = self.time().filter(|&time| time > self.latest) {
            self.latest = time;
            self.input.inner.note_progress();
        }
        Ok(())
    }

    fn time(&self) -> Option<Time> {
        self.next.as_ref().ok().map(|record| record.time)
    }

    /// Passes on at least one frame, and all up to `until`. `slot` tells overlapping files apart.
    fn play(&mut self, until: Time, slot: usize, take: &mut impl FnMut(&Frame)) -> Result<()> {
        while let Ok(record) = &self.next {
            take(&Frame {
                time: record.time,
                file: self.number,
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

/// A file that waits for its turn. There may be thousands, so each is closed meanwhile if it can be.
pub(crate) struct Waiting<'a> {
    name: String,
    first: Option<Time>,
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
        let open: Box<dyn FnOnce() -> _> = match reopen {
            Some(reopen) => Box::new(reopen),
            None => Box::new(|| Ok(part)),
        };
        Self { name, first, open }
    }
}

/// Passes on every frame, and tells whether any file was damaged.
pub(super) fn merge(mut waiting: Vec<Waiting>, mut take: impl FnMut(&Frame)) -> Result<Ending> {
    waiting.sort_by_key(|file| file.first);
    let mut waiting = waiting.into_iter().peekable();
    // The open files with their names and slots. Of two frames with one time, the earlier file's wins.
    let mut open: Vec<(Part, String, usize)> = Vec::new();
    let mut ending = Ending::Whole;
    let mut opened = 0;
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
            let is_free = |slot: &usize| open.iter().all(|(.., taken)| taken != slot);
            let slot = (0..).find(is_free).unwrap_or(0);
            let mut part = (file.open)().context(file.name.clone())?;
            part.number = opened;
            opened += 1;
            open.push((part, file.name, slot));
        } else if let Some((_, index)) = earliest {
            let others = times().filter(|&(_, other)| other != index);
            let next_file = waiting.peek().and_then(|file| file.first);
            let until = others.filter_map(|(time, _)| time).chain(next_file).min();
            let (part, name, slot) = &mut open[index];
            part.play(until.unwrap_or(Time(u64::MAX)), *slot, &mut take)
                .with_context(|| name.clone())?;
        } else {
            return Ok(ending);
        }
    }
}
