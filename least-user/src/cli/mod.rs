//! The command line: reads the arguments, joins a source to an output, and gives the exit status.

mod args;
mod caller;
mod check;
mod command;
mod compare;
mod gate;
mod help;
mod input;
mod logger;
mod pipeline;
mod printer;
mod probe;
mod read;
mod record;
mod spool;
mod terminal;
mod values;
mod viewer;
mod watch;

use std::io::ErrorKind;
use std::process::ExitCode;

use self::args::{Action, Args};

/// The command line, from which the man pages and the completions are made.
pub fn command_line() -> clap::Command {
    <Args as clap::CommandFactory>::command()
}

/// Runs the `least-bpf` command.
pub fn main() -> ExitCode {
    let args = Args::read();
    logger::install(args.verbose);
    let outcome = match args.action {
        Some(Action::Check) => check::run(),
        Some(Action::Read(args)) => read::run(&args),
        Some(Action::Compare(args)) => compare::run(&args),
        Some(Action::Probe(args)) => probe::run(&args),
        None => watch::run(args.watch),
    };
    outcome.unwrap_or_else(|error| {
        // The reader has closed the pipe because it has seen enough, as `head` does.
        let kind = error.downcast_ref().map(std::io::Error::kind);
        if kind == Some(ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        log::error!("{error:#}");
        ExitCode::FAILURE
    })
}
