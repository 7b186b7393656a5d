//! Makes one watched transfer in a lab of its own, keeps it, and replays it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use least_tests::lab::smoltcp::{Server, Service};
use least_tests::lab::veth::Veth;
use least_tests::lab::{DEVICE, Lab, Netns, SMOLTCP_V4, SMOLTCP_V6};
use least_tests::peer::{Peer, Socket, Stats, Step};
use least_tests::watch::{Output, Watch};
use least_tests::wire::Log;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tempfile::TempDir;

use super::both_ends::Files;
use super::case::{Case, Receiver};
use super::outcome::{Ending, Estimate, Facts, Outcome};
use super::scenario::{Scenario, Set, value_name};

/// Without SACK a flow can back off for minutes.
const LIMIT: Duration = Duration::from_secs(20);
/// How long a transfer that met its limit gets to deliver what it has written.
const GRACE: Duration = Duration::from_secs(5);
/// Where the path dies, when the socket gives up: after three timeouts or so.
const USER_TIMEOUT: Duration = Duration::from_secs(2);

/// The content of NAME.json. A failure is kept too, so that a replay cannot hide it.
#[derive(Deserialize, Serialize)]
pub(super) struct Kept {
    #[serde(flatten)]
    pub(super) case: Case,
    #[serde(flatten)]
    facts: Option<Facts>,
    failure: Option<String>,
}

/// Who looks on besides the watch, and where the files go.
#[derive(Clone, Copy)]
pub(super) struct Observers<'a> {
    pub(super) keep: Option<&'a Path>,
    pub(super) capture: bool,
    pub(super) compare: bool,
    pub(super) baseline: Option<&'a Path>,
}

pub(super) fn run(case: &Case, scenario: &Scenario, observers: Observers) -> Outcome {
    let mut result = match case.set() {
        Set::Veth => over_veth(case, scenario, observers),
        _ => over_link(case, scenario, observers),
    };
    if let Some(directory) = observers.keep {
        let kept = Kept {
            case: case.clone(),
            facts: result.as_ref().ok().map(|(facts, _)| *facts),
            failure: result.as_ref().err().map(|error| format!("{error:#}")),
        };
        result = kept.save(directory).and(result);
    }
    Outcome::new(case, result)
}

/// The watch of one transfer, and the capture that may be scored in its place.
struct Witnesses {
    watch: Watch,
    tcpdump: Option<Watch>,
    pcap: PathBuf,
    _scratch: TempDir,
}

impl Witnesses {
    fn start(case: &Case, sender: &Peer, netns: &Netns, observers: Observers) -> Result<Self> {
        let mut command = Watch::command()?;
        command.args(["--pid", &sender.pid().to_string(), "--format", "json"]);
        if case.set() == Set::SmallRing {
            command.args(["--ring-size", "4K"]);
        }
        if let Some(directory) = observers.keep {
            let recording = file(directory, case, "least");
            // An earlier run's recording must never be scored against this run's truth.
            if recording.exists() {
                fs::remove_file(&recording)?;
            }
            command.arg("--write").arg(recording);
        }
        let scratch = tempfile::tempdir()?;
        let pcap = file(observers.keep.unwrap_or(scratch.path()), case, "pcap");
        Ok(Self {
            watch: Watch::spawn(&mut command)?.watching()?,
            tcpdump: observers
                .capture
                .then(|| tcpdump(netns, &pcap))
                .transpose()?,
            pcap,
            _scratch: scratch,
        })
    }

    /// Unless the sender `has_exited`, the watch is interrupted.
    fn end(self, has_exited: bool) -> Result<Output> {
        let output = match has_exited {
            true => self.watch.finish()?,
            false => self.watch.stop()?,
        };
        match self.tcpdump {
            Some(tcpdump) => tcpdump.stop().and_then(|_| read(&self.pcap)),
            None => Ok(output),
        }
    }
}

fn over_link(case: &Case, scenario: &Scenario, observers: Observers) -> Result<(Facts, Estimate)> {
    let lab = Lab::new(&scenario.config)?;
    let mut receiver = Peer::spawn(&lab.receiver)?;
    let is_smoltcp = case.receiver == value_name(Receiver::Smoltcp);
    let smoltcp = is_smoltcp
        .then(|| {
            Server::start(
                &lab.receiver,
                if scenario.address.is_ipv6() {
                    SMOLTCP_V6
                } else {
                    SMOLTCP_V4
                },
                scenario.config.mtu,
                Service::Drain,
            )
        })
        .transpose()?;
    let sink = match &smoltcp {
        Some(server) => server.address(),
        None => receiver.serve(scenario.address, &[scenario.receive.clone(), Step::Drain])?,
    };
    let mut sender = Peer::spawn(&lab.sender)?;
    let is_inbound = case.set().is_inbound();
    let (watched, side) = if is_inbound {
        (&receiver, &lab.receiver)
    } else {
        (&sender, &lab.sender)
    };
    let witnesses = Witnesses::start(case, watched, side, observers)?;
    let baseline = (observers.baseline.filter(|_| !is_inbound))
        .map(|binary| watch_with(binary, &sender))
        .transpose()?;
    let scratch = tempfile::tempdir()?;
    let files = Files::new(
        observers
            .keep
            .unwrap_or(scratch.path())
            .join(case.to_string()),
    );
    let writers = observers
        .compare
        .then(|| files.start(&lab, !is_smoltcp))
        .transpose()?;

    let socket = sender.connect(sink)?;
    let (ending, counters) = send(&mut sender, socket, scenario)?;
    let (output, log) = if ending == Ending::Unsettled {
        (witnesses.end(false)?, lab.link.log()?)
    } else {
        sender.exit()?;
        if is_inbound {
            lab.link.drained()?;
            receiver.exit()?;
        }
        (witnesses.end(true)?, lab.link.drained()?)
    };
    if let Some(directory) = observers.keep {
        write(&file(directory, case, "log"), &describe(&log, socket))?;
    }
    for writer in writers.into_iter().flatten() {
        writer.stop()?;
    }
    let facts = Facts {
        compared: observers
            .compare
            .then(|| files.compare(socket))
            .transpose()?,
        ending,
        truth: log.truth(socket.local, socket.remote),
        delayed_ms: log.delayed(socket.local, socket.remote).as_secs_f64() * 1e3,
        counters,
        baseline: baseline
            .map(|watch| lost_by(watch, ending, socket))
            .transpose()?,
    };
    Ok((facts, estimate(case, &facts, &output)?))
}

fn watch_with(binary: &Path, sender: &Peer) -> Result<Watch> {
    let mut command = Command::new(binary);
    command.args(["--pid", &sender.pid().to_string(), "--format", "json"]);
    let watch = Watch::spawn(&mut command).and_then(Watch::watching);
    watch.context("the baseline cannot watch")
}

fn lost_by(baseline: Watch, ending: Ending, socket: Socket) -> Result<u64> {
    let output = match ending {
        Ending::Unsettled => baseline.stop()?,
        _ => baseline.finish()?,
    };
    // An older release lacks fields that `Output::report` checks.
    let mut rows = (output.stdout.lines()).filter_map(|line| line.parse::<Value>().ok());
    let row =
        rows.find(|row| row["type"] == "connection" && row["local"] == socket.local.to_string());
    row.and_then(|row| row["lost"].as_u64())
        .context("the baseline has no row for the transfer")
}

fn send(sender: &mut Peer, socket: Socket, scenario: &Scenario) -> Result<(Ending, Stats)> {
    if Set::of(&scenario.name) == Set::Dead || scenario.config.path.forward.largest.is_some() {
        let steps = [Step::UserTimeout(USER_TIMEOUT), scenario.send.clone()];
        return Ok((Ending::Died, sender.run(socket, &steps)?));
    }
    let steps = [Step::Limit(LIMIT), scenario.send.clone(), Step::Settle];
    let cut_short = sender.run(socket, &steps)?.timed_out;
    let patience = if cut_short { GRACE } else { LIMIT };
    let counters = sender.run(socket, &[Step::Limit(patience), Step::Finish])?;
    let ending = match (counters.timed_out, cut_short) {
        (true, _) => Ending::Unsettled,
        (_, true) => Ending::CutShort,
        _ => Ending::Complete,
    };
    Ok((ending, counters))
}

fn over_veth(case: &Case, scenario: &Scenario, observers: Observers) -> Result<(Facts, Estimate)> {
    let mut veth = Veth::new(&scenario.config, "numgen random mod 100 < 3")?;
    let witnesses = Witnesses::start(case, &veth.server, &veth.near, observers)?;
    let (truth, counters) = veth.answer(600)?;
    veth.server.exit()?;
    let facts = Facts {
        ending: Ending::Complete,
        truth,
        counters,
        baseline: None,
        delayed_ms: 0.0,
        compared: None,
    };
    Ok((facts, estimate(case, &facts, &witnesses.end(true)?)?))
}

/// The transfer's row, or over veth the sum of the server's.
fn estimate(case: &Case, facts: &Facts, output: &Output) -> Result<Estimate> {
    let (report, socket) = (output.report()?, facts.counters.socket);
    if case.set().is_inbound() && report.summary["inbound"].is_object() {
        return Estimate::of(report.inbound_of(socket)?);
    } else if case.set() != Set::Veth {
        return Estimate::of(report.of(socket)?);
    }
    let rows = report.connections.iter();
    let rows = rows.filter(|row| row["local"] == socket.local.to_string());
    rows.map(Estimate::of)
        .try_fold(Estimate::default(), |sum, row| Ok(sum.and(row?)))
}

pub(super) fn tcpdump(netns: &Netns, file: &Path) -> Result<Watch> {
    let mut command = netns.command("tcpdump");
    command.args([
        "-Z",
        "root",
        "--immediate-mode",
        "-B",
        "8192",
        "-s",
        "128",
        "-i",
        DEVICE,
        "-w",
    ]);
    Watch::spawn(command.arg(file))?.until_it_says("tcpdump: listening")
}

fn read(file: &Path) -> Result<Output> {
    Watch::spawn(
        Watch::command()?
            .args(["read", "--format", "json"])
            .arg(file),
    )?
    .finish()
}

/// The log counts bytes from 0 and a recording holds sequence numbers; the first line joins them.
fn describe(log: &Log, socket: Socket) -> String {
    let mut headers = (log.between(socket.local, socket.remote)).map(|entry| entry.packet.header);
    match headers.find(|header| header.syn) {
        Some(syn) => format!("isn {} (offset 0 is isn + 1)\n{log}", syn.seq),
        None => log.to_string(),
    }
}

impl Kept {
    fn save(&self, directory: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self)? + "\n";
        write(&file(directory, &self.case, "json"), &text)
    }

    pub(super) fn replay(&self, directory: &Path, capture: bool) -> Outcome {
        let replay = || {
            let failure = self.failure.as_deref().unwrap_or("its truth is unreadable");
            let mut facts = self.facts.with_context(|| failure.to_owned())?;
            if facts.compared.is_some() {
                let files = Files::new(directory.join(self.case.to_string()));
                facts.compared = Some(files.compare(facts.counters.socket)?);
            }
            let output = read(&file(
                directory,
                &self.case,
                if capture { "pcap" } else { "least" },
            ))?;
            Ok((facts, estimate(&self.case, &facts, &output)?))
        };
        Outcome::new(&self.case, replay())
    }
}

/// Every transfer kept in `directory`, in the order of their names.
pub(super) fn load(directory: &Path) -> Result<Vec<Kept>> {
    let mut paths: Vec<_> = fs::read_dir(directory)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .with_context(|| format!("cannot list {}", directory.display()))?;
    paths.retain(|path: &PathBuf| path.extension().is_some_and(|end| end == "json"));
    paths.sort();
    let parse = |path: &Path| -> Result<Kept> { Ok(serde_json::from_slice(&fs::read(path)?)?) };
    (paths.iter())
        .map(|path| parse(path).with_context(|| format!("{} is not from --keep", path.display())))
        .collect()
}

fn file(directory: &Path, case: &Case, extension: &str) -> PathBuf {
    directory.join(format!("{case}.{extension}"))
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
