//! Reading a capture, beside tcptrace and tshark.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use least_tests::watch::Watch;

use super::Scale;
use super::stats::Sample;
use super::table::Line;
use super::tool::Tool;
use super::veth::Until;

const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;

/// A real capture of flows at 1% loss, one after another, cut at `packets`.
fn record(packets: usize) -> Result<Vec<u8>> {
    let veth = super::flows::lossy()?;
    let tcpdump = Tool::Tcpdump.start(&veth.near)?;
    // Each segment draws an ACK, and there is a tenth to spare.
    for _ in 0..(packets * 11 / 10).div_ceil(2 * 10_000) {
        veth.flow(Until::Bytes(10_000 * 1448))?;
    }
    // It takes its packets from the kernel in blocks, the last after a second.
    std::thread::sleep(Duration::from_millis(1500));
    let mut capture = tcpdump.stop()?.capture()?;
    let lengths: Vec<_> = records(&capture).take(packets).map(<[u8]>::len).collect();
    ensure!(
        lengths.len() == packets,
        "tcpdump saved only {} packets",
        lengths.len()
    );
    capture.truncate(FILE_HEADER + lengths.iter().sum::<usize>());
    Ok(capture)
}

fn word(record: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*record.get(at..)?.first_chunk()?))
}

fn records(capture: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = capture.get(FILE_HEADER..).unwrap_or_default();
    std::iter::from_fn(move || rest.split_off(..RECORD_HEADER + word(rest, 8)? as usize))
}

/// Writes the capture `times` over, each time a minute later and between other addresses.
fn write(capture: &[u8], times: u8, path: &Path) -> Result<()> {
    const THIRD_OCTETS: [usize; 2] = [RECORD_HEADER + 14 + 14, RECORD_HEADER + 14 + 18];
    let mut out = BufWriter::new(File::create(path)?);
    out.write_all(&capture[..FILE_HEADER])?;
    for time in 0..times {
        for record in records(capture) {
            let mut record = record.to_vec();
            let seconds = word(&record, 0).unwrap_or(0) + 60 * u32::from(time);
            record[..4].copy_from_slice(&seconds.to_ne_bytes());
            THIRD_OCTETS
                .into_iter()
                .for_each(|at| record[at] = record[at].wrapping_add(time));
            out.write_all(&record)?;
        }
    }
    Ok(out.into_inner()?.sync_all()?)
}

/// The median of the seconds that it takes.
fn time(command: &mut Command, runs: usize) -> Result<f64> {
    let name = command.get_program().to_owned();
    let run = |_| {
        let begun = Instant::now();
        let status = command.stdout(Stdio::null()).stderr(Stdio::null()).status();
        let status = status.with_context(|| format!("cannot run {name:?}; is it installed?"))?;
        ensure!(status.success(), "{name:?} ended with {status}");
        Ok(begun.elapsed().as_secs_f64())
    };
    Ok(Sample::new((0..runs).map(run).collect::<Result<_>>()?).median())
}

/// By GNU time, since a child of this process would be charged with its parent's memory.
fn peak_mb(subcommand: &str, files: &[&Path]) -> Result<f64> {
    let note = files[0].with_extension("peak");
    let mut command = Command::new("time");
    command
        .args(["-f", "%M", "-o"])
        .arg(&note)
        .arg(Watch::command()?.get_program());
    time(command.args([subcommand, "--format=json"]).args(files), 1)?;
    Ok(fs::read_to_string(note)?.trim().parse::<f64>()? * 1024.0 / 1e6)
}

pub(super) fn read(scale: Scale) -> Result<Vec<Line>> {
    let (packets, directory) = (scale.pick(895_000, 20_000), tempfile::tempdir()?);
    let [once, tenfold] = ["once", "tenfold"].map(|name| directory.path().join(name));
    let capture = record(packets)?;
    write(&capture, 1, &once)?;

    let ours = time(
        Watch::command()?.args(["read", "--format=json"]).arg(&once),
        7,
    )?;
    let both = time(
        Watch::command()?
            .args(["compare", "--format=json"])
            .args([&once, &once]),
        7,
    )?;
    let tcptrace = time(Command::new("tcptrace").arg("-ln").arg(&once), 7)?;
    let beside = |name, theirs: f64, target, factor| {
        let measured = format!(
            "{ours:.2} s against {theirs:.2} s: {:.1} times as fast",
            theirs / ours
        );
        Line::new(
            format!("Reading {packets} packets, beside {name}"),
            measured,
        )
        .target(target, theirs >= ours * factor)
    };
    // Only now, since writing it out would disturb the timing.
    write(&capture, 10, &tenfold)?;
    let memory = |what: &str, subcommand, copies| -> Result<Line> {
        let small = peak_mb(subcommand, &vec![&*once; copies])?;
        let large = peak_mb(subcommand, &vec![&*tenfold; copies])?;
        let measured = format!("{small:.1} MB, and {large:.1} MB at ten times the size");
        Ok(Line::new(format!("{what}: peak memory"), measured)
            .target("flat: within 25%", large <= small * 1.25))
    };
    let compared = format!(
        "{both:.2} s against {ours:.2} s: {:.1} times as long",
        both / ours
    );
    Ok(vec![
        beside("`tcptrace -ln`", tcptrace, "twice as fast", 2.0),
        memory("Reading a capture", "read", 1)?,
        Line::new("Comparing two captures, beside reading one", compared)
            .target("three times as long at most", both <= 3.0 * ours),
        memory("Comparing two captures", "compare", 2)?,
    ])
}
