//! Undoes the compression that a file's first bytes show, in bounded memory.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::rc::Rc;

use anyhow::{Result, ensure};
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError::SkipFrame};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

/// How many first bytes are looked at: enough to tell text from an unknown format.
const SAMPLE: u64 = 24;
/// A download tool may compress once more.
const MAX_LAYERS: usize = 2;
/// The most history that a decompressor may keep: twice what `xz -9` asks for.
const MAX_WINDOW: u32 = 128 << 20;
/// A file is taken for a compression bomb if it unpacks to so many bytes, at such a ratio, while
/// the times of its packets stand still.
const BOMB_BYTES: u64 = 64 << 20;
const BOMB_RATIO: u64 = 100;

type Stream<'a> = Box<dyn Read + 'a>;

/// A file's content.
pub(crate) struct Unpacked<'a> {
    start: Vec<u8>,
    stream: Stream<'a>,
    /// The bytes read from the file, and those given out, since the last sign of progress.
    packed: Rc<Cell<u64>>,
    unpacked: u64,
}

impl<'a> Unpacked<'a> {
    pub(crate) fn new(file: impl Read + 'a) -> Result<Self> {
        let packed = Rc::default();
        let mut stream: Stream = Box::new(Counted(file, Rc::clone(&packed)));
        let mut layers = 0;
        loop {
            let mut start = Vec::new();
            match stream.by_ref().take(SAMPLE).read_to_end(&mut start) {
                Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error.into()),
                _ => stream = Box::new(Cursor::new(start.clone()).chain(stream)),
            }
            ensure!(
                layers == 0 || !start.is_empty(),
                "its compressed data is empty, or damaged from the start; copy the file again"
            );
            let Some(decoder) = decoder(&start) else {
                return Ok(Self {
                    start,
                    stream,
                    packed,
                    unpacked: 0,
                });
            };
            layers += 1;
            ensure!(
                layers <= MAX_LAYERS,
                "it is compressed more than {MAX_LAYERS} times over; if you trust it, unpack it first"
            );
            let input = BufReader::with_capacity(1 << 16, stream);
            stream = Box::new(Forgiving(decoder(input)));
        }
    }

    /// The first bytes of the content.
    pub(crate) fn start(&self) -> &[u8] {
        &self.start
    }

    /// Notes that the packets' times have advanced, which restarts the test for a bomb.
    pub(crate) fn note_progress(&mut self) {
        self.unpacked = 0;
        self.packed.set(0);
    }
}

impl Read for Unpacked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unpacked > BOMB_BYTES && self.unpacked / BOMB_RATIO > self.packed.get() {
            return Err(io::Error::other(
                "it unpacks to far more than a capture does, as a compression bomb would; if you \
                 trust it, unpack it into `least-bpf read -`",
            ));
        }
        let count = self.stream.read(buffer)?;
        self.unpacked += count as u64;
        Ok(count)
    }
}

fn decoder<'a>(start: &[u8]) -> Option<fn(BufReader<Stream<'a>>) -> Stream<'a>> {
    Some(match start {
        [0x1f, 0x8b, ..] => |input| Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        [b'B', b'Z', b'h', ..] => |input| Box::new(bzip2::bufread::MultiBzDecoder::new(input)),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => |input| {
            let limit_kib = MAX_WINDOW / 1024 + 1024;
            Box::new(lzma_rust2::XzReader::new_mem_limit(input, true, limit_kib))
        },
        // pzstd begins with a frame that is to be skipped.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..0x60, 0x2a, 0x4d, 0x18, ..] => {
            |input| Box::new(Zstd(input, FrameDecoder::new()))
        }
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => {
            |input| Box::new(Lz4(lz4_flex::frame::FrameDecoder::new(input)))
        }
        _ => return None,
    })
}

struct Counted<R>(R, Rc<Cell<u64>>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.set(self.1.get() + count as u64);
        Ok(count)
    }
}

/// Makes damaged data look like a file that ends early, which still gives a report.
struct Forgiving<'a>(Stream<'a>);

impl Read for Forgiving<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput | ErrorKind::InvalidData => ErrorKind::UnexpectedEof.into(),
            ErrorKind::OutOfMemory => io::Error::other(format!(
                "unpacking it takes more than {} MiB; unpack it into `least-bpf read -`",
                MAX_WINDOW >> 20
            )),
            _ => error,
        })
    }
}

/// Decodes any number of Zstandard frames in a row (RFC 8878, section 3.1).
struct Zstd<R>(R, FrameDecoder);

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(input, decoder) = self;
        while decoder.can_collect() == 0 {
            let checksum = decoder.get_checksum_from_data();
            let step = if !decoder.is_finished() {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                decoder.decode_blocks(&mut *input, one_block).map(drop)
            } else if checksum.is_some() && checksum != decoder.get_calculated_checksum() {
                return Err(ErrorKind::InvalidData.into());
            } else if input.fill_buf()?.is_empty() {
                return Ok(0);
            } else {
                decoder.reset(&mut *input)
            };
            match step {
                Ok(()) => {}
                Err(FrameDecoderError::ReadFrameHeaderError(SkipFrame { length, .. })) => {
                    io::copy(&mut input.take(length.into()), &mut io::sink())?;
                }
                Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
                    return Err(ErrorKind::OutOfMemory.into());
                }
                Err(_) => return Err(ErrorKind::InvalidData.into()),
            }
        }
        decoder.read(buffer)
    }
}

/// Decodes any number of LZ4 frames in a row. The library's decoder stops at the end of each.
struct Lz4<R: Read>(lz4_flex::frame::FrameDecoder<R>);

impl<R: BufRead> Read for Lz4<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.0.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(count);
            }
        }
    }
}
