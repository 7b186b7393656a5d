//! What watching takes from work other than a flow: short connections, and a flood that is dropped.
//!
//! The tracepoints run for every namespace, so the tool must come and go between the turns.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Scale;
use super::stats::Sample;
use super::table::Line;
use super::tool::Tool;
use super::veth::{Veth, pin};

/// Long enough for the tool to read its ring several times.
const TURN: Duration = Duration::from_millis(300);

/// How often `work` runs in a second.
fn rate(work: &mut impl FnMut() -> Result<()>) -> Result<f64> {
    let (begun, mut count) = (Instant::now(), 0.0);
    while begun.elapsed() < TURN {
        (0..32).try_for_each(|_| work())?;
        count += 32.0;
    }
    Ok(count / begun.elapsed().as_secs_f64())
}

/// Each watched turn is set against the unwatched ones on either side. Gives the percentage too.
fn compare(
    name: &str,
    veth: &Veth,
    scale: Scale,
    turn: impl Fn() -> Result<f64>,
) -> Result<(Line, f64)> {
    let (mut bare, mut shares) = (vec![turn()?], Vec::new());
    for index in 0..scale.pick(24, 1) {
        let running = Tool::Least.start(&veth.near)?;
        let watched = turn()?;
        running.stop()?;
        // The kernel frees the programs and the maps a little later.
        std::thread::sleep(TURN / 2);
        bare.push(turn()?);
        shares.push(200.0 * watched / (bare[index] + bare[index + 1]));
    }
    let share = Sample::new(shares);
    let (median, (low, high)) = (share.median(), share.interval());
    let line = Line::new(
        name,
        format!("{median:.1}% (95% interval {low:.1} to {high:.1})"),
    );
    Ok((
        line.beside(
            Tool::None,
            Ok(format!("{:.0} a second", Sample::new(bare).median())),
        ),
        median,
    ))
}

/// The watched side is the client of one request and its answer.
pub(super) fn requests(scale: Scale) -> Result<Vec<Line>> {
    let veth = Veth::new(true)?;
    let listener = veth.far.enter(|| Ok(TcpListener::bind("10.0.0.2:0")?))?;
    let address = listener.local_addr()?;
    let turn = || {
        veth.near.enter(|| {
            pin(0)?;
            rate(&mut || {
                let mut client = TcpStream::connect(address)?;
                client.write_all(&[1; 100])?;
                let mut server = listener.accept()?.0;
                server.read_exact(&mut [0; 100])?;
                server.write_all(&[1; 1000])?;
                Ok(client.read_exact(&mut [0; 1000])?)
            })
        })
    };
    let (line, share) = compare("One-request connections", &veth, scale, turn)?;
    Ok(vec![line.target("90% of no tool or more", share >= 90.0)])
}

/// Over veth a packet meets the rule within its sender's own system call.
pub(super) fn flood(scale: Scale) -> Result<Vec<Line>> {
    const DROP: &str =
        "table ip bench { chain input { type filter hook input priority 0; udp dport 9 drop; }; }";
    let veth = Veth::new(true)?;
    veth.near.run("nft", &["-f", "-"], DROP)?;
    let turn = || {
        veth.far.enter(|| {
            pin(0)?;
            let socket = UdpSocket::bind("10.0.0.2:0")?;
            socket.connect("10.0.0.1:9")?;
            rate(&mut || Ok(socket.send(&[0; 20]).map(drop)?))
        })
    };
    let (line, share) = compare("A flood that a rule drops", &veth, scale, turn)?;
    Ok(vec![line.target("95% of no tool or more", share >= 95.0)])
}
