//! The report for people: the worst connections, their notes, and the findings.

mod entry;
mod grid;
mod line;
#[cfg(test)]
mod tests;
mod worst;

use std::io::{self, Write};

use self::entry::{Entry, Notes};
use self::line::wrap;
use self::worst::{ROWS, Worst};
use super::breakdown;
use super::event::describe;
use super::finding::Words;
use super::groups::Groups;
use super::notice::notice;
use super::report::{Output, Report};
use super::row::{Item, Row};
use super::text::{counted, grouped, percent, rate_and_range};
use crate::report::{Direction, Figures, Summary};

pub(super) struct Table<W> {
    out: W,
    closed: Rows,
    /// An interim report has gone before, from which the final one must stand apart.
    is_after_interim: bool,
}

#[derive(Clone, Default)]
struct Rows {
    outbound: Worst,
    inbound: Worst,
}

impl Rows {
    fn offer(&mut self, row: &Row) {
        match row {
            Row::Out(_) => self.outbound.offer(row),
            Row::In(_) => self.inbound.offer(row),
        }
    }
}

impl<W: Write> Table<W> {
    pub(super) fn new(out: W) -> Self {
        Self {
            out,
            closed: Rows::default(),
            is_after_interim: false,
        }
    }
}

impl<W: Write> Output for Table<W> {
    fn take(&mut self, item: &Item) -> io::Result<()> {
        match item {
            Item::Row(row) => self.closed.offer(row),
            Item::Judged(judged) => {
                let at = judged.at as f64 / 1e9;
                let open = &judged.open;
                let what = describe(&judged.what);
                writeln!(self.out, "{at:.6} {} > {} {what}", open.local, open.remote)?;
            }
            Item::Handshake(..) => {}
        }
        Ok(())
    }

    fn report(&mut self, report: &Report) -> io::Result<()> {
        let mut rows = self.closed.clone();
        report.open.iter().for_each(|row| rows.offer(&row));
        let mut paragraphs = grids(&rows, report);
        paragraphs.extend(totals(report));
        paragraphs.retain(|lines| !lines.is_empty());
        let paragraphs: Vec<_> = paragraphs.iter().map(|lines| lines.join("\n")).collect();
        let text = paragraphs.join("\n\n");
        if !report.is_final {
            self.is_after_interim = true;
            let seconds = report.summary.elapsed.as_secs_f64();
            writeln!(self.out, "--- So far, after {seconds:.1} s ---\n{text}\n")
        } else if self.is_after_interim {
            writeln!(self.out, "--- Final report ---\n{text}")
        } else {
            writeln!(self.out, "{text}")
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// The entries of one grid, the heading of their names, and a line on those left out.
struct Section {
    entries: Vec<Entry>,
    title: String,
    rest: Option<String>,
}

impl Section {
    fn of_rows(worst: &Worst) -> Self {
        Self {
            entries: worst.rows.iter().map(Entry::of_row).collect(),
            title: "SENDER".to_owned(),
            rest: left_out(worst.left_out, worst.lossy_left_out, "more connection"),
        }
    }

    fn of_groups(groups: &Groups) -> Self {
        let mut shown = groups.worst_first();
        let rest = shown.split_off(shown.len().min(ROWS));
        let lossy = rest.iter().filter(|(_, group)| group.figures.lost > 0);
        Self {
            entries: shown
                .iter()
                .map(|(key, group)| Entry::of_group(key, group))
                .collect(),
            title: groups.by.code().to_uppercase(),
            rest: left_out(rest.len(), lossy.count(), "more group"),
        }
    }

    fn lines(&self, notes: &Notes) -> Vec<String> {
        let mut lines = grid::lines(&self.entries, &self.title, notes);
        lines.extend(self.rest.iter().flat_map(|text| wrap("", text)));
        lines
    }
}

/// The paragraphs of rows, and the notes on them.
fn grids(rows: &Rows, report: &Report) -> Vec<Vec<String>> {
    let first = match report.groups {
        Some(groups) => Section::of_groups(groups),
        None => Section::of_rows(&rows.outbound),
    };
    let inbound = Section::of_rows(&rows.inbound);
    let notes = Notes::new(first.entries.iter().chain(&inbound.entries));
    let mut inbound = inbound.lines(&notes);
    if !inbound.is_empty() {
        inbound.insert(0, "Inbound, as estimated at this end:".into());
    }
    let mut warnings = report.summary.figures.warnings;
    if report.directions().has(Direction::In) {
        warnings.merge(report.summary.inbound.warnings);
    }
    vec![first.lines(&notes), inbound, notes.legend(warnings)]
}

/// The paragraphs on the run as a whole, which end with the findings.
fn totals(report: &Report) -> [Vec<String>; 4] {
    let summary = report.summary;
    let mut causes = Vec::new();
    let mut sentences = Vec::new();
    if report.directions().has(Direction::Out) && summary.connections > 0 {
        causes = breakdown::outbound(&summary.figures);
        sentences = vec![traffic(summary), counts(&summary.figures)];
    }
    causes.extend(breakdown::others(summary));
    if report.directions().has(Direction::In) && summary.inbound_connections > 0 {
        sentences.push(format!(
            "{} received {}.",
            counted(summary.inbound_connections, "connection"),
            counted(summary.inbound.segments_received, "segment")
        ));
    }
    let words = Words::new(summary, report.directions());
    sentences.extend(words.remarks);
    let findings = (1..).zip(&words.findings);
    let findings = findings.flat_map(|(number, (_, text))| wrap(&format!("{number}. "), text));
    let causes = causes
        .iter()
        .flat_map(|(label, text)| wrap(&format!("{label:<15}"), text));
    [
        notice(summary).map_or(Vec::new(), |text| wrap("", &text)),
        causes.map(|line| line.replace('\u{a0}', " ")).collect(),
        sentences.iter().flat_map(|text| wrap("", text)).collect(),
        findings.collect(),
    ]
}

fn left_out(all: usize, lossy: usize, noun: &str) -> Option<String> {
    let rows = counted(all as u64, noun);
    let lossy = match lossy {
        0 => "none".to_owned(),
        _ => grouped(lossy as u64),
    };
    (all > 0).then(|| format!("... and {rows}, {lossy} with loss; --format json lists all."))
}

fn traffic(summary: &Summary) -> String {
    let figures = &summary.figures;
    let refused = match figures.local_drops {
        Some(drops @ 1..) => format!("; this host refused to send {} more", grouped(drops)),
        _ => String::new(),
    };
    format!(
        "{} sent {} in {:.1} s{refused}.",
        counted(summary.connections, "connection"),
        counted(figures.segments_sent, "segment"),
        summary.elapsed.as_secs_f64(),
    )
}

fn counts(figures: &Figures) -> String {
    let rate = figures.loss_rate().filter(|_| figures.lost > 0);
    let rate = rate.map(|rate| format!("{} of all sent", percent(rate)));
    let remarks = rate_and_range(rate, figures.lost_min, figures.lost_max);
    let discarded = match figures.discarded_by_peer {
        0 => String::new(),
        count => format!(", {} discarded by the peer", grouped(count)),
    };
    let remainders = match figures.mtu_remainders {
        0 => String::new(),
        count => format!(", {} more for a smaller MTU", grouped(count)),
    };
    format!(
        "{} retransmitted: {} really lost{remarks}, {} needless{discarded}{remainders}.",
        grouped(figures.retransmitted),
        grouped(figures.lost),
        grouped(figures.spurious()),
    )
}
