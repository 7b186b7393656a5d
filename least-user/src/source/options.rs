//! The TCP options that bear on loss.

use crate::event::{Sacks, SeqRange, Timestamps};

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;

/// A larger shift is taken as this one (RFC 7323).
pub(super) const MAX_WINDOW_SCALE: u8 = 14;

/// What a header's options say.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Options {
    pub(crate) sacks: Sacks,
    pub(crate) timestamps: Option<Timestamps>,
    /// `mss`, `window_scale` and `sack_permitted` mean something on a SYN only.
    pub(crate) mss: Option<u16>,
    pub(crate) window_scale: Option<u8>,
    pub(crate) sack_permitted: bool,
}

impl Options {
    /// Reads up to the first malformed option, and skips one of the wrong size, as Linux does.
    pub(crate) fn parse(mut bytes: &[u8]) -> Self {
        let mut options = Self::default();
        loop {
            let (kind, value, rest) = match *bytes {
                [NO_OPERATION, ref rest @ ..] => (NO_OPERATION, &[][..], rest),
                [kind, len @ 2..=u8::MAX, ref rest @ ..] if kind != END => {
                    match rest.split_at_checked(usize::from(len) - 2) {
                        Some((value, rest)) => (kind, value, rest),
                        None => return options,
                    }
                }
                _ => return options,
            };
            match (kind, value.as_chunks()) {
                (SACK, (blocks, [])) => {
                    let blocks = blocks.iter().map(pair);
                    options.sacks = blocks.map(|(from, to)| SeqRange::new(from, to)).collect();
                }
                (TIMESTAMPS, ([both], [])) => {
                    let (value, echo) = pair(both);
                    options.timestamps = Some(Timestamps { value, echo });
                }
                (MSS, ([], &[high, low])) => {
                    options.mss = Some(u16::from_be_bytes([high, low])).filter(|&mss| mss > 0);
                }
                (WINDOW_SCALE, ([], &[shift])) => {
                    options.window_scale = Some(shift.min(MAX_WINDOW_SCALE))
                }
                (SACK_PERMITTED, ([], [])) => options.sack_permitted = true,
                _ => {}
            }
            bytes = rest;
        }
    }
}

fn pair(bytes: &[u8; 8]) -> (u32, u32) {
    let both = u64::from_be_bytes(*bytes);
    ((both >> 32) as u32, both as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMPS: [u8; 12] = [1, 1, 8, 10, 0, 0, 0, 7, 0, 0, 1, 0];
    const BLOCK: [u8; 12] = [1, 1, 5, 10, 255, 255, 255, 0, 0, 0, 0, 9];

    #[test]
    fn reads_timestamps_and_blocks_past_unknown_options() {
        let options = Options::parse(&[&STAMPS[..], &[30, 4, 0, 0], &BLOCK].concat());
        assert_eq!(
            options.timestamps,
            Some(Timestamps {
                value: 7,
                echo: 256
            })
        );
        assert_eq!(options.sacks.blocks(), [SeqRange::new(0xffff_ff00, 9)]);
    }

    #[test]
    fn stops_at_a_malformed_option() {
        for bad in [&[0, 2][..], &[30, 0], &[30, 1], &[30, 200]] {
            let options = Options::parse(&[&STAMPS[..], bad, &BLOCK].concat());
            assert!(options.timestamps.is_some());
            assert_eq!(options.sacks.blocks(), []);
        }
    }
}
