//! What the running tool's TC program takes for a packet that it does not report.

use std::io::{Read, Write};
use std::net::Ipv6Addr;

use anyhow::{Result, ensure};

use super::Scale;
use super::bpf::Program;
use super::stats::Sample;
use super::table::Line;
use super::tool::Tool;
use super::veth::{Veth, pin};

const TCP: u8 = 6;
const UDP: u8 = 17;

/// An ACK with timestamps, from the far end of the connection with these ports.
fn tcp((near, far): (u16, u16), payload: usize) -> Vec<u8> {
    let ports = [far.to_be_bytes(), near.to_be_bytes()].concat();
    let numbers = [0, 0, 0, 1, 0, 0, 0, 1];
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
    sack: bool,
    frames: impl FnOnce((u16, u16)) -> Frames,
) -> Result<Vec<(&'static str, f64, f64)>> {
    let veth = Veth::new(true)?;
    (veth.near).sysctl(&[("ipv4/tcp_sack", if sack { "1" } else { "0" })])?;
    let running = Tool::LeastVerbose.start(&veth.near)?;
    let (mut near, mut far) = veth.connect()?;
    near.write_all(&[1])?;
    far.read_exact(&mut [0])?;
    let frames = frames((near.local_addr()?.port(), far.local_addr()?.port()));
    let ours = Program::find(&running.programs()?, c"least_ethernet")?;
    let (empty, repeat) = (Program::empty()?, scale.pick(1_000_000, 20_000));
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
    let usual = time(scale, true, |ports| {
        vec![
            ("ACK with timestamps", ipv4(TCP, &tcp(ports, 0))),
            ("data packet", ipv4(TCP, &tcp(ports, 1448))),
            ("UDP", ipv4(UDP, &[0, 9, 0, 9, 0, 12, 0, 0, 1, 2, 3, 4])),
            ("IPv6 ACK", ipv6(TCP, &tcp(ports, 0))),
        ]
    })?;
    // A repeated pure ACK would be a duplicate. One with data takes the path of an ACK with news.
    let attended = time(scale, false, |ports| {
        vec![("flow without SACK", ipv4(TCP, &tcp(ports, 1)))]
    })?;
    let judged =
        (usual.into_iter()).map(|time| line(time).target("+40 ns or less", time.1 <= 40.0));
    Ok(judged.chain(attended.into_iter().map(line)).collect())
}
