//! What watching takes from a clean flow.
//!
//! A shared machine's speed swings by far more than 2% within a second. So two like flows, one
//! watched and one not, take turns of about a millisecond on one thread, and their times are compared.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::Scale;
use super::stats::Sample;
use super::table::Line;
use super::tool::Tool;
use super::veth::{Veth, pin};

const ROUND: Duration = Duration::from_millis(400);
const WRITE: usize = 64 * 1024;

/// Both ends of a connection, and the time that its turns have taken.
struct Flow {
    sender: TcpStream,
    receiver: TcpStream,
    spent: Duration,
}

impl Flow {
    fn open(veth: &Veth, is_inbound: bool) -> Result<Self> {
        let (near, far) = veth.connect()?;
        let (sender, receiver) = if is_inbound { (far, near) } else { (near, far) };
        sender.set_nodelay(true)?;
        sender.set_nonblocking(true)?;
        receiver.set_nonblocking(true)?;
        Ok(Self {
            sender,
            receiver,
            spent: Duration::ZERO,
        })
    }

    /// Over veth the whole path runs in the caller's own system calls.
    fn turn(&mut self, bytes: usize, buffer: &mut [u8; WRITE]) -> Result<()> {
        let moved = |result: std::io::Result<usize>| match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            other => other,
        };
        let (begun, mut written, mut read) = (Instant::now(), 0, 0);
        while read < bytes {
            if written < bytes {
                written += moved(self.sender.write(&buffer[..WRITE.min(bytes - written)]))?;
            }
            read += moved(self.receiver.read(buffer))?;
            ensure!(
                begun.elapsed() < least_tests::DEADLINE,
                "the flow has stalled"
            );
        }
        self.spent += begun.elapsed();
        Ok(())
    }
}

/// The watched flow's throughput as a percentage of the other's, and the other's in Gbit/s.
fn round(tool: Tool, pairs: [&Veth; 2], turn: usize, is_inbound: bool) -> Result<(f64, f64)> {
    let running = tool.start(&pairs[0].near)?;
    let race = || {
        pin(0)?;
        let (mut flows, mut buffer) = (
            [
                Flow::open(pairs[0], is_inbound)?,
                Flow::open(pairs[1], is_inbound)?,
            ],
            [0; WRITE],
        );
        let (begun, mut turns) = (Instant::now(), 0);
        while begun.elapsed() < ROUND {
            flows
                .iter_mut()
                .try_for_each(|flow| flow.turn(turn, &mut buffer))?;
            turns += 1;
        }
        anyhow::Ok(flows.map(|flow| (flow.spent / turns).as_secs_f64()))
    };
    // On a thread of its own, so that the pinning ends with it.
    let raced = thread::scope(|scope| scope.spawn(race).join());
    let [watched, bare] = raced.map_err(|_| anyhow!("the flows panicked"))??;
    let rows = running.stop()?.rows;
    ensure!(
        tool != Tool::Least || rows == u64::from(!is_inbound),
        "{rows} rows for one flow"
    );
    Ok((100.0 * bare / watched, turn as f64 * 8.0 / bare / 1e9))
}

pub(super) fn clean(scale: Scale) -> Result<Vec<Line>> {
    let line = |(name, gso, turn, is_inbound)| {
        let (one, other) = (Veth::new(gso)?, Veth::new(gso)?);
        // The pairs swap roles, in case one is the faster of itself.
        let rounds = |tool, count: usize| -> Result<(Sample, Sample)> {
            let roles = [[&one, &other], [&other, &one]]
                .into_iter()
                .cycle()
                .take(count);
            let (shares, rates) = roles
                .map(|pairs| round(tool, pairs, turn, is_inbound))
                .collect::<Result<_>>()?;
            Ok((Sample::new(shares), Sample::new(rates)))
        };
        let (share, bare) = rounds(Tool::Least, scale.pick(20, 2))?;
        let (median, (low, high)) = (share.median(), share.interval());
        let measured = format!("{median:.1}% (95% interval {low:.1} to {high:.1})");
        Ok(Line::new(format!("Clean flow, {name}"), measured)
            .target("99% of no tool or more", median >= 99.0)
            .beside(Tool::None, Ok(format!("{:.2} Gbit/s", bare.median())))
            .beside_rivals(|tool| {
                Ok(format!(
                    "{:.0}%",
                    rounds(tool, scale.pick(2, 1))?.0.median()
                ))
            }))
    };
    let kinds = [
        ("with GSO", true, 4 << 20, false),
        ("`gso_max_segs 1`", false, 256 << 10, false),
        ("inbound, with GSO", true, 4 << 20, true),
        ("inbound, `gso_max_segs 1`", false, 256 << 10, true),
    ];
    kinds.into_iter().map(line).collect()
}
