//! Start time and memory, idle and with many sockets open.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::{Child, Stdio};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use least_tests::lab::Netns;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Scale;
use super::stats::Sample;
use super::table::Line;
use super::tool::Tool;
use super::veth::Veth;

/// The sockets of one child. One process may not be allowed to open them all.
const PER_HOLDER: u64 = 10_000;

/// Opens [`PER_HOLDER`] loopback sockets that each send a byte, and keeps them until input ends.
pub(super) fn hold(port: u16) -> Result<()> {
    let limit = getrlimit(Resource::RLIMIT_NOFILE)?.1.max(PER_HOLDER + 64);
    setrlimit(Resource::RLIMIT_NOFILE, limit, limit).context("too few files; raise `ulimit -n`")?;
    let address = (Ipv4Addr::LOCALHOST, port);
    let listener = TcpListener::bind(address)?;
    let mut held = Vec::new();
    for _ in 0..PER_HOLDER / 2 {
        let mut ends = [TcpStream::connect(address)?, listener.accept()?.0];
        ends.iter_mut().try_for_each(|end| end.write_all(&[1]))?;
        (ends.iter_mut()).try_for_each(|end| end.read_exact(&mut [0]))?;
        held.push(ends);
    }
    drop(listener);
    println!();
    io::copy(&mut io::stdin(), &mut io::sink())?;
    Ok(())
}

/// Children that [`hold`] sockets.
#[derive(Default)]
struct Crowd(Vec<Child>);

impl Crowd {
    fn grow_to(&mut self, sockets: u64, netns: &Netns) -> Result<()> {
        for index in self.0.len()..(sockets / PER_HOLDER) as usize {
            // With a port each, they do not compete for ephemeral ones.
            let mut child = (netns.command(env::current_exe()?))
                .args(["bench", "--hold", &(2000 + index).to_string()])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?;
            let stdout = child.stdout.take();
            self.0.push(child);
            let ready = stdout.context("no stdout")?.read_exact(&mut [0]);
            ready.context("a child could not open its sockets")?;
        }
        Ok(())
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        for child in &mut self.0 {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

pub(super) fn start(scale: Scale) -> Result<Vec<Line>> {
    let veth = Veth::new(true)?;
    let seconds = |tool: Tool, runs: usize| -> Result<f64> {
        let once = |_| Ok(tool.start(&veth.near)?.start_time.as_secs_f64());
        Ok(Sample::new((0..runs).map(once).collect::<Result<_>>()?).median())
    };
    let rival = |tool| Ok(format!("{:.2} s", seconds(tool, scale.pick(3, 1))?));
    let time = seconds(Tool::Least, scale.pick(7, 1))?;
    let idle = Line::new("Start to `watching`, idle", format!("{time:.2} s"))
        .target("0.3 s or less", time <= 0.3)
        .beside_rivals(rival);

    let (mut crowd, sockets) = (Crowd::default(), scale.pick(100_000, 20_000));
    crowd.grow_to(sockets, &veth.near)?;
    let time = seconds(Tool::Least, scale.pick(3, 1))?;
    let measure = format!("Start to `watching`, {sockets} sockets");
    let busy = Line::new(measure, format!("{time:.2} s")).target("2 s or less", time <= 2.0);
    Ok(vec![idle, busy])
}

pub(super) fn memory(scale: Scale) -> Result<Vec<Line>> {
    let veth = Veth::new(true)?;
    // Equal steps from 10,000 on, so that their growth can be compared.
    let counts = scale.pick(
        [0, 10_000, 40_000, 70_000, 100_000],
        [0, 10_000, 20_000, 30_000, 40_000],
    );
    let (mut crowd, mut sizes, mut lines) = (Crowd::default(), Vec::new(), Vec::new());
    let running = Tool::Least.start(&veth.near)?;
    let most = counts[4];
    for count in counts {
        crowd.grow_to(count, &veth.near)?;
        // Time for it to fetch every connection's counters.
        thread::sleep(Duration::from_millis(scale.pick(2000, 200)));
        let (resident, maps) = (running.resident_mb()?, running.maps_mb()?);
        let measure = format!("Resident memory, {count} connections");
        let line = Line::new(
            measure,
            format!("{resident:.1} MB (kernel maps {maps:.1} MB)"),
        );
        let rival = |tool: Tool| Ok(format!("{:.1} MB", tool.start(&veth.near)?.resident_mb()?));
        sizes.push(resident);
        lines.push(match count {
            0 => line
                .target(
                    "30 MB or less, and maps 8 MB",
                    resident <= 30.0 && maps <= 8.0,
                )
                .beside_rivals(rival),
            _ if count == most => line.target("150 MB or less", resident <= 150.0),
            _ => line,
        });
    }
    let rows = running.stop()?.rows;
    ensure!(rows == most, "{rows} rows for {most} connections");

    let each = (sizes[4] - sizes[0]) * 1e6 / most as f64;
    let line = Line::new(
        "Resident memory for a clean connection",
        format!("{each:.0} bytes"),
    );
    lines.push(line.target("200 bytes or less", each <= 200.0));
    let [first, second, last] = [1, 2, 3]
        .map(|at| (sizes[at + 1] - sizes[at]) * 1e6 / (counts[at + 1] - counts[at]) as f64);
    let growth = format!("{first:.0}, {second:.0} and {last:.0} bytes");
    // Memory freed after the start hides the first growth, and a table that doubles makes it uneven.
    let linear = last <= 1.25 * first.max(second);
    let line = Line::new(
        "Resident memory for each further connection, by step",
        growth,
    );
    lines.push(line.target(
        "linear: the last within 25% of an earlier one, or less",
        linear,
    ));
    Ok(lines)
}
