//! What least-bpf costs, against its targets and beside the tools that it replaces.

mod bpf;
mod capture;
mod churn;
mod classifier;
mod estimator;
mod flows;
mod sockets;
mod stats;
mod table;
mod throughput;
mod tool;
mod turns;
mod veth;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};

use self::table::Line;

#[derive(Args)]
pub(crate) struct Options {
    /// Measure only these rows
    #[arg(long, value_name = "ROW,...", value_delimiter = ',')]
    only: Vec<Row>,
    /// Only show that each row runs: the figures mean nothing, and a miss is no failure
    #[arg(long)]
    quick: bool,
    /// Act as one of the children that hold sockets open, on this port
    #[arg(long, hide = true)]
    hold: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Row {
    Throughput,
    Requests,
    Flood,
    Tc,
    Ring,
    Loss,
    Estimator,
    Start,
    Memory,
    Churn,
    Capture,
}

/// How much work each row does.
#[derive(Clone, Copy)]
struct Scale {
    quick: bool,
}

impl Scale {
    fn pick<T>(self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }
}

fn measure(row: Row, scale: Scale) -> Result<Vec<Line>> {
    match row {
        Row::Throughput => throughput::clean(scale),
        Row::Requests => turns::requests(scale),
        Row::Flood => turns::flood(scale),
        Row::Tc => classifier::per_packet(scale),
        Row::Ring => flows::ring(scale),
        Row::Loss => flows::loss(scale),
        Row::Estimator => estimator::speed(scale),
        Row::Start => sockets::start(scale),
        Row::Memory => sockets::memory(scale),
        Row::Churn => churn::in_a_row(scale),
        Row::Capture => capture::read(scale),
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    if let Some(port) = options.hold {
        return sockets::hold(port);
    }
    let quick = options.quick;
    let wanted = |row: &&Row| options.only.is_empty() || options.only.contains(row);
    let (mut missed, mut failed) = (0, 0);
    let mut table = table::Table::begin();
    for &row in Row::value_variants().iter().filter(wanted) {
        let lines = measure(row, Scale { quick }).unwrap_or_else(|error| {
            failed += 1;
            vec![Line::new(format!("{row:?}"), table.not_run(&error))]
        });
        for line in lines {
            missed += usize::from(line.missed());
            table.print(line);
        }
    }
    table.end();
    ensure!(failed == 0, "rows that could not be measured: {failed}");
    ensure!(quick || missed == 0, "targets missed: {missed}");
    if quick {
        println!("\nWith --quick, these figures and results mean nothing.");
    }
    Ok(())
}
