//! Reports on a file.

use std::fs::File;
use std::io::{self, BufReader, Read as _};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};

use super::args::Read;
use super::pipeline::Pipeline;
use crate::source::filter::Filtered;
use crate::source::recording;

pub(super) fn run(args: &Read) -> Result<ExitCode> {
    let path = &args.file;
    let input: Box<dyn io::Read> = if path.as_os_str() == "-" {
        Box::new(io::stdin().lock())
    } else {
        let file = File::open(path);
        Box::new(file.map_err(|error| anyhow!("cannot open {path:?} ({error}); check the path"))?)
    };
    let mut pipeline = Pipeline::new(&args.common, None);
    let mut sink = Filtered::new(args.common.filter(), &mut pipeline);
    let mut input = BufReader::with_capacity(1 << 16, input);
    let mut magic = Vec::new();
    (&mut input).take(8).read_to_end(&mut magic)?;
    ensure!(magic == recording::MAGIC, "{path:?} is no recording");
    recording::read(magic.chain(input), &mut sink)
        .with_context(|| format!("cannot read {path:?}"))?;
    pipeline.finish().map(ExitCode::from)
}
