//! Records and captures a transfer at both ends, and scores `least-bpf compare` on each kind of file.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use least_tests::lab::Lab;
use least_tests::peer::Socket;
use least_tests::watch::Watch;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::outcome::Sample;
use super::score::Share;
use super::tables;
use super::transfer::tcpdump;

/// The kinds of file, by their extensions. [`Ranges`] has them in this order.
const KINDS: [&str; 2] = ["least", "pcap"];
pub(super) const KIND_NAMES: [&str; 2] = ["recordings", "captures"];
const ENDS: [&str; 2] = ["sender", "receiver"];

/// `lost_min` and `lost_max` from each kind of file.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Ranges([[u64; 2]; 2]);

/// The four files of one transfer.
pub(super) struct Files(PathBuf);

impl Files {
    /// Their names begin with `stem`.
    pub(super) fn new(stem: PathBuf) -> Self {
        Self(stem)
    }

    fn path(&self, end: &str, kind: &str) -> PathBuf {
        format!("{}.{end}.{kind}", self.0.display()).into()
    }

    /// Begins to write them. A receiver in user space has no socket to record.
    pub(super) fn start(&self, lab: &Lab, is_receiver_linux: bool) -> Result<Vec<Watch>> {
        let mut writers = Vec::new();
        for (end, netns) in ENDS.into_iter().zip([&lab.sender, &lab.receiver]) {
            writers.push(tcpdump(netns, &self.path(end, "pcap"))?);
            let recording = self.path(end, "least");
            if recording.exists() {
                fs::remove_file(&recording)?;
            }
            if end == "sender" || is_receiver_linux {
                let mut command = Watch::command()?;
                command.arg("--netns").arg(netns.path());
                writers.push(Watch::spawn(command.arg("--write").arg(recording))?.watching()?);
            }
        }
        Ok(writers)
    }

    /// Where an end has no recording, its capture stands in.
    pub(super) fn compare(&self, socket: Socket) -> Result<Ranges> {
        let [recordings, captures] = KINDS.map(|kind| {
            let file = |end| {
                Some(self.path(end, kind))
                    .filter(|it| it.exists())
                    .unwrap_or(self.path(end, "pcap"))
            };
            range(&file("receiver"), &file("sender"), socket)
                .with_context(|| format!("cannot compare the {kind} files"))
        });
        Ok(Ranges([recordings?, captures?]))
    }
}

fn range(a: &Path, b: &Path, socket: Socket) -> Result<[u64; 2]> {
    let mut command = Watch::command()?;
    command.args(["compare", "--format=json"]).args([a, b]);
    let output = Watch::spawn(&mut command)?.finish()?;
    let mut rows = (output.stdout.lines()).filter_map(|line| line.parse::<Value>().ok());
    let row = rows.find(|row| row["local"] == socket.local.to_string());
    let row = row.context("there is no row for the transfer")?;
    let count = |field| row[field].as_u64().context("the row lacks its range");
    Ok([count("lost_min")?, count("lost_max")?])
}

/// For one kind of file: the share that is exact and says so, off the path that duplicates, and the
/// share whose range holds.
pub(super) fn score(samples: &[Sample], kind: usize) -> [Share; 2] {
    let mut exact = Share::default();
    let mut holds = Share::default();
    for sample in samples {
        let Some(Ranges(ranges)) = sample.compared else {
            continue;
        };
        let [min, max] = ranges[kind];
        let truth = sample.truth.dropped;
        holds.add((min..=max).contains(&truth).into(), 1);
        if sample.truth.duplicated == 0 {
            exact.add(([min, max] == [truth; 2]).into(), 1);
        }
    }
    [exact, holds]
}

/// Prints the scores by receiver, and each transfer that is not exact.
pub(super) fn print(samples: &[Sample]) {
    let mut receivers = BTreeMap::<_, Vec<_>>::new();
    for sample in samples.iter().filter(|it| it.compared.is_some()) {
        receivers
            .entry(&sample.case.receiver)
            .or_default()
            .push(*sample);
    }
    if receivers.is_empty() {
        return;
    }
    let rows = receivers.into_iter().map(|(name, samples)| {
        let shares = [0, 1].map(|kind| score(&samples, kind)).concat();
        let cells = shares.into_iter().map(|share| share.to_string());
        [name.clone(), samples.len().to_string()]
            .into_iter()
            .chain(cells)
            .collect()
    });
    let heading = [
        "receiver",
        "transfers",
        "recordings exact",
        "range holds",
        "captures exact",
        "range holds",
    ];
    tables::table("Both ends", &heading, rows);

    let is_missed = |sample: &&Sample| {
        let shares = [0, 1].map(|kind| score(&[**sample], kind)).concat();
        shares.iter().any(|share| share.part < share.whole)
    };
    let rows = samples.iter().filter(is_missed).map(|sample| {
        let ranges = sample.compared.iter().flat_map(|it| it.0);
        let cells = ranges.map(|[min, max]| format!("{min}..{max}"));
        [sample.case.to_string(), sample.truth.dropped.to_string()]
            .into_iter()
            .chain(cells)
            .collect()
    });
    tables::table(
        "Both ends: not exact",
        &["transfer", "dropped", KIND_NAMES[0], KIND_NAMES[1]],
        rows,
    );
}
