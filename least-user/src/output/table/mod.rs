//! The report for people: the worst connections, their notes, and the finding in a sentence.

mod grid;
mod notes;
#[cfg(test)]
mod tests;
mod why;
mod worst;

use std::io::{self, Write};

use self::grid::Subject;
use self::notes::Notes;
pub(super) use self::why::why;
use self::worst::{ROWS, Worst};
use super::event::describe;
use super::finding::finding;
use super::groups::Groups;
use super::text::{counted, grouped, percent, rate_and_range};
use super::{Direction, Output, notice};
use crate::Tracker;
use crate::report::{Connection, Figures, Inbound, Summary, Update};

/// No line is wider.
const WIDTH: usize = 100;

pub(super) struct Table<W> {
    out: W,
    shown: Shown,
    /// An interim report has gone before, from which the final one must stand apart.
    after_interim: bool,
}

impl<W: Write> Table<W> {
    pub(super) fn new(out: W, groups: Option<Groups>, direction: Direction) -> Self {
        let shown = Shown {
            direction,
            groups,
            outbound: Worst::default(),
            inbound: Worst::default(),
        };
        Self {
            out,
            shown,
            after_interim: false,
        }
    }
}

/// The rows of a report.
#[derive(Clone)]
struct Shown {
    direction: Direction,
    /// Those take the place of the rows that they sum.
    groups: Option<Groups>,
    outbound: Worst,
    inbound: Worst,
}

impl Shown {
    fn offer(&mut self, row: &Connection) {
        if self.direction.has_out() && self.groups.is_none() {
            self.outbound.offer(row);
        }
    }

    /// Beside the outbound rows, only those with something to say are listed.
    fn offer_inbound(&mut self, row: &Inbound) {
        let is_summed = self
            .groups
            .as_ref()
            .is_some_and(|groups| groups.direction.has_in());
        if !is_summed
            && (self.direction == Direction::In
                || self.direction.has_in() && row.figures.is_troubled())
        {
            self.inbound.offer(&row.as_sent());
        }
    }
}

impl<W: Write> Output for Table<W> {
    fn update(&mut self, update: &Update) -> io::Result<()> {
        self.shown
            .groups
            .iter_mut()
            .for_each(|groups| groups.update(update));
        match update {
            Update::Closed(row) => self.shown.offer(row),
            Update::Inbound(row) => self.shown.offer_inbound(row),
            Update::Judged(judged) => {
                let (at, open) = (judged.at as f64 / 1e9, &judged.open);
                let what = describe(&judged.what);
                writeln!(self.out, "{at:.6} {} > {} {what}", open.local, open.remote)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn interim(&mut self, tracker: &Tracker) -> io::Result<()> {
        let (mut shown, summary) = (self.shown.clone(), tracker.summary());
        shown.groups = shown.groups.map(|groups| groups.with_open(tracker));
        tracker.connections().for_each(|row| shown.offer(&row));
        tracker.inbound().for_each(|row| shown.offer_inbound(&row));
        let seconds = summary.elapsed.as_secs_f64();
        writeln!(self.out, "--- So far, after {seconds:.1} s ---")?;
        report(&mut self.out, &shown, &summary)?;
        writeln!(self.out)?;
        self.after_interim = true;
        self.flush()
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        if self.after_interim {
            writeln!(self.out, "--- Final report ---")?;
        }
        report(&mut self.out, &self.shown, summary)?;
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn report(out: &mut impl Write, shown: &Shown, summary: &Summary) -> io::Result<()> {
    let (worst, direction) = (&shown.outbound, shown.direction);
    let (mut rows, title, rest): (Vec<_>, _, _) = match &shown.groups {
        Some(groups) => {
            let mut shown = groups.worst_first();
            let rest = shown.split_off(shown.len().min(ROWS));
            let lossy = rest.iter().filter(|(_, group)| group.figures.lost > 0);
            let rest = left_out((rest.len() as u64, lossy.count() as u64), "more group");
            let rows = shown
                .into_iter()
                .map(|(key, group)| Subject::group(key, group));
            (rows.collect(), groups.by.code().to_uppercase(), rest)
        }
        None => {
            let rows = worst.rows().iter().map(Subject::connection);
            (
                rows.collect(),
                "SENDER".to_owned(),
                left_out(worst.left_out(), "more connection"),
            )
        }
    };
    let first_inbound = rows.len();
    rows.extend(shown.inbound.rows().iter().map(Subject::inbound));
    let mut warnings = summary.figures.warnings;
    if direction.has_in() {
        warnings.merge(summary.inbound.warnings);
    }
    let notes = Notes::new(&rows, warnings);
    let section = |rows, title, rest: Option<String>| {
        let mut lines = grid::lines(rows, title, &notes);
        lines.extend(rest.iter().flat_map(|text| wrap("", text)));
        lines
    };
    let (rows, inbound) = rows.split_at(first_inbound);
    let mut received = section(
        inbound,
        "SENDER",
        left_out(shown.inbound.left_out(), "more connection"),
    );
    if !received.is_empty() {
        received.insert(0, "Inbound, as estimated at this end:".into());
    }
    let mut paragraphs = vec![section(rows, &title, rest), received, notes.legend()];
    paragraphs.extend(notice(summary).map(|text| wrap("", &text)));

    let (mut details, mut sentences) = (Vec::new(), Vec::new());
    if direction.has_out() && summary.connections > 0 {
        details = why(&summary.figures);
        sentences = vec![traffic(summary), counts(&summary.figures)];
    }
    details.extend(why::others(summary));
    sentences.extend(inbound_traffic(summary).filter(|_| direction.has_in()));
    sentences.extend(Some(finding(summary, direction).join(" ")).filter(|text| !text.is_empty()));
    let details = details
        .into_iter()
        .flat_map(|(label, text)| wrap(&format!("{label:<15}"), &text));
    paragraphs.push(details.map(|line| line.replace('\u{a0}', " ")).collect());
    paragraphs.push(sentences.iter().flat_map(|text| wrap("", text)).collect());
    paragraphs.retain(|lines| !lines.is_empty());
    let paragraphs: Vec<_> = paragraphs.iter().map(|lines| lines.join("\n")).collect();
    writeln!(out, "{}", paragraphs.join("\n\n"))
}

/// Breaks `text` into lines that hang after `label`.
fn wrap(label: &str, text: &str) -> Vec<String> {
    let indent = " ".repeat(label.len());
    let options = textwrap::Options::new(WIDTH)
        .word_splitter(textwrap::WordSplitter::NoHyphenation)
        .initial_indent(label)
        .subsequent_indent(&indent);
    let lines = textwrap::wrap(text, options);
    lines.into_iter().map(String::from).collect()
}

fn left_out((all, lossy): (u64, u64), noun: &str) -> Option<String> {
    let rows = counted(all, noun);
    let lossy = match lossy {
        0 => "none".to_owned(),
        _ => grouped(lossy),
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

fn inbound_traffic(summary: &Summary) -> Option<String> {
    let connections = counted(
        Some(summary.inbound_connections).filter(|&count| count > 0)?,
        "connection",
    );
    Some(format!(
        "{connections} received {}.",
        counted(summary.inbound.segments_received, "segment")
    ))
}

fn counts(figures: &Figures) -> String {
    let rate = figures.loss_rate().filter(|_| figures.lost > 0);
    let rate = rate.map(|rate| format!("{} of all sent", percent(rate)));
    let remarks = rate_and_range(rate, figures.lost_min, figures.lost_max);
    let discarded = match figures.discarded_by_peer {
        0 => String::new(),
        count => format!(", {} discarded by the peer", grouped(count)),
    };
    format!(
        "{} retransmitted: {} really lost{remarks}, {} needless{discarded}.",
        grouped(figures.retransmitted),
        grouped(figures.lost),
        grouped(figures.spurious()),
    )
}
