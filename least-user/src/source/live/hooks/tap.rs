//! Sees a namespace's arriving packets through packet sockets, on kernels without TCX.
//!
//! A TC filter there needs a qdisc. Adding or removing that drops what an interface has queued,
//! keeps others from adding theirs, and outlasts `kill -9`. These sockets change nothing, cover
//! every interface at once, and go with the process. Their filter accepts no packet, so none is
//! copied.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use aya::programs::SocketFilter;
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use crate::source::live::programs::{Programs, TAP};

/// Gives a socket for IPv4 and one for IPv6. The calling thread must be in the namespace.
pub(super) fn open(programs: &mut Programs) -> Result<Vec<OwnedFd>> {
    let mut tap = |protocol: i32| -> Result<OwnedFd> {
        // With no protocol it gets nothing until it is bound, by when it has its filter.
        let flags = SockFlag::SOCK_CLOEXEC;
        let socket = socket(AddressFamily::Packet, SockType::Datagram, flags, None)
            .context("cannot open a packet socket; use a kernel built with CONFIG_PACKET")?;
        let attached = programs.get::<SocketFilter>(TAP)?.attach(&socket);
        attached.context("cannot give a packet socket its filter; raise net.core.optmem_max")?;
        bind(&socket, protocol as u16).context("cannot bind a packet socket")?;
        Ok(socket)
    };
    Ok(vec![tap(libc::ETH_P_IP)?, tap(libc::ETH_P_IPV6)?])
}

/// A socket for one protocol gets each packet once, at the topmost device, just before IP does.
fn bind(socket: &OwnedFd, protocol: u16) -> io::Result<()> {
    // SAFETY: all zeros are a valid address, and the kernel reads no more than its size.
    unsafe {
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = protocol.to_be();
        let size = size_of_val(&address) as libc::socklen_t;
        let address = (&raw const address).cast();
        Errno::result(libc::bind(socket.as_raw_fd(), address, size))?;
    }
    Ok(())
}
