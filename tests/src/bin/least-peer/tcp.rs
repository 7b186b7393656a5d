//! The socket options that the standard library leaves out.

use std::io;
use std::net::{SocketAddrV4, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{Backlog, SockaddrIn, bind, connect, listen};

/// `struct tcp_info`, as words. The kernel only ever appends to it, and libc's copy ends early.
pub(crate) struct Info([u32; 55]);

impl Info {
    pub(crate) fn of(stream: &TcpStream) -> io::Result<Self> {
        let mut words = [0; 55];
        let mut len = size_of_val(&words) as libc::socklen_t;
        let (fd, buffer) = (stream.as_raw_fd(), words.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid words.
        Errno::result(unsafe {
            libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, buffer, &raw mut len)
        })?;
        Ok(Self(words))
    }

    pub(crate) fn snd_mss(&self) -> u64 {
        self.at(16)
    }

    /// Whether `tcpi_unacked` and `tcpi_notsent_bytes` are both nil.
    pub(crate) fn all_acknowledged(&self) -> bool {
        self.at(24) == 0 && self.at(144) == 0
    }

    pub(crate) fn total_retrans(&self) -> u64 {
        self.at(100)
    }

    pub(crate) fn data_segs_out(&self) -> u64 {
        self.at(156)
    }

    pub(crate) fn dsack_dups(&self) -> u64 {
        self.at(216)
    }

    fn at(&self, byte: usize) -> u64 {
        self.0[byte / 4].into()
    }
}

fn multipath_socket() -> io::Result<OwnedFd> {
    let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC;
    // SAFETY: the call takes no pointer.
    let fd = Errno::result(unsafe { libc::socket(libc::AF_INET, kind, libc::IPPROTO_MPTCP) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

pub(crate) fn listen_multipath(address: SocketAddrV4) -> io::Result<TcpListener> {
    let socket = multipath_socket()?;
    bind(socket.as_raw_fd(), &SockaddrIn::from(address))?;
    listen(&socket, Backlog::MAXCONN)?;
    Ok(socket.into())
}

pub(crate) fn connect_multipath(to: SocketAddrV4) -> io::Result<TcpStream> {
    let socket = multipath_socket()?;
    connect(socket.as_raw_fd(), &SockaddrIn::from(to))?;
    Ok(socket.into())
}

pub(crate) fn set_congestion(stream: &TcpStream, name: &str) -> io::Result<()> {
    set(
        stream,
        libc::IPPROTO_TCP,
        libc::TCP_CONGESTION,
        name.as_bytes(),
    )
}

pub(crate) fn set_min_ttl(stream: &TcpStream, ttl: u32) -> io::Result<()> {
    set(
        stream,
        libc::IPPROTO_IP,
        libc::IP_MINTTL,
        &ttl.to_ne_bytes(),
    )
}

pub(crate) fn keep_alive_each_second(stream: &TcpStream) -> io::Result<()> {
    let one = &1u32.to_ne_bytes();
    set(stream, libc::IPPROTO_TCP, libc::TCP_KEEPIDLE, one)?;
    set(stream, libc::IPPROTO_TCP, libc::TCP_KEEPINTVL, one)?;
    set(stream, libc::SOL_SOCKET, libc::SO_KEEPALIVE, one)
}

fn set(stream: &TcpStream, level: i32, option: i32, value: &[u8]) -> io::Result<()> {
    let (fd, len) = (stream.as_raw_fd(), value.len() as libc::socklen_t);
    // SAFETY: the kernel reads at most `len` bytes, which `value` holds.
    Errno::result(unsafe { libc::setsockopt(fd, level, option, value.as_ptr().cast(), len) })?;
    Ok(())
}
