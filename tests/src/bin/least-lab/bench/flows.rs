//! The rows on the records and the CPU time that one flat-out flow takes.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::Scale;
use super::table::Line;
use super::tool::{Cpu, Ended, Tool};
use super::veth::{DEVICE, Flow, Until, Veth};

/// One flow under a tool, and the CPU time that the tool's process took meanwhile.
fn watched(veth: &Veth, tool: Tool, until: Until) -> Result<(Flow, Cpu, Ended)> {
    let running = tool.start(&veth.near)?;
    let before = running.cpu()?;
    let flow = veth.flow(until)?;
    // What it has yet to read belongs to the flow's cost.
    sleep(Duration::from_millis(300));
    let after = running.cpu()?;
    let cpu = Cpu {
        user: after.user - before.user,
        system: after.system - before.system,
        total: after.total - before.total,
    };
    Ok((flow, cpu, running.stop()?))
}

pub(super) fn ring(scale: Scale) -> Result<Vec<Line>> {
    // Long enough to span several of the tool's periodic sweeps.
    let until = Until::Time(Duration::from_millis(scale.pick(2500, 300)));
    for _ in 0..3 {
        let mut veth = Veth::new(false)?;
        veth.one_core = true;
        let (_, _, ended) = watched(&veth, Tool::LeastVerbose, until)?;
        let resent = veth.near.counter("Tcp", "RetransSegs")?;
        if resent + veth.far.counter("TcpExt", "TCPOFOQueue")? > 0 {
            continue;
        }
        ensure!(ended.rows == 1, "{} rows for one flow", ended.rows);
        let (records, segments) = (ended.ring_records()?, ended.summary("segments_sent")?);
        let measured = format!("{records} in all, for {segments} segments");
        let captured = watched(&veth, Tool::Tcpdump, until)
            .and_then(|(_, _, ended)| ended.count_of("packets captured"));
        let line = Line::new("Ring records from a clean connection", measured)
            .target("none between its first and last", records <= 2)
            .beside(Tool::Tcpdump, captured.map(|n| format!("{n} packets")));
        return Ok(vec![line]);
    }
    bail!("three flows in a row had retransmissions or reordering, so none was clean")
}

/// A pair whose far side drops one data segment in a hundred.
pub(super) fn lossy() -> Result<Veth> {
    const DROP: &str = "table ip bench {
        chain input {
            type filter hook input priority 0
            meta length > 1000 numgen random mod 100 0 drop
        }
    }";
    let mut veth = Veth::new(false)?;
    // At this loss CUBIC's window is so small that the flow mostly waits for timers.
    veth.congestion = "bbr";
    // Nor should it idle for 200 ms after each timeout, or until a delayed ACK.
    let route = format!("route replace 10.0.0.0/24 dev {DEVICE}");
    veth.near.ip(&format!("{route} rto_min 1ms"))?;
    veth.far.ip(&format!("{route} quickack 1"))?;
    veth.far.run("nft", &["-f", "-"], DROP)?;
    Ok(veth)
}

pub(super) fn loss(scale: Scale) -> Result<Vec<Line>> {
    let veth = lossy()?;
    let bare = veth.flow(Until::Time(Duration::from_millis(scale.pick(5000, 400))))?;
    let same = Until::Bytes(bare.bytes);
    let rate = |flow: Flow| format!("{:.2} Gbit/s", flow.gbit_s);
    let times = |cpu: Cpu| {
        let Cpu {
            user,
            system,
            total,
        } = cpu;
        format!("{total:.3} s ({user:.2} user, {system:.2} system)")
    };

    let (flow, cpu, ended) = watched(&veth, Tool::Least, same)?;
    let (dropped, lost) = (ended.summary("events_dropped")?, ended.summary("lost")?);
    ensure!(lost > 0, "least-bpf saw no loss");
    let sent = ended.summary("segments_sent")?;
    let measured = format!("{dropped} ({lost} of {sent} lost, {})", rate(flow));
    let mut records = Line::new("Flow at 1% loss: records dropped", measured)
        .target("none", dropped == 0)
        .beside(Tool::None, Ok(rate(bare)));

    let mut rival_cpu = Vec::new();
    let mut share = None;
    for tool in [Tool::Tcpdump, Tool::Bpftrace] {
        match watched(&veth, tool, same) {
            Ok((flow, theirs, ended)) => {
                let mut cell = rate(flow);
                if tool == Tool::Tcpdump {
                    share = Some(cpu.total / theirs.total);
                    let dropped = ended.count_of("packets dropped by kernel")?;
                    cell = format!("{dropped} ({cell})");
                }
                records = records.beside(tool, Ok(cell));
                rival_cpu.push((tool, Ok(times(theirs))));
            }
            Err(error) => rival_cpu.push((tool, Err(error))),
        }
    }
    let verdict = share.map_or("nothing to compare with".into(), |share| {
        format!("{:.0}% of tcpdump's", 100.0 * share)
    });
    let measured = format!("{}: {verdict}", times(cpu));
    let met = share.is_some_and(|share| share <= 0.2);
    let mut process = Line::new("Flow at 1% loss: CPU of the process", measured)
        .target("a fifth of tcpdump's or less", met);
    for (tool, cell) in rival_cpu {
        process = process.beside(tool, cell);
    }
    Ok(vec![records, process])
}
