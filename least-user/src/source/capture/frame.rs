//! A captured frame, and the cursor with which `links` and `tunnels` read its headers.

use std::hash::{BuildHasher, Hash};

use least_core::units::Time;
use rustc_hash::FxBuildHasher;

pub(super) struct Frame<'a> {
    pub(super) time: Time,
    /// Tells the files of one capture apart.
    pub(super) file: usize,
    /// The link type, as tcpdump.org numbers them.
    pub(super) link: u16,
    pub(super) interface: u32,
    /// Its length before the snap length cut it.
    pub(super) wire_len: u32,
    pub(super) bytes: &'a [u8],
}

/// Why a frame gives no segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Skip {
    NotTcp,
    Link(u16),
    Cut,
    Fragment,
    Malformed,
    /// The named protocol may hold TCP, and is encrypted or not read.
    Opaque(&'static str),
}

/// What comes next in a frame.
#[derive(Clone, Copy)]
pub(super) enum Layer {
    /// A header of this link type.
    Link(u16),
    /// What this EtherType names.
    Typed(u16),
    Ip,
}

#[derive(Default)]
pub(super) struct Walk<'a> {
    pub(super) rest: &'a [u8],
    /// A hash that tells apart the *capture points* at which one packet may be seen: interfaces,
    /// link addresses and tunnels.
    pub(super) point: u32,
    /// A hash that tells apart networks that may use the same addresses: VLANs, labels and tunnels.
    pub(super) scope: u32,
    /// The link layer says that it has sent this frame before.
    pub(super) is_retry: bool,
}

impl<'a> Walk<'a> {
    pub(super) fn new(frame: &Frame<'a>) -> Self {
        Self {
            rest: frame.bytes,
            point: frame.interface,
            ..Self::default()
        }
    }

    /// The next `N` bytes, which are passed over.
    pub(super) fn take<const N: usize>(&mut self) -> Result<&'a [u8; N], Skip> {
        let (header, rest) = self.rest.split_first_chunk().ok_or(Skip::Cut)?;
        self.rest = rest;
        Ok(header)
    }

    pub(super) fn peek<const N: usize>(&self) -> Result<&'a [u8; N], Skip> {
        self.rest.first_chunk().ok_or(Skip::Cut)
    }

    pub(super) fn skip(&mut self, len: usize) -> Result<(), Skip> {
        self.rest = self.rest.get(len..).ok_or(Skip::Cut)?;
        Ok(())
    }

    /// Takes an EtherType.
    pub(super) fn typed(&mut self) -> Result<Layer, Skip> {
        Ok(Layer::Typed(u16::from_be_bytes(*self.take()?)))
    }

    pub(super) fn note_point(&mut self, mark: impl Hash) {
        self.point = FxBuildHasher.hash_one((self.point, mark)) as u32;
    }

    pub(super) fn note_scope(&mut self, mark: impl Hash) {
        self.scope = FxBuildHasher.hash_one((self.scope, mark)) as u32;
    }
}

/// `N` bytes of a header that is known to hold them.
pub(super) fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}
