//! Attaches as a `cls_bpf` filter, on kernels without TCX.
//!
//! Such a filter outlives a killed process. So its handle bears a mark and a token, and its run
//! holds an abstract socket of the token's name. A token that nobody holds shows a leftover.
//!
//! The kernel stops an interface's transmit queues, and discards their packets, while it adds or
//! removes the qdisc that holds the filters. A qdisc that is there already is used as it is.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use bytemuck::Zeroable;
use libc::{
    RTM_DELQDISC, RTM_DELTFILTER, RTM_GETQDISC, RTM_GETTFILTER, RTM_NEWQDISC, RTM_NEWTFILTER,
};

use super::netlink::{Rtnetlink, TcHeader, TcObject, encode, encode_text};

const MARK: u32 = 0x1ea5_0000;
/// Set in a handle if a run of this tool made the qdisc, so that the last to leave removes it.
const OUR_QDISC: u32 = 0x8000;
const TOKENS: u32 = 0x8000;

const QDISC_PARENT: u32 = 0xffff_fff1;
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
const ALL_PROTOCOLS: u32 = (libc::ETH_P_ALL as u16).to_be() as u32;
/// A priority admits one kind of filter only, so this is one that others are unlikely to want.
const PRIORITY: u32 = 23;

/// This run's filters in one network namespace. Dropping it removes them.
pub(super) struct Filters {
    rtnetlink: Rtnetlink,
    token: u32,
    _claim: UnixDatagram,
}

fn claim(token: u32) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!(
        "least-bpf/{token}"
    ))?)
}

impl TcObject {
    /// The token, if this is a filter of any run of this tool.
    fn token(&self) -> Option<u32> {
        let handle = self.header.handle;
        (self.kind == "bpf" && handle & 0xffff_0000 == MARK).then_some(handle % TOKENS)
    }

    fn vouches_for_qdisc(&self) -> bool {
        self.token().is_some() && self.header.handle & OUR_QDISC != 0
    }

    fn priority(&self) -> u32 {
        self.header.info >> 16
    }

    fn admits_ours(&self) -> bool {
        self.kind == "bpf" && self.header.info & 0xffff == ALL_PROTOCOLS
    }
}

impl Filters {
    /// Removes what killed runs left. The calling thread must be in the namespace.
    pub(super) fn open() -> io::Result<Self> {
        let (token, held) = (0..TOKENS)
            .find_map(|token| Some((token, claim(token).ok()?)))
            .ok_or(io::ErrorKind::AddrInUse)?;
        let filters = Self {
            rtnetlink: Rtnetlink::open(0)?,
            token,
            _claim: held,
        };
        filters.remove_everywhere(|other| other == token || claim(other).is_ok())?;
        Ok(filters)
    }

    /// In the order in which they run.
    fn on(&self, index: u32, parent: u32) -> io::Result<Vec<TcObject>> {
        let scope = TcHeader {
            index,
            parent,
            ..TcHeader::zeroed()
        };
        let mut filters = self.rtnetlink.list(RTM_GETTFILTER, scope)?;
        // Each priority has an entry of its own, without a handle.
        filters.retain(|filter| filter.header.handle != 0 || filter.kind != "bpf");
        Ok(filters)
    }

    /// Whether this run's filter is on the interface, with none ahead that it could overtake.
    pub(super) fn leads(&self, index: u32) -> io::Result<bool> {
        let filters = self.on(index, INGRESS)?;
        let place = filters
            .iter()
            .position(|filter| filter.token() == Some(self.token));
        Ok(place.is_some_and(|place| {
            let ahead = filters[..place]
                .iter()
                .find(|filter| filter.token().is_none());
            ahead.is_none_or(|first| first.priority() == 1 && !first.admits_ours())
        }))
    }

    /// Puts `program` first on the interface, or moves it there.
    pub(super) fn attach(&self, index: u32, program: BorrowedFd<'_>) -> io::Result<()> {
        const TCA_BPF_FD: u16 = 6;
        const TCA_BPF_NAME: u16 = 7;
        const TCA_BPF_FLAGS: u16 = 8;
        const DIRECT_ACTION: u32 = 1;
        let clsact = encode_text(libc::TCA_KIND, "clsact");
        let made = match self.rtnetlink.add(RTM_NEWQDISC, qdisc(index), &clsact) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
            other => other.map(|()| true)?,
        };
        let filters = self.on(index, INGRESS)?;
        let our_qdisc = made || filters.iter().any(TcObject::vouches_for_qdisc);
        for old in filters
            .iter()
            .filter(|filter| filter.token() == Some(self.token))
        {
            self.rtnetlink.delete(RTM_DELTFILTER, old.header, "bpf")?;
        }
        let header = TcHeader {
            family: 0,
            index,
            handle: MARK | (u32::from(our_qdisc) * OUR_QDISC) | self.token,
            parent: INGRESS,
            info: priority_among(&filters) << 16 | ALL_PROTOCOLS,
        };
        let options = [
            encode(TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes()),
            encode_text(TCA_BPF_NAME, "least-bpf"),
            encode(TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes()),
        ];
        let attributes = [
            encode_text(libc::TCA_KIND, "bpf"),
            encode(libc::TCA_OPTIONS, &options.concat()),
        ];
        let added = self
            .rtnetlink
            .add(RTM_NEWTFILTER, header, &attributes.concat());
        if added.is_err() && made {
            self.remove_qdisc_if_empty(index)?;
        }
        added
    }

    pub(super) fn detach(&self, index: u32) -> io::Result<()> {
        self.remove(index, |token| token == self.token)
    }

    fn remove(&self, index: u32, unwanted: impl Fn(u32) -> bool) -> io::Result<()> {
        let mut our_qdisc = false;
        for filter in self.on(index, INGRESS)? {
            if filter.token().is_some_and(&unwanted) {
                self.rtnetlink
                    .delete(RTM_DELTFILTER, filter.header, "bpf")?;
                our_qdisc |= filter.vouches_for_qdisc();
            }
        }
        if our_qdisc {
            self.remove_qdisc_if_empty(index)
        } else {
            Ok(())
        }
    }

    fn remove_qdisc_if_empty(&self, index: u32) -> io::Result<()> {
        if self.on(index, INGRESS)?.is_empty() && self.on(index, EGRESS)?.is_empty() {
            self.rtnetlink
                .delete(RTM_DELQDISC, qdisc(index), "clsact")?;
        }
        Ok(())
    }

    fn remove_everywhere(&self, unwanted: impl Fn(u32) -> bool) -> io::Result<()> {
        for qdisc in self.rtnetlink.list(RTM_GETQDISC, TcHeader::zeroed())? {
            // The interface may have gone, or another run may be clearing up too.
            if qdisc.header.parent == QDISC_PARENT
                && let Err(error) = self.remove(qdisc.header.index, &unwanted)
            {
                log::debug!(
                    "cannot remove a filter from interface {}: {error}",
                    qdisc.header.index
                );
            }
        }
        Ok(())
    }
}

impl Drop for Filters {
    fn drop(&mut self) {
        if let Err(error) = self.remove_everywhere(|token| token == self.token) {
            log::warn!("cannot remove the TC filters ({error}); the next run will");
        }
    }
}

fn qdisc(index: u32) -> TcHeader {
    TcHeader {
        index,
        handle: 0xffff_0000,
        parent: QDISC_PARENT,
        ..TcHeader::zeroed()
    }
}

/// Ahead of the others where that is possible. Within one priority, the newest runs first.
fn priority_among(filters: &[TcObject]) -> u32 {
    let first = filters.iter().find(|filter| filter.token().is_none());
    let wanted = first.map_or(PRIORITY, |first| {
        first.priority().saturating_sub(1).clamp(1, PRIORITY)
    });
    let is_free = |&priority: &u32| {
        filters
            .iter()
            .all(|filter| filter.priority() != priority || filter.admits_ours())
    };
    (wanted..=0xffff).find(is_free).unwrap_or(wanted)
}
