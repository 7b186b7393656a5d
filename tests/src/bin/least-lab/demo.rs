//! A few transfers over a path that loses and reorders: the report, and then the truth.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Result, ensure};
use least_tests::lab::{Config, Lab, RECEIVER_V4, RECEIVER_V6};
use least_tests::peer::{Peer, Stats, Step};
use least_tests::watch::Watch;
use least_tests::wire::{Log, Path};

const SEGMENTS: u32 = 2000;
/// Each takes under a second; the limit keeps the whole demo short on a very slow machine.
const LIMIT: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Decides which packets the link drops and delays
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let path = Path::clean(Duration::from_millis(2)).with(|path| {
        path.forward.loss = 0.005;
        path.forward.late = 0.02;
        path.forward.late_by = Duration::from_millis(8);
        path.reverse.loss = 0.005;
    });
    let lab = Lab::new(&Config::seeded(path, options.seed))?;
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
            Step::Limit(LIMIT),
            Step::Congestion(congestion.into()),
            Step::Segments(SEGMENTS),
            Step::Finish,
        ];
        let stats = sender.transfer(to, &steps)?;
        ensure!(
            !stats.timed_out,
            "a transfer took over {LIMIT:?}; try again when the machine is less busy"
        );
        transfers.push(stats);
    }
    let source = receiver.serve(RECEIVER_V4, &[Step::Segments(SEGMENTS), Step::Finish])?;
    let download = sender.transfer(source, &[Step::Drain])?.socket;
    sender.exit()?;
    println!("{}\n", watch.finish()?.stdout);
    let log = lab.link.drained()?;
    print_truth(&log, &transfers);
    println!(
        "On the way in it dropped {}.",
        log.truth(download.remote, download.local).dropped
    );
    Ok(())
}

fn print_truth(log: &Log, transfers: &[Stats]) {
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
}
