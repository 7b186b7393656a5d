//! Counts the loss between two points, from a file of each.
//!
//! Each file is read on a thread of its own. Their connections are taken in step, so that few wait
//! for their pair at any time.

use std::io;
use std::path::Path;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::ProgressBar;
use least_core::compare::{Comparison, Found, Sighting};

use super::args::Compare;
use super::{gate, input};
use crate::event::{Open, Warnings};
use crate::output::{ComparedReport, Format};
use crate::source::file;
use crate::source::filter::Filter;

/// How many sightings a reader may be ahead.
const READ_AHEAD: usize = 256;

pub(super) fn run(args: &Compare) -> Result<ExitCode> {
    let paths = [args.first.clone(), args.second.clone()];
    let bar = input::bar(&paths, args.format != Format::Table)?;
    let limit = args.max_connections as usize;
    let mut readers = [
        Reader::start(&paths[0], limit, &bar)?,
        Reader::start(&paths[1], limit, &bar)?,
    ];
    let mut report =
        ComparedReport::new(io::stdout().lock(), args.format, args.group_by, args.look());
    let filter = args.narrowing.filter();
    let mut comparison = Comparison::new(limit);
    let mut warnings = Warnings::default();
    loop {
        let lagging = comparison.lagging_file();
        let Some(index) = [lagging, 1 - lagging]
            .into_iter()
            .find(|&it| readers[it].thread.is_some())
        else {
            break;
        };
        match readers[index].sightings.recv() {
            Ok(sighting) => {
                let found = comparison.add(index, sighting);
                found.map_or(Ok(()), |found| pass(found, &filter, &mut report))?;
            }
            Err(_) => warnings.merge(readers[index].join()?),
        }
    }
    bar.finish_and_clear();
    let mut written = Ok(());
    comparison.finish(|found| {
        if written.is_ok() {
            written = pass(found, &filter, &mut report);
        }
    });
    written?;
    ensure!(
        report.has_rows(),
        "the two files have no connection with data in common{}; take them at the same time, and at \
         different points of a path with no proxy between",
        if filter.is_empty() {
            ""
        } else {
            " that --port and --remote allow"
        }
    );
    let rate = report.finish(warnings).context(WRITE_FAILED)?;
    Ok(args
        .fail_above
        .map_or(0, |limit| gate::judge(rate, limit))
        .into())
}

const WRITE_FAILED: &str = "cannot write the report";

/// A NAT gives a connection other addresses in each file, and the filter may name either.
fn pass(found: Found, filter: &Filter, report: &mut ComparedReport<impl io::Write>) -> Result<()> {
    let is_chosen = |open: &Open| {
        filter.matches(open.local, open.remote) || filter.matches(open.remote, open.local)
    };
    match found {
        Found::Pair(opens, rows) if opens.iter().any(is_chosen) => {
            report.add(&rows).context(WRITE_FAILED)?
        }
        Found::Alone(open) if is_chosen(&open) => report.add_unmatched(),
        _ => {}
    }
    Ok(())
}

struct Reader {
    sightings: Receiver<Sighting>,
    /// It gives the warnings on the file as a whole.
    thread: Option<JoinHandle<Result<Warnings>>>,
}

impl Reader {
    fn start(path: &Path, max_connections: usize, bar: &ProgressBar) -> Result<Self> {
        let input = bar.wrap_read(input::open(path)?);
        let name = format!("cannot read {path:?}");
        let (sender, sightings) = mpsc::sync_channel(READ_AHEAD);
        // Sending fails only when the command is about to exit.
        let sink = move |sighting| drop(sender.send(sighting));
        let thread = thread::Builder::new()
            .spawn(move || file::sight(&name, input, max_connections, sink))?;
        Ok(Self {
            sightings,
            thread: Some(thread),
        })
    }

    fn join(&mut self) -> Result<Warnings> {
        let outcome = self.thread.take().map(JoinHandle::join).transpose();
        let outcome = outcome.map_err(|_| anyhow!("a reader has crashed; please report that"))?;
        outcome.unwrap_or(Ok(Warnings::default()))
    }
}
