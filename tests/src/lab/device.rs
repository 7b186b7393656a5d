//! TUN and TAP devices. They announce no offloads, so each frame read is one packet on the wire.

use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use nix::errno::Errno;

use crate::wire::Header;

/// The name of the link's device, in both namespaces.
pub const DEVICE: &str = "lab0";

/// What the link looks like to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    /// Bare IP, with no link header.
    Tun,
    /// Ethernet.
    Tap,
    /// Ethernet, with all but the link header outside the linear area of each arriving packet,
    /// for as long as GRO is off.
    PagedTap,
}

impl Medium {
    /// Makes the device in this thread's namespace. It goes when the file closes.
    pub(super) fn open(self, napi: bool) -> Result<File> {
        self.open_as(DEVICE, napi)
    }

    /// As [`Medium::open`], under another name than [`DEVICE`].
    pub(super) fn open_as(self, name: &str, napi: bool) -> Result<File> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")
            .context("cannot open /dev/net/tun; the lab needs root and the tun module")?;
        let kind = match self {
            Self::Tun => libc::IFF_TUN,
            Self::Tap => libc::IFF_TAP,
            Self::PagedTap => libc::IFF_TAP | libc::IFF_NAPI | libc::IFF_NAPI_FRAGS,
        };
        let flags = kind | libc::IFF_NO_PI | if napi { libc::IFF_NAPI } else { 0 };
        // SAFETY: `ifreq` is plain data, for which all zeroes is valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_ifru.ifru_flags = flags as libc::c_short;
        for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
            *slot = byte as libc::c_char;
        }
        // SAFETY: TUNSETIFF reads and writes one `ifreq`, which outlives the call.
        let status = unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
        Errno::result(status).with_context(|| format!("cannot make a {self:?} device"))?;
        Ok(file)
    }

    /// Has `frame` arrive on the device.
    pub(super) fn deliver(self, mut device: &File, frame: &[u8]) -> io::Result<()> {
        const ETHERNET_HEADER: usize = 14;
        if self != Self::PagedTap {
            return device.write_all(frame);
        }
        // The first slice becomes the linear area.
        let (linear, paged) = frame.split_at(ETHERNET_HEADER);
        let slices = [linear, paged].map(IoSlice::new);
        device.write_vectored(&slices).map(drop)
    }

    /// The headers of a frame, if it holds TCP.
    pub(super) fn parse(self, frame: &[u8]) -> Option<Header> {
        if self == Self::Tun {
            return Header::parse(frame);
        }
        let mut rest = frame.get(12..)?;
        loop {
            match rest {
                // IPv4, IPv6.
                [0x08, 0x00, ip @ ..] | [0x86, 0xdd, ip @ ..] => return Header::parse(ip),
                // An 802.1Q or 802.1ad tag.
                [0x81, 0x00, _, _, inner @ ..] | [0x88, 0xa8, _, _, inner @ ..] => rest = inner,
                _ => return None,
            }
        }
    }
}
