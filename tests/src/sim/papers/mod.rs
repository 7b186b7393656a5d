//! The experiments of the four papers, and our results beside theirs.

pub mod karn;
pub mod least;
pub mod limited_transmit;
pub mod recovery_model;
pub mod recovery_plot;
pub mod sack_plus;

use std::io::{Result, Write};

/// Runs them all, and writes the results as Markdown.
pub fn report(out: &mut dyn Write) -> Result<()> {
    least::accuracy(out)?;
    least::needless(out)?;
    karn::report(out)?;
    limited_transmit::report(out)?;
    sack_plus::exchanges(out)?;
    sack_plus::probabilities(out)
}

fn table(
    out: &mut dyn Write,
    title: &str,
    columns: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> Result<()> {
    writeln!(out, "### {title}\n\n| {} |", columns.join(" | "))?;
    writeln!(out, "|{}", "---|".repeat(columns.len()))?;
    for row in rows {
        writeln!(out, "| {} |", row.join(" | "))?;
    }
    writeln!(out)
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}

/// The upper of the two middle values, where there are two.
fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
