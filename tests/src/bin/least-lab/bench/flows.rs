//! The rows that watch one flat-out flow.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::Scale;
use super::stats::Sample;
use super::table::Line;
use super::tool::{Cpu, Ended, Tool};
use super::veth::{DEVICE, Flow, Until, Veth};

/// Lets the kernel finish what a tool's start or end left it to do.
const SETTLE: Duration = Duration::from_millis(60);
const SLICE: Until = Until::Time(Duration::from_millis(120));

/// Throughput under `tool` as a percentage, and without it in Gbit/s.
///
/// Runs with and without it alternate. Each is set against the mean of its two neighbours, so
/// that a drift in the machine's speed cancels out.
fn paired(veth: &Veth, tool: Tool, pairs: usize) -> Result<(Sample, Sample)> {
    let rate = || {
        sleep(SETTLE);
        veth.flow(SLICE).map(|flow| flow.gbit_s)
    };
    let (mut percentages, mut bare) = (Vec::new(), vec![rate()?]);
    for pair in 0..pairs {
        let running = tool.start(&veth.near)?;
        let watched = rate()?;
        let rows = running.stop()?.rows;
        ensure!(tool != Tool::Least || rows == 1, "{rows} rows for one flow");
        bare.push(rate()?);
        percentages.push(100.0 * watched / bare[pair].midpoint(bare[pair + 1]));
    }
    Ok((Sample::new(percentages), Sample::new(bare)))
}

pub(super) fn throughput(scale: Scale) -> Result<Vec<Line>> {
    let line = |(name, gso)| {
        let mut veth = Veth::new(gso)?;
        // On one core the flow is bound by CPU time alone, so any that the hooks take shows. Across two
        // it is bound by wake-ups, which vary by 10% from one run to the next.
        veth.one_core = true;
        veth.flow(SLICE)?;
        let pairs = scale.pick(81, 2);
        let (share, bare) = paired(&veth, Tool::Least, pairs)?;
        let (median, (low, high), (q1, q3)) = (share.median(), share.interval(), share.quartiles());
        let measured = format!(
            "{median:.1}% (95% interval {low:.1} to {high:.1}, \
             quartiles {q1:.1} to {q3:.1}, {pairs} pairs)"
        );
        Ok(Line::new(format!("Clean flow, {name}"), measured)
            .target("98% of no tool or more", median >= 98.0)
            .beside(Tool::None, Ok(format!("{:.2} Gbit/s", bare.median())))
            .beside_rivals(|tool| {
                let (share, _) = paired(&veth, tool, scale.pick(7, 1))?;
                let (median, (q1, q3)) = (share.median(), share.quartiles());
                Ok(format!("{median:.0}% (quartiles {q1:.0} to {q3:.0})"))
            }))
    };
    let kinds = [("with GSO", true), ("`gso_max_segs 1`", false)];
    kinds.into_iter().map(line).collect()
}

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
