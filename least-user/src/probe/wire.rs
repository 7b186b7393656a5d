//! A raw socket beside the probe's own connection: it shows the peer's headers, and sends the one
//! segment that the kernel never would.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use bytes::BufMut;
use least_ebpf::inflow::tcp_flag::{ACK, FIN, PSH, RST, SYN};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::event::{Seq, Timestamps};
use crate::source::options::Options;

/// A segment from the peer.
#[derive(Clone, Copy)]
pub(super) struct Reply {
    /// One past its last sequence number.
    pub(super) end: Seq,
    pub(super) ack: Seq,
    pub(super) is_syn: bool,
    pub(super) is_reset: bool,
    pub(super) is_pure: bool,
    pub(super) options: Options,
    pub(super) at: Instant,
}

pub(super) struct Wire {
    socket: Socket,
    local: SocketAddr,
    remote: SocketAddr,
}

impl Wire {
    /// Opens a socket that receives only what `remote` sends to this `port`.
    pub(super) fn open(port: u16, remote: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(remote), Type::RAW, Some(Protocol::TCP))?;
        let step = |code: u32, skip, value| SockFilter::new(code as u16, 0, skip, value);
        // Only IPv4's raw sockets get the IP header.
        let header = if remote.is_ipv4() {
            libc::BPF_B | libc::BPF_MSH
        } else {
            libc::BPF_IMM
        };
        let ports = u32::from(remote.port()) << 16 | u32::from(port);
        socket.attach_filter(&[
            step(libc::BPF_LDX | header, 0, 0),
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_IND, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, 1, ports),
            step(libc::BPF_RET, 0, u32::MAX),
            step(libc::BPF_RET, 0, 0),
        ])?;
        let mut host = remote;
        host.set_port(0);
        socket.connect(&host.into())?;
        let local = socket.local_addr()?.as_socket();
        let mut local = local.ok_or(ErrorKind::Unsupported)?;
        local.set_port(port);
        Ok(Self {
            socket,
            local,
            remote,
        })
    }

    /// The next segment, unless `deadline` passes first.
    pub(super) fn next(&self, deadline: Instant) -> io::Result<Option<Reply>> {
        let mut packet = [0; 1 << 16];
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            if left.as_millis() == 0 {
                return Ok(None);
            }
            self.socket.set_read_timeout(Some(left))?;
            // An error is a timeout, or an ICMP message that the connection's socket gets too.
            if let Ok(len) = (&self.socket).read(&mut packet)
                && let Some(reply) = self.parse(&packet[..len])
            {
                return Ok(Some(reply));
            }
        }
    }

    fn parse(&self, packet: &[u8]) -> Option<Reply> {
        let ip_len = if self.remote.is_ipv4() {
            usize::from(packet.first()? & 0xf) * 4
        } else {
            0
        };
        let tcp = packet.get(ip_len..)?;
        let (header, payload) = tcp.split_at_checked(usize::from(tcp.get(12)? >> 4) * 4)?;
        let (fixed, options) = header.split_first_chunk::<20>()?;
        let [ports, seq, ack] = [0, 1, 2].map(|word| u32::from_be_bytes(fixed.as_chunks().0[word]));
        // A packet that came before the filter was attached may be another connection's.
        if ports != u32::from(self.remote.port()) << 16 | u32::from(self.local.port()) {
            return None;
        }
        let has = |flags| fixed[13] & flags != 0;
        let len = payload.len() as u32 + if has(SYN | FIN) { 1 } else { 0 };
        Some(Reply {
            end: Seq(seq) + len,
            ack: Seq(ack),
            is_syn: has(SYN),
            is_reset: has(RST),
            is_pure: len == 0 && !has(RST),
            options: Options::parse(options),
            at: Instant::now(),
        })
    }

    pub(super) fn send(
        &self,
        seq: Seq,
        ack: Seq,
        timestamps: Option<Timestamps>,
        payload: &[u8],
    ) -> io::Result<()> {
        const WINDOW: u16 = 4096;
        let header_words = if timestamps.is_some() { 8 } else { 5 };
        let mut tcp = Vec::new();
        tcp.put_u16(self.local.port());
        tcp.put_u16(self.remote.port());
        tcp.put_u32(seq.0);
        tcp.put_u32(ack.0);
        tcp.extend([header_words << 4, ACK | PSH]);
        tcp.put_u16(WINDOW);
        // The checksum, which is filled in below, and the urgent pointer.
        tcp.put_u32(0);
        if let Some(Timestamps { value, echo }) = timestamps {
            tcp.extend([[1, 1, 8, 10], value.to_be_bytes(), echo.to_be_bytes()].concat());
        }
        tcp.extend(payload);
        let octets = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        // The pseudo-headers of both versions have the same sum (RFC 9293, section 3.1).
        let addresses = [self.local, self.remote].map(octets).concat();
        let covered = [&addresses[..], &[0, 6, 0, tcp.len() as u8], &tcp, &[0]].concat();
        let words = covered.as_chunks().0.iter();
        let sum: u32 = words.map(|&word| u32::from(u16::from_be_bytes(word))).sum();
        let checksum = !((sum - 1) % 0xffff + 1) as u16;
        tcp[16..18].copy_from_slice(&checksum.to_be_bytes());
        self.socket.send(&tcp).map(drop)
    }
}
