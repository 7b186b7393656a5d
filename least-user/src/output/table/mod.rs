//! The report for people: the worst connections, their notes, and the findings.

pub(super) mod compared;
mod entry;
mod grid;
mod line;
#[cfg(test)]
mod tests;
mod time;
mod worst;

use std::io::{self, Write};

use self::entry::{Entry, Legend, Notes};
use self::line::wrap;
use self::worst::{ROWS, Worst};
use super::breakdown;
use super::finding::Words;
use super::groups::Groups;
use super::notice::notice;
use super::report::{Output, Report};
use super::row::{Item, Row, SortBy};
use super::scope::Look;
use super::text::{counted, grouped, percent, rate_and_range};
use crate::report::{Direction, Figures, Summary};

const LEGEND: Legend = Legend {
    partial: "partial: older than the watch; the counts cover the watched time only",
    drops: "dropped by this host, and so not in LOST",
};

pub(super) struct Table<W> {
    out: W,
    look: Look,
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
    fn offer(&mut self, row: &Row, sort: SortBy) {
        match row {
            Row::Out(_) => self.outbound.offer(row, sort),
            Row::In(_) => self.inbound.offer(row, sort),
        }
    }
}

impl<W: Write> Table<W> {
    pub(super) fn new(out: W, look: Look) -> Self {
        Self {
            out,
            look,
            closed: Rows::default(),
            is_after_interim: false,
        }
    }
}

impl<W: Write> Output for Table<W> {
    fn take(&mut self, item: &Item) -> io::Result<()> {
        match item {
            Item::Row(row) => self.closed.offer(row, self.look.sort),
            Item::Judged(judged) => writeln!(self.out, "{}", time::event(judged))?,
            Item::Period(period) => writeln!(self.out, "{}", time::period(period))?,
            Item::Handshake(..) => {}
        }
        Ok(())
    }

    fn report(&mut self, report: &Report) -> io::Result<()> {
        let mut rows = self.closed.clone();
        report
            .open
            .iter()
            .for_each(|row| rows.offer(&row, self.look.sort));
        let mut paragraphs = grids(&rows, report, self.look);
        paragraphs.extend(totals(report, self.look));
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

    /// Beside the outbound groups, inbound ones with nothing amiss are left out.
    fn of_groups(groups: &Groups, direction: Direction, report: &Report, look: Look) -> Self {
        let mut shown = groups.by_rank(|group| group.counts(direction).rank_by(look.sort));
        shown.retain(|(_, group)| match direction {
            Direction::Out => group.senders > 0,
            Direction::In if report.directions().has(Direction::Out) => group.inbound.is_troubled(),
            Direction::In => group.receivers > 0,
        });
        let rest = shown.split_off(shown.len().min(ROWS));
        let lossy = rest
            .iter()
            .filter(|(_, group)| group.counts(direction).lost > 0);
        let entry = |(key, group)| Entry::of_group(key, group, direction, look.width);
        Self {
            entries: shown.into_iter().map(entry).collect(),
            title: groups.by.code().to_uppercase(),
            rest: left_out(rest.len(), lossy.count(), "more group"),
        }
    }

    fn lines(&self, notes: &Notes, width: usize) -> Vec<String> {
        let mut lines = grid::lines(&self.entries, &self.title, notes, width);
        lines.extend(self.rest.iter().flat_map(|text| wrap("", text, width)));
        lines
    }
}

/// The paragraphs of rows, and the notes on them.
fn grids(rows: &Rows, report: &Report, look: Look) -> Vec<Vec<String>> {
    let [outbound, inbound] = match report.groups {
        Some(groups) => {
            [Direction::Out, Direction::In].map(|it| Section::of_groups(groups, it, report, look))
        }
        None => [&rows.outbound, &rows.inbound].map(Section::of_rows),
    };
    let notes = Notes::new(outbound.entries.iter().chain(&inbound.entries));
    let mut inbound = inbound.lines(&notes, look.width);
    if !inbound.is_empty() {
        inbound.insert(0, "Inbound, as estimated at this end:".into());
    }
    let mut warnings = report.summary.figures.warnings;
    if report.directions().has(Direction::In) {
        warnings.merge(report.summary.inbound.warnings);
    }
    let legend = notes.legend(&LEGEND, warnings, look.width);
    vec![outbound.lines(&notes, look.width), inbound, legend]
}

/// The paragraphs on the run as a whole, which end with the findings.
fn totals(report: &Report, look: Look) -> [Vec<String>; 4] {
    let summary = report.summary;
    let wrap = |label: &str, text: &str| wrap(label, text, look.width);
    let mut causes = time::timelines(summary, report.directions());
    let mut sentences = Vec::new();
    if report.directions().has(Direction::Out) && summary.connections > 0 {
        causes.extend(breakdown::outbound(&summary.figures));
        if look.is_verbose {
            causes.extend(breakdown::histograms(&summary.figures));
        }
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
        notice(summary, look.is_whole_file).map_or(Vec::new(), |text| wrap("", &text)),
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
