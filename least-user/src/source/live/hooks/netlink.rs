//! Lists the interfaces through rtnetlink, and hears of changes.
//!
//! Only the attributes in use are read, so that those of a newer kernel cannot fail a parse.

use std::io;

use bytemuck::{Pod, Zeroable};
use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

const HEADER_SIZE: usize = 16;

/// `struct ifinfomsg`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct LinkHeader {
    family: u16,
    kind: u16,
    index: u32,
    flags: u32,
    change: u32,
}

/// A network interface.
pub(super) struct Link {
    pub(super) index: u32,
    pub(super) name: String,
    /// `ARPHRD_*`.
    pub(super) kind: u16,
    pub(super) is_up: bool,
    /// It hands its packets to a bridge, a bond or the like, where TC sees them again.
    pub(super) is_port: bool,
}

/// Opens a socket in the calling thread's network namespace, subscribed to the `RTMGRP_*` groups given.
pub(super) fn open(groups: u32) -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind(&SocketAddr::new(0, groups))?;
    socket.set_non_blocking(groups != 0)?;
    Ok(socket)
}

/// Lists the interfaces.
pub(super) fn links(socket: &Socket) -> io::Result<Vec<Link>> {
    const SIZE: usize = HEADER_SIZE + size_of::<LinkHeader>();
    let mut request = [0; SIZE];
    let mut header = NetlinkBuffer::new(&mut request);
    header.set_length(SIZE as u32);
    header.set_message_type(libc::RTM_GETLINK);
    header.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    socket.send(&request, 0)?;
    let mut links = Vec::new();
    loop {
        for (kind, payload) in messages(&socket.recv_from_full()?.0) {
            match (kind, split::<i32>(payload)) {
                (NLMSG_DONE | NLMSG_ERROR, Some((code @ ..0, _))) => {
                    return Err(io::Error::from_raw_os_error(-code));
                }
                (NLMSG_DONE | NLMSG_ERROR, _) => return Ok(links),
                _ => links.extend(link(payload)),
            }
        }
    }
}

/// Reads all notifications, and gives the interfaces that they say have gone.
///
/// An error means that some were missed.
pub(super) fn removed_links(socket: &Socket) -> io::Result<Vec<u32>> {
    let mut gone = Vec::new();
    loop {
        match socket.recv_from_full() {
            Ok((datagram, _)) => gone.extend(
                messages(&datagram)
                    .filter(|(kind, _)| *kind == libc::RTM_DELLINK)
                    .filter_map(|(_, payload)| split::<LinkHeader>(payload))
                    // A bridge also sends this, under its own family, when a port leaves it.
                    .filter_map(|(link, _)| (link.family == 0).then_some(link.index)),
            ),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(gone),
            Err(error) => return Err(error),
        }
    }
}

/// Parses the payload of an `RTM_NEWLINK` message.
fn link(payload: &[u8]) -> Option<Link> {
    const IFLA_INFO_SLAVE_KIND: u16 = 4;
    let (header, attributes) = split::<LinkHeader>(payload)?;
    let role = attribute(attributes, libc::IFLA_LINKINFO)
        .and_then(|info| attribute(info, IFLA_INFO_SLAVE_KIND));
    // A VRF device runs no ingress hook of its own.
    let has_master = attribute(attributes, libc::IFLA_MASTER).is_some() && text(role) != "vrf";
    Some(Link {
        index: header.index,
        name: text(attribute(attributes, libc::IFLA_IFNAME)),
        kind: header.kind,
        is_up: header.flags & libc::IFF_UP as u32 != 0,
        is_port: has_master || header.flags & libc::IFF_SLAVE as u32 != 0,
    })
}

/// The type and payload of each message.
fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        let size = (message.length() as usize).next_multiple_of(4);
        datagram = datagram.get(size..).unwrap_or_default();
        Some((message.message_type(), message.payload()))
    })
}

fn split<H: Pod>(payload: &[u8]) -> Option<(H, &[u8])> {
    let (header, rest) = payload.split_at_checked(size_of::<H>())?;
    Some((bytemuck::pod_read_unaligned(header), rest))
}

fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let found = NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|nla| nla.kind() == kind)?;
    let length = found.length().into();
    found.into_inner().get(4..length)
}

fn text(value: Option<&[u8]>) -> String {
    let text = String::from_utf8_lossy(value.unwrap_or_default());
    text.trim_end_matches('\0').to_owned()
}
