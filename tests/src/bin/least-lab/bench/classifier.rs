//! What the running tool's TC program takes for a packet that it does not report.

use std::io::{Read, Write};
use std::net::{Ipv6Addr, TcpStream};
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use nix::errno::Errno;
use nix::libc;

use super::Scale;
use super::bpf::Program;
use super::stats::Sample;
use super::table::Line;
use super::tool::Tool;
use super::veth::{Veth, pin};

const TCP: u8 = 6;
const UDP: u8 = 17;

/// The ports, and the sequence and acknowledgment numbers, that the far end's next packet bears.
type Next = ([u16; 2], [u32; 2]);

/// Asks the socket, in the mode that CRIU uses.
fn next_at(near: &TcpStream) -> Result<Next> {
    let (fd, level) = (near.as_raw_fd(), libc::IPPROTO_TCP);
    let set = |option, value: u32| {
        // SAFETY: the kernel reads or writes no more than the one word.
        Errno::result(unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), 4) })
    };
    set(libc::TCP_REPAIR, 1)?;
    // Of the receive queue and of the send queue.
    let mut numbers = [1, 2];
    for number in &mut numbers {
        set(libc::TCP_REPAIR_QUEUE, *number)?;
        // SAFETY: as above.
        Errno::result(unsafe {
            libc::getsockopt(
                fd,
                level,
                libc::TCP_QUEUE_SEQ,
                std::ptr::from_mut(number).cast(),
                &mut 4,
            )
        })?;
    }
    // Off, with no window probe.
    set(libc::TCP_REPAIR, u32::MAX)?;
    Ok((
        [near.peer_addr()?.port(), near.local_addr()?.port()],
        numbers,
    ))
}

/// An ACK with timestamps.
fn tcp((ports, numbers): Next, payload: usize) -> Vec<u8> {
    let (ports, numbers) = (
        ports.map(u16::to_be_bytes).concat(),
        numbers.map(u32::to_be_bytes).concat(),
    );
    let rest = [8 << 4, 0x10, 1, 0, 0, 0, 0, 0];
    let timestamps = [1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 1];
    [&ports, &numbers[..], &rest, &timestamps, &vec![0; payload]].concat()
}

fn ipv4(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let header = [0x45, 0, high, low, 0, 1, 0x40, 0, 64, protocol, 0, 0];
    frame(0x0800, &[&header, &[10, 0, 0, 2], &[10, 0, 0, 1], payload])
}

fn ipv6(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (payload.len() as u16).to_be_bytes();
    let header = [0x60, 0, 0, 0, high, low, protocol, 64];
    let address = |host| Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, host).octets();
    frame(0x86dd, &[&header, &address(2), &address(1), payload])
}

/// Addressed to the loopback device, so that it counts as meant for this host.
fn frame(ether_type: u16, parts: &[&[u8]]) -> Vec<u8> {
    [&[0; 12][..], &ether_type.to_be_bytes(), &parts.concat()].concat()
}

type Frames = Vec<(&'static str, Vec<u8>)>;

/// For each frame: its name, the nanoseconds over an empty program, and that program's own.
fn time(
    scale: Scale,
    frames: impl FnOnce(Next) -> Frames,
) -> Result<Vec<(&'static str, f64, f64)>> {
    let veth = Veth::new(true)?;
    let running = Tool::LeastVerbose.start(&veth.near)?;
    let (mut near, mut far) = veth.connect()?;
    near.write_all(&[1])?;
    far.read_exact(&mut [0])?;
    let frames = frames(next_at(&near)?);
    let ours = Program::find(&running.programs()?, c"least_ethernet")?;
    let (empty, repeat) = (Program::empty()?, scale.pick(300_000, 20_000));
    let times = veth.near.enter(|| {
        pin(0)?;
        let mut times = Vec::new();
        for (name, frame) in &frames {
            let (mut extra, mut bare) = (Vec::new(), Vec::new());
            for _ in 0..11 {
                let base = empty.time(frame, repeat)?;
                extra.push(ours.time(frame, repeat)? - base);
                bare.push(base);
            }
            times.push((
                *name,
                Sample::new(extra).median(),
                Sample::new(bare).median(),
            ));
        }
        Ok(times)
    })?;
    let records = running.stop()?.ring_records()?;
    ensure!(records < 10, "the packets were reported: {records} records");
    Ok(times)
}

pub(super) fn per_packet(scale: Scale) -> Result<Vec<Line>> {
    let line = |(name, extra, bare): (&str, f64, f64)| {
        Line::new(format!("TC program, {name}"), format!("{extra:+.0} ns"))
            .beside(Tool::None, Ok(format!("{bare:.0} ns (empty program)")))
    };
    // Data cannot be repeated and stay in order, so only the clean flows measure a watched one's.
    let usual = time(scale, |next| {
        let other = ([9, 9], next.1);
        vec![
            ("a watched connection's ACK", ipv4(TCP, &tcp(next, 0))),
            ("another's data", ipv4(TCP, &tcp(other, 1448))),
            ("another's IPv6 ACK", ipv6(TCP, &tcp(other, 0))),
            ("UDP", ipv4(UDP, &[0, 9, 0, 9, 0, 12, 0, 0, 1, 2, 3, 4])),
        ]
    })?;
    let attended = time(scale, |(ports, numbers)| {
        let astray = (ports, numbers.map(|number| number ^ 1 << 31));
        vec![("a packet on the slow path", ipv4(TCP, &tcp(astray, 0)))]
    })?;
    let judged =
        (usual.into_iter()).map(|time| line(time).target("+40 ns or less", time.1 <= 40.0));
    Ok(judged.chain(attended.into_iter().map(line)).collect())
}
