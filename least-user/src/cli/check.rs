//! `least-bpf check`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;

use crate::source::live;

pub(super) fn run() -> Result<ExitCode> {
    let mut out = std::io::stdout().lock();
    let mut ready = true;
    for finding in live::check() {
        let (mark, detail) = match finding.outcome {
            Ok(detail) => ("ok", detail),
            Err(error) if finding.essential => {
                ready = false;
                ("FAILED", format!("{error:#}"))
            }
            Err(error) => ("limited", format!("{error:#}")),
        };
        writeln!(out, "{mark:<8} {:<11} {detail}", finding.subject)?;
    }
    if !ready {
        writeln!(out, "\nCannot watch until that is mended.")?;
        return Ok(ExitCode::FAILURE);
    }
    writeln!(out, "\nReady to watch.")?;
    Ok(ExitCode::SUCCESS)
}
