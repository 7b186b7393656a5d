//! The arguments.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as NonEmpty;
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand, value_parser};
use ipnet::IpNet;

use super::{help, terminal, values};
use crate::TrackerOptions;
use crate::output::{Choice, Directions, Format, GroupBy, Look, SortBy};
use crate::source::filter::Filter;
use crate::source::live::{Limits, Name, Selection};

const SELECTORS: &str = "What to watch (the whole host, unless narrowed)";
const LIMITS: &str = "Limits";

/// The items in one value of an option. Clap would take a plain `Vec` for several values.
type List<T> = Vec<T>;

/// Tells, per TCP connection, how many segments the network really lost
#[derive(Parser)]
#[command(
    name = "least-bpf",
    version,
    args_conflicts_with_subcommands = true,
    max_term_width = 100,
    long_about = help::ABOUT,
    override_usage = help::USAGE,
    after_help = help::EXAMPLES,
    after_long_help = format!("{}\n\n{}", help::EXAMPLES, help::EXIT_STATUS),
    subcommand_help_heading = "Subcommands",
    subcommand_value_name = "SUBCOMMAND"
)]
pub(super) struct Args {
    #[command(subcommand)]
    pub(super) action: Option<Action>,

    #[command(flatten)]
    pub(super) watch: Watch,

    /// Explain each step on standard error, and add histograms of the loss to the table
    #[arg(short, long, global = true, display_order = 100)]
    pub(super) verbose: bool,
}

#[derive(Subcommand)]
pub(super) enum Action {
    /// Report on a recording, a pcap or a pcapng file; needs no privileges
    #[command(after_help = help::READ_EXAMPLES, mut_args = without_watching)]
    Read(Read),
    /// Count the loss between two points exactly, from a recording or a capture of each
    #[command(after_help = help::COMPARE_EXAMPLES, mut_args = without_watching)]
    Compare(Compare),
    /// Ask a peer whether it sends D-SACKs, and so how exact its figures will be
    #[command(after_help = help::PROBE)]
    Probe(Probe),
    /// Tell what this kernel and user allow, and how to mend the rest
    Check,
}

#[derive(clap::Args)]
pub(super) struct Watch {
    /// Processes and their descendants, such as $(pidof nginx); ends when the last has gone
    #[arg(short, long, num_args = 1.., help_heading = SELECTORS, value_parser = values::pids)]
    pid: Vec<List<u32>>,

    /// A systemd unit, such as nginx.service, also after a restart
    #[arg(long, value_name = "NAME", help_heading = SELECTORS, value_parser = NonEmpty::new())]
    unit: Option<String>,

    /// A container of Docker, containerd, CRI-O or podman, also after a restart
    #[arg(long, value_name = "NAME|ID", help_heading = SELECTORS, value_parser = NonEmpty::new())]
    container: Option<String>,

    /// A Kubernetes pod on this node, also after a restart
    #[arg(long, value_name = "NAMESPACE/NAME", help_heading = SELECTORS, value_parser = NonEmpty::new())]
    pod: Option<String>,

    /// The processes in a cgroup v2 and below it, also after it is made anew
    #[arg(long, value_name = "PATH", help_heading = SELECTORS)]
    cgroup: Option<PathBuf>,

    /// A network namespace
    #[arg(long, value_name = "NAME|PATH", help_heading = SELECTORS)]
    netns: Option<PathBuf>,

    /// After --: run this, as the user who called sudo, and watch it
    #[arg(last = true, conflicts_with = "pid", help_heading = SELECTORS)]
    pub(super) command: Vec<OsString>,

    #[command(flatten)]
    pub(super) common: Common,

    /// Also report this often, such as 1s: the run so far, and each period alone
    #[arg(short, long, value_name = "TIME", value_parser = values::duration)]
    pub(super) interval: Option<Duration>,

    /// Stop after this long, such as 30s or 5m
    #[arg(short, long, value_name = "TIME", value_parser = values::duration)]
    pub(super) duration: Option<Duration>,

    /// Also record the run in a new file, for `least-bpf read`
    #[arg(short, long, value_name = "FILE")]
    pub(super) write: Option<PathBuf>,

    /// Serve Prometheus metrics at /metrics; on loopback unless ADDR is given
    #[arg(long, value_name = "[ADDR:]PORT", value_parser = values::listen_address)]
    pub(super) listen: Option<SocketAddr>,

    /// The most groups with metrics of their own; further ones are summed as one
    #[arg(long, value_name = "N", default_value_t = 1000, requires = "listen", help_heading = LIMITS, value_parser = value_parser!(u32).range(1..=1 << 16))]
    pub(super) max_metric_groups: u32,

    /// At that cap, a group that has been idle for so long gives its series up to a new one
    #[arg(long, value_name = "TIME", default_value = "10m", requires = "listen", help_heading = LIMITS, value_parser = values::duration)]
    pub(super) metric_group_ttl: Duration,

    /// The kernel's buffer for records: a power of two from 4K to 1G
    #[arg(long, value_name = "SIZE", default_value = "4M", help_heading = LIMITS, value_parser = values::ring_size)]
    ring_size: u32,
}

#[derive(clap::Args)]
pub(super) struct Read {
    /// A recording, or the parts of one capture in any order; they may be compressed, and - is
    /// standard input
    #[arg(value_name = "FILE", required = true)]
    pub(super) files: Vec<PathBuf>,

    /// Also give the figures of each period of this length, such as 1s
    #[arg(short, long, value_name = "TIME", value_parser = values::duration)]
    pub(super) interval: Option<Duration>,

    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(clap::Args)]
pub(super) struct Compare {
    /// A recording or a capture from one point; it may be compressed, and - is standard input
    #[arg(value_name = "A")]
    pub(super) first: PathBuf,

    /// The same from another point, in either order
    #[arg(value_name = "B")]
    pub(super) second: PathBuf,

    #[command(flatten)]
    pub(super) narrowing: Narrowing,

    /// The form of the report
    #[arg(long, default_value = "table", ignore_case = true)]
    pub(super) format: Format,

    /// Sum the rows whose senders have this in common
    #[arg(long, value_name = "WHAT", ignore_case = true)]
    pub(super) group_by: Option<GroupBy>,

    /// Exit with status 3 if the overall loss rate is higher, such as 1%
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    pub(super) fail_above: Option<f64>,

    /// The most connections of one file that are open, or that await their pair, at once
    #[arg(long, value_name = "N", help_heading = LIMITS, default_value_t = Limits::default().max_connections, value_parser = value_parser!(u32).range(1..=1 << 24))]
    pub(super) max_connections: u32,
}

#[derive(clap::Args)]
pub(super) struct Probe {
    /// A TCP server that you may connect to
    #[arg(value_name = "HOST:PORT")]
    pub(super) peer: String,

    /// The form of the report
    #[arg(long, default_value = "table", ignore_case = true)]
    pub(super) format: ProbeFormat,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum ProbeFormat {
    Table,
    Json,
}

#[derive(clap::Args)]
pub(super) struct Narrowing {
    /// Only connections with such a local or remote port: 443, 80,443 or 8000-8100 (repeatable)
    #[arg(long, value_name = "PORTS", help_heading = SELECTORS, value_parser = values::ports)]
    port: Vec<List<RangeInclusive<u16>>>,

    /// Only connections to this address or network (repeatable)
    #[arg(long, value_name = "ADDR|CIDR", help_heading = SELECTORS, value_parser = values::network)]
    remote: Vec<IpNet>,
}

/// The options of both a watch and `read`.
#[derive(clap::Args)]
pub(super) struct Common {
    #[command(flatten)]
    narrowing: Narrowing,

    /// The form of the report; without it, a watch on a terminal shows the live view
    #[arg(long, ignore_case = true)]
    pub(super) format: Option<Format>,

    /// Whose data to report on [default: both, but out for CSV, JSON's groups and --fail-above]
    #[arg(long, ignore_case = true)]
    direction: Option<Directions>,

    /// Sum the connections that have this in common
    #[arg(long, value_name = "WHAT", ignore_case = true)]
    pub(super) group_by: Option<GroupBy>,

    /// What the table and the live view put first
    #[arg(long, value_name = "BY", default_value = "lost", ignore_case = true)]
    pub(super) sort: SortBy,

    /// Exit with status 3 if the overall loss rate is higher, such as 1%
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    pub(super) fail_above: Option<f64>,

    /// Also report each retransmission and timeout, with its verdict
    #[arg(long)]
    pub(super) events: bool,

    /// The most retransmitted segments of one connection that await a verdict
    #[arg(long, value_name = "N", help_heading = LIMITS, default_value_t = TrackerOptions::default().max_ranges as u32, value_parser = value_parser!(u32).range(1..=1 << 24))]
    max_ranges: u32,

    /// The most connections open at once
    #[arg(long, value_name = "N", help_heading = LIMITS, default_value_t = Limits::default().max_connections, value_parser = value_parser!(u32).range(1..=1 << 24))]
    pub(super) max_connections: u32,
}

/// A file is not watched, so its selectors get another heading.
fn without_watching(arg: clap::Arg) -> clap::Arg {
    match arg.get_help_heading() {
        Some(SELECTORS) => arg.help_heading("What to report (every connection, unless narrowed)"),
        _ => arg,
    }
}

impl Args {
    /// Exits with a usage error if the arguments make no sense.
    pub(super) fn read() -> Self {
        let args = Self::parse();
        let common = match &args.action {
            Some(Action::Read(read)) => &read.common,
            _ => &args.watch.common,
        };
        if common.events && common.format == Some(Format::Csv) {
            let message = "CSV holds one table and has no place for --events; use --format json";
            let error = Self::command().error(ErrorKind::ArgumentConflict, message);
            error.exit();
        }
        args
    }
}

impl Watch {
    pub(super) fn selection(&self) -> Selection {
        let unit = self.unit.clone().map(Name::Unit);
        let container = self.container.clone().map(Name::Container);
        let pod = self.pod.clone().map(Name::Pod);
        Selection {
            pids: self.pid.concat(),
            own_children: !self.command.is_empty(),
            cgroup: self.cgroup.clone(),
            names: [unit, container, pod].into_iter().flatten().collect(),
            netns: self.netns.clone(),
            filter: self.common.filter(),
        }
    }

    pub(super) fn limits(&self) -> Limits {
        Limits {
            ring_size: self.ring_size,
            max_connections: self.common.max_connections,
        }
    }
}

impl Narrowing {
    pub(super) fn filter(&self) -> Filter {
        Filter {
            ports: self.port.concat(),
            remotes: self.remote.clone(),
        }
    }
}

impl Compare {
    pub(super) fn look(&self) -> Look {
        Look {
            width: terminal::columns().unwrap_or(Look::default().width),
            ..Look::default()
        }
    }
}

impl Common {
    pub(super) fn filter(&self) -> Filter {
        self.narrowing.filter()
    }

    pub(super) fn choice(&self) -> Choice {
        Choice {
            format: self.format.unwrap_or(Format::Table),
            directions: self.direction,
            is_grouped: self.group_by.is_some(),
            events: self.events,
            lists_periods: false,
            look: Look {
                sort: self.sort,
                width: terminal::columns().unwrap_or(Look::default().width),
                is_verbose: log::log_enabled!(log::Level::Debug),
                is_whole_file: false,
            },
        }
    }

    pub(super) fn tracker(&self) -> TrackerOptions {
        let mut options = TrackerOptions::default();
        options.max_ranges = self.max_ranges as usize;
        options.judgments = self.events;
        options
    }
}
