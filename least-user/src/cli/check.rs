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
    writeln!(
        out,
        "\n{}",
        if ready {
            "Ready to watch."
        } else {
            "Cannot watch until that is mended."
        }
    )?;
    Ok(if ready {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
