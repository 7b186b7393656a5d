//! A raw socket beside the probe's own connection: it shows the peer's headers, and sends the one
//! segment that the kernel never would.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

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
    /// Gets only what `remote` sends to the `local` port.
    pub(super) fn open(port: u16, remote: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(remote), Type::RAW, Some(Protocol::TCP))?;
        let step = |code: u32, skip, value| SockFilter::new(code as u16, 0, skip, value);
        // Only IPv4's raw sockets get the IP header.
        let header = if remote.is_ipv4() {
            libc::BPF_B | libc::BPF_MSH
        } else {
            libc::BPF_IMM
        };
        socket.attach_filter(&[
            step(libc::BPF_LDX | header, 0, 0),
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_IND, 0, 0),
            step(
                libc::BPF_JMP | libc::BPF_JEQ,
                1,
                u32::from(remote.port()) << 16 | u32::from(port),
            ),
            step(libc::BPF_RET, 0, u32::MAX),
            step(libc::BPF_RET, 0, 0),
        ])?;
        let mut host = remote;
        host.set_port(0);
        socket.connect(&host.into())?;
        let mut local = socket
            .local_addr()?
            .as_socket()
            .ok_or(ErrorKind::Unsupported)?;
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
            // An error is a timeout, or an ICMP message that the connection itself will tell of.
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
        let [is_fin, is_syn, is_reset] = [1, 2, 4].map(|flag| fixed[13] & flag != 0);
        let len = payload.len() as u32 + u32::from(is_syn || is_fin);
        // What came before the filter was in place may be another connection's.
        (ports == u32::from(self.remote.port()) << 16 | u32::from(self.local.port())).then(|| {
            Reply {
                end: Seq(seq) + len,
                ack: Seq(ack),
                is_syn,
                is_reset,
                is_pure: len == 0 && !is_reset,
                options: Options::parse(options),
                at: Instant::now(),
            }
        })
    }

    pub(super) fn send(
        &self,
        seq: Seq,
        ack: Seq,
        timestamps: Option<Timestamps>,
        payload: &[u8],
    ) -> io::Result<()> {
        const ACK_AND_PSH: u8 = 0x18;
        let mut tcp = [self.local.port(), self.remote.port()]
            .map(u16::to_be_bytes)
            .concat();
        tcp.extend([seq.0, ack.0].map(u32::to_be_bytes).concat());
        tcp.extend([
            if timestamps.is_some() { 8 << 4 } else { 5 << 4 },
            ACK_AND_PSH,
            0x10,
            0,
            0,
            0,
            0,
            0,
        ]);
        if let Some(Timestamps { value, echo }) = timestamps {
            tcp.extend([[1, 1, 8, 10], value.to_be_bytes(), echo.to_be_bytes()].concat());
        }
        tcp.extend(payload);
        let octets = |address: SocketAddr| match address.ip() {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        // The pseudo-headers of both versions have the same sum (RFC 9293, section 3.1).
        let covered = [
            octets(self.local),
            octets(self.remote),
            vec![0, 6, 0, tcp.len() as u8],
            tcp.clone(),
            vec![0],
        ]
        .concat();
        let sum: u32 = covered
            .as_chunks()
            .0
            .iter()
            .map(|&word| u32::from(u16::from_be_bytes(word)))
            .sum();
        let checksum = !((sum - 1) % 0xffff + 1) as u16;
        tcp[16..18].copy_from_slice(&checksum.to_be_bytes());
        self.socket.send(&tcp).map(drop)
    }
}
