//! A few transfers over a path that loses and reorders: the report, and then the truth.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::lab::{Config, Lab, RECEIVER_V4, RECEIVER_V6};
use crate::peer::{Peer, Stats, Step};
use crate::watch::Watch;
use crate::wire::{Log, Path};

const SEGMENTS: u32 = 2000;

/// What the demo has printed.
pub struct Shown {
    /// The report of least-bpf.
    pub table: String,
    /// The segments that the link dropped on the way out.
    pub dropped: u64,
}

/// Runs it and prints as it goes. `seed` decides which packets the link drops and delays. Each
/// transfer takes under a second, and fails after `limit`.
pub fn run(seed: u64, limit: Duration) -> Result<Shown> {
    let path = Path::clean(Duration::from_millis(2)).with(|path| {
        path.forward.loss = 0.005;
        path.forward.late = 0.02;
        path.forward.late_by = Duration::from_millis(8);
        path.reverse.loss = 0.005;
    });
    let lab = Lab::new(&Config::seeded(path, seed))?;
    let mut receiver = Peer::spawn(&lab.receiver)?;
    let v4 = receiver.serve(RECEIVER_V4, &[Step::Drain])?;
    let v6 = receiver.serve(RECEIVER_V6, &[Step::Drain])?;
    let mut sender = Peer::spawn(&lab.sender)?;
    let pid = sender.pid().to_string();

    println!(
        "Process {pid} sends {SEGMENTS} segments three times, and fetches as many, over a private\n\
         link that drops 0.5% of packets and lets 2% of those on the way out be overtaken.\n\n\
         $ least-bpf --pid {pid} --format table"
    );
    let watch = Watch::start(&["--pid", &pid, "--format", "table"])?;
    let mut transfers = Vec::new();
    for (to, congestion) in [(v4, "cubic"), (v4, "reno"), (v6, "cubic")] {
        let steps = [
            Step::Limit(limit),
            Step::Congestion(congestion.into()),
            Step::Segments(SEGMENTS),
            Step::Finish,
        ];
        let stats = sender.transfer(to, &steps)?;
        ensure!(
            !stats.timed_out,
            "a transfer took over {limit:?}; try again when the machine is less busy"
        );
        transfers.push(stats);
    }
    let source = receiver.serve(RECEIVER_V4, &[Step::Segments(SEGMENTS), Step::Finish])?;
    let download = sender.transfer(source, &[Step::Drain])?.socket;
    sender.exit()?;
    let table = watch.finish()?.stdout;
    println!("{table}\n");
    let log = lab.link.drained()?;
    let dropped = print_truth(&log, &transfers);
    println!(
        "On the way in it dropped {}.",
        log.truth(download.remote, download.local).dropped
    );
    Ok(Shown { table, dropped })
}

/// Gives the sum of the drops.
fn print_truth(log: &Log, transfers: &[Stats]) -> u64 {
    let mut rows: Vec<_> = (transfers.iter())
        .map(|stats| (log.truth(stats.socket.local, stats.socket.remote), stats))
        .collect();
    rows.sort_by_key(|(truth, _)| Reverse(truth.dropped));

    println!("The link's own log, which least-bpf cannot see:\n");
    println!(
        "{:<16} {:<16} {:>6} {:>8} {:>8}",
        "LOCAL", "REMOTE", "SENT", "RETRANS", "DROPPED"
    );
    for (truth, stats) in &rows {
        println!(
            "{:<16} {:<16} {:>6} {:>8} {:>8}",
            stats.socket.local,
            stats.socket.remote,
            truth.segments,
            truth.retransmitted,
            truth.dropped
        );
    }
    let dropped: u64 = rows.iter().map(|(truth, _)| truth.dropped).sum();
    let dsacks: u64 = transfers.iter().map(|stats| stats.dsack_dups).sum();
    let resent: u64 = transfers.iter().map(|stats| stats.total_retrans).sum();
    println!(
        "\nThe link really dropped {dropped} segments on the way out. The kernel's retransmission count\n\
         says {resent}, and `retrans - dsack_dups` from `ss -ti` says {}.",
        resent as i64 - dsacks as i64
    );
    dropped
}
