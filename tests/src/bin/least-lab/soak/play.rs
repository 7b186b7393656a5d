//! Plays one scene under the real `least-bpf`, or replays its recordings.
//!
//! A scene's directory holds `truth.json`; `END.least` and `END.json`, the recording and the report
//! of each watched end; and `link.log` if the scene ran over the lab's link.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use least_tests::watch::{Output, Report, Watch};
use serde::{Deserialize, Serialize};

use super::network::Network;
use super::scene::{End, Scene};
use super::truth::Truth;
use super::{kernel, rules, traffic};

/// A scene whose connections have not all closed by then is not scored.
const TIME_LIMIT: Duration = Duration::from_secs(20);
/// Time for the last packets to leave the queues of GRO and RPS, and the link's.
const LAST_PACKETS: Duration = Duration::from_millis(20);
pub(super) const TRUTH_FILE: &str = "truth.json";

/// The content of [`TRUTH_FILE`].
#[derive(Deserialize, Serialize)]
pub(super) struct Played {
    pub(super) scene: Scene,
    pub(super) truth: Truth,
}

pub(super) type Reports = BTreeMap<End, Report>;

pub(super) fn play(scene: &Scene, directory: &Path) -> Result<(Truth, Reports)> {
    let network = Network::build(scene)?;
    rules::install(scene, &network)?;
    let _smoltcp = traffic::start_smoltcp(scene, &network)?;
    let watches = start_watches(scene, &network, directory)?;

    let deadline = Instant::now() + TIME_LIMIT;
    let unfinished = match traffic::run(scene, &network, deadline)? {
        Err(error) => Some(format!("a connection failed: {error}")),
        Ok(()) if !wait_for_close(&network, deadline)? => {
            Some(format!("a socket was still open after {TIME_LIMIT:?}"))
        }
        Ok(()) => None,
    };
    let log = network.link.as_ref().map(|it| it.drained()).transpose()?;
    thread::sleep(LAST_PACKETS);
    let mut truth = Truth::gather(scene, &network, log.as_ref())?;
    truth.not_scored = unfinished.or(truth.not_scored);

    let played = Played {
        scene: scene.clone(),
        truth,
    };
    fs::write(directory.join(TRUTH_FILE), serde_json::to_vec(&played)?)?;
    if let Some(log) = log {
        fs::write(directory.join("link.log"), log.to_string())?;
    }
    Ok((played.truth, stop_watches(watches, directory)?))
}

fn start_watches(scene: &Scene, network: &Network, directory: &Path) -> Result<Vec<(End, Watch)>> {
    let mut starting = Vec::new();
    for &end in scene.watched() {
        let mut command = Watch::command()?;
        command.arg("--netns").arg(network.host(end).path());
        command.args(["--format", "json", "--write"]);
        command.arg(file(directory, end, "least"));
        starting.push((end, Watch::spawn(&mut command)?));
    }
    let ready = |(end, watch): (End, Watch)| Ok((end, watch.watching()?));
    starting.into_iter().map(ready).collect()
}

/// Stops them side by side, since the kernel takes a while to detach each one's programs.
fn stop_watches(watches: Vec<(End, Watch)>, directory: &Path) -> Result<Reports> {
    thread::scope(|scope| {
        let mut stopping = Vec::new();
        for (end, watch) in watches {
            stopping.push((end, scope.spawn(|| watch.stop())));
        }
        let mut reports = Reports::new();
        for (end, thread) in stopping {
            let output = thread.join().expect("stopping does not panic")?;
            fs::write(file(directory, end, "json"), format!("{}\n", output.stdout))?;
            reports.insert(end, parse(&output, end)?);
        }
        Ok(reports)
    })
}

/// Returns whether the last FIN was acknowledged in time.
fn wait_for_close(network: &Network, deadline: Instant) -> Result<bool> {
    for (_, host) in network.hosts() {
        while kernel::has_open_sockets(host)? {
            if Instant::now() > deadline {
                return Ok(false);
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
    Ok(true)
}

pub(super) fn load(directory: &Path) -> Result<Played> {
    let path = directory.join(TRUTH_FILE);
    let read = || -> Result<Played> { Ok(serde_json::from_slice(&fs::read(&path)?)?) };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// What `least-bpf read` makes of the scene's recordings.
pub(super) fn replay(scene: &Scene, directory: &Path) -> Result<Reports> {
    let mut reports = Reports::new();
    for &end in scene.watched() {
        let mut command = Watch::command()?;
        command.args(["read", "--format", "json"]);
        command.arg(file(directory, end, "least"));
        let output = Watch::spawn(&mut command)?.finish()?;
        reports.insert(end, parse(&output, end)?);
    }
    Ok(reports)
}

/// An error's outer context is the whole output, which may run to thousands of lines.
fn parse(output: &Output, end: End) -> Result<Report> {
    output.report().map_err(|error| {
        let causes: Vec<_> = error.chain().skip(1).map(ToString::to_string).collect();
        anyhow::anyhow!("in the {}'s report, {}", end.name(), causes.join(": "))
    })
}

fn file(directory: &Path, end: End, extension: &str) -> PathBuf {
    directory.join(end.name()).with_extension(extension)
}
