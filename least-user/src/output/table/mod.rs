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
use super::text::{counted, grouped, percent};
use super::{Output, notice};
use crate::Tracker;
use crate::report::{Figures, Summary, Update};

/// No line is wider.
const WIDTH: usize = 100;

pub(super) struct Table<W> {
    out: W,
    closed: Worst,
    groups: Option<Groups>,
    /// An interim report has gone before, from which the final one must stand apart.
    after_interim: bool,
}

impl<W: Write> Table<W> {
    pub(super) fn new(out: W, groups: Option<Groups>) -> Self {
        Self {
            out,
            closed: Worst::default(),
            groups,
            after_interim: false,
        }
    }
}

impl<W: Write> Output for Table<W> {
    fn update(&mut self, update: &Update) -> io::Result<()> {
        match update {
            Update::Closed(row) => match &mut self.groups {
                Some(groups) => groups.add(row),
                None => self.closed.offer(row),
            },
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
        let (mut worst, summary) = (self.closed.clone(), tracker.summary());
        let groups = self.groups.as_ref().map(|groups| groups.with_open(tracker));
        if groups.is_none() {
            tracker.connections().for_each(|row| worst.offer(&row));
        }
        let seconds = summary.elapsed.as_secs_f64();
        writeln!(self.out, "--- So far, after {seconds:.1} s ---")?;
        report(&mut self.out, &worst, groups.as_ref(), &summary)?;
        writeln!(self.out)?;
        self.after_interim = true;
        self.flush()
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        if self.after_interim {
            writeln!(self.out, "--- Final report ---")?;
        }
        report(&mut self.out, &self.closed, self.groups.as_ref(), summary)?;
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn report(
    out: &mut impl Write,
    worst: &Worst,
    groups: Option<&Groups>,
    summary: &Summary,
) -> io::Result<()> {
    let (rows, title, rest): (Vec<_>, _, _) = match groups {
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
    let notes = Notes::new(&rows, summary.figures.warnings);
    let mut table = grid::lines(&rows, &title, &notes);
    table.extend(rest.iter().flat_map(|text| wrap("", text)));
    let mut paragraphs = vec![table, notes.legend()];
    paragraphs.extend(notice(summary).map(|text| wrap("", &text)));
    if summary.connections > 0 {
        let why = why(&summary.figures).into_iter();
        let why = why.flat_map(|(label, text)| wrap(&format!("{label:<15}"), &text));
        paragraphs.push(why.map(|line| line.replace('\u{a0}', " ")).collect());
        let figures = &summary.figures;
        let sentences = [traffic(summary), counts(figures), finding(figures)];
        paragraphs.push(sentences.iter().flat_map(|text| wrap("", text)).collect());
    }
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

fn counts(figures: &Figures) -> String {
    let mut remarks = Vec::new();
    if let Some(rate) = figures.loss_rate().filter(|_| figures.lost > 0) {
        remarks.push(format!("{} of all sent", percent(rate)));
    }
    if figures.lost_min != figures.lost_max {
        let (min, max) = (grouped(figures.lost_min), grouped(figures.lost_max));
        remarks.push(format!("could be {min} to {max}"));
    }
    let remarks = match remarks.as_slice() {
        [] => String::new(),
        some => format!(" ({})", some.join("; ")),
    };
    format!(
        "{} retransmitted: {} really lost{remarks}, {} needless.",
        grouped(figures.retransmitted),
        grouped(figures.lost),
        grouped(figures.spurious()),
    )
}
