//! Asks a peer whether it sends D-SACKs, by the active test of the LEAST paper, section 6: the first
//! two segments of a new connection overlap by one byte.

mod wire;

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use socket2::{Domain, Socket, Type};

use self::wire::{Reply, Wire};
use crate::event::{Ack, Seq, Timestamps};

/// An empty line, which servers ignore before a request (RFC 9112, section 2.2).
const BYTES: &[u8; 2] = b"\r\n";
/// How long the handshake and the first byte may each take: three retransmissions.
const TIMEOUT: Duration = Duration::from_secs(8);
/// The most times that the overlapping segment is sent.
const ATTEMPTS: u32 = 8;
/// So many attempts must draw an ACK without a D-SACK before the answer is no. A single such ACK
/// may answer another segment, while the ACK with the D-SACK was lost.
const DENIALS: u32 = 3;

/// What a peer does. `None` is unknown.
#[derive(Clone, Copy, Default)]
pub(crate) struct Abilities {
    pub(crate) has_answered: bool,
    pub(crate) sack: Option<bool>,
    pub(crate) timestamps: Option<bool>,
    pub(crate) dsack: Option<bool>,
}

pub(crate) fn probe(peer: SocketAddr) -> Result<Abilities> {
    let connection = Socket::new(Domain::for_address(peer), Type::STREAM, None)?;
    let any = if peer.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    connection.bind(&SocketAddr::new(any, 0).into())?;
    connection.set_tcp_nodelay(true)?;
    let local = connection.local_addr()?.as_socket();
    let port = local.context("the socket has no port")?.port();
    let unreachable =
        || format!("cannot connect to {peer}; give an address and a port that accept TCP");
    let wire = match Wire::open(port, peer) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("the probe needs CAP_NET_RAW, to see and send TCP headers; run it with sudo")
        }
        other => other.with_context(unreachable)?,
    };
    match connection.connect_timeout(&peer.into(), TIMEOUT) {
        Err(error) if error.kind() == ErrorKind::TimedOut => return Ok(Abilities::default()),
        other => other.with_context(unreachable)?,
    }
    let mut abilities = Abilities {
        has_answered: true,
        ..Abilities::default()
    };
    let Some(syn) = wait(&wire, Duration::from_secs(1), |reply| reply.is_syn)? else {
        return Ok(abilities);
    };
    // A peer agrees only to what this host has offered, so a no counts only if the sysctl is on.
    let agreed = |is_agreed: bool, setting: &str| {
        let value = std::fs::read_to_string(format!("/proc/sys/net/ipv4/{setting}"));
        (is_agreed || value.is_ok_and(|value| value.trim() != "0")).then_some(is_agreed)
    };
    abilities.sack = agreed(syn.options.sack_permitted, "tcp_sack");
    abilities.timestamps = agreed(syn.options.timestamps.is_some(), "tcp_timestamps");
    abilities.dsack = match abilities.sack {
        Some(true) => overlap(&connection, &wire, syn.ack)?,
        other => other,
    };
    Ok(abilities)
}

/// Tells whether the overlap draws a D-SACK. `first` is the sequence number of the first byte.
fn overlap(connection: &Socket, wire: &Wire, first: Seq) -> Result<Option<bool>> {
    // The kernel sends the first byte until it has arrived, so the second segment surely repeats it.
    let start = Instant::now();
    let arrived = |reply: &Reply| reply.ack == first + 1 && !reply.is_syn;
    let sent = connection.send_with_flags(&BYTES[..1], libc::MSG_NOSIGNAL);
    let Some(mut last) = wait(wire, TIMEOUT, arrived)?.filter(|_| sent.is_ok()) else {
        return Ok(None);
    };
    let interval = (2 * start.elapsed()).clamp(Duration::from_millis(300), Duration::from_secs(2));
    let mut denials = 0;
    let mut peer_next = last.end;
    for attempt in 0..ATTEMPTS {
        // An old timestamp would have the segment discarded (RFC 7323, section 5.3).
        let elapsed_ms = last.at.elapsed().as_millis() as u32;
        let timestamps = last.options.timestamps.map(|stamps| Timestamps {
            value: stamps.echo.wrapping_add(elapsed_ms),
            echo: stamps.value,
        });
        wire.send(first, peer_next, timestamps, BYTES)
            .context("cannot send; check this host's firewall")?;
        if attempt == 0 {
            // The kernel must send the second byte too, or it would refuse the ACK for that byte.
            let _ = connection.send_with_flags(&BYTES[1..], libc::MSG_NOSIGNAL);
        }
        let deadline = Instant::now() + interval;
        let mut is_denied = false;
        while let Some(reply) = wire.next(deadline)? {
            let ack = Ack {
                ack: reply.ack,
                sacks: reply.options.sacks,
                ..Ack::default()
            };
            if reply.is_reset {
                return Ok(None);
            } else if ack.dsack().is_some() {
                return Ok(Some(true));
            }
            is_denied |= reply.is_pure && reply.ack == first + 2;
            last = reply;
            if reply.end.after(peer_next) {
                peer_next = reply.end;
            }
        }
        if is_denied {
            denials += 1;
        }
        if denials == DENIALS {
            return Ok(Some(false));
        }
    }
    Ok(None)
}

/// The first reply that is `wanted`, unless a reset comes or the time is up.
fn wait(wire: &Wire, time: Duration, wanted: impl Fn(&Reply) -> bool) -> Result<Option<Reply>> {
    let deadline = Instant::now() + time;
    loop {
        match wire.next(deadline)? {
            Some(reply) if !reply.is_reset && !wanted(&reply) => {}
            other => return Ok(other.filter(|reply| !reply.is_reset)),
        }
    }
}
