//! The table of `compare`.

use super::entry::{Entry, Legend, Notes};
use super::line::wrap;
pub(crate) use super::worst::ROWS;
use super::{Section, left_out};
use crate::output::compared::Totals;
use crate::output::row::Counts;
use crate::output::text::{compact, counted, grouped, percent, rate_and_range};
use crate::report::ComparedFigures;

const LEGEND: Legend = Legend {
    partial: "partial: the counts cover the part of the connection that both files have",
    drops: "dropped by the receiving host, and so not in LOST",
};

/// The higher, the worse.
pub(crate) fn rank(figures: &ComparedFigures) -> impl Ord + use<> {
    let missing = figures
        .lost
        .saturating_add(figures.dropped_by_receiver.unwrap_or(0));
    (missing, figures.lost_max, figures.segments_sent)
}

pub(in crate::output) fn text(totals: &Totals, width: usize) -> String {
    let section = section(totals, width);
    let notes = Notes::new(section.entries.iter());
    let sentences = sentences(totals);
    let mut paragraphs = vec![
        section.lines(&notes, width),
        notes.legend(&LEGEND, totals.all.figures.warnings, width),
        sentences
            .iter()
            .flat_map(|text| wrap("", text, width))
            .collect(),
    ];
    paragraphs.retain(|lines| !lines.is_empty());
    let paragraphs: Vec<_> = paragraphs.iter().map(|lines| lines.join("\n")).collect();
    paragraphs.join("\n\n")
}

fn section(totals: &Totals, width: usize) -> Section {
    let Some(by) = totals.group_by else {
        let rows = totals.worst.iter();
        let lossy = rows.clone().filter(|row| row.figures.lost > 0).count();
        let entry = |row: &crate::report::Compared| {
            entry(&row.figures).on_connection(&row.open, row.open.local, row.open.remote)
        };
        return Section {
            entries: rows.map(entry).collect(),
            title: "SENDER".to_owned(),
            rest: left_out(
                totals.all.rows as usize - totals.worst.len(),
                totals.lossy_rows as usize - lossy,
                "more row",
            ),
        };
    };
    let mut shown = totals.groups();
    let rest = shown.split_off(shown.len().min(ROWS));
    let lossy = rest.iter().filter(|(_, sum)| sum.figures.lost > 0);
    let entries = shown.into_iter().map(|(key, sum)| Entry {
        connections: compact(sum.rows),
        name: key.shown(width),
        ..entry(&sum.figures)
    });
    Section {
        entries: entries.collect(),
        title: by.code().to_uppercase(),
        rest: left_out(rest.len(), lossy.count(), "more group"),
    }
}

fn entry(figures: &ComparedFigures) -> Entry {
    Entry {
        counts: Counts::compared(figures),
        first_columns: Some([
            ("SENT", figures.segments_sent),
            ("RECEIVED", figures.segments_received),
        ]),
        ..Entry::default()
    }
}

fn sentences(totals: &Totals) -> Vec<String> {
    let figures = &totals.all.figures;
    let rate = figures
        .loss_rate()
        .filter(|_| figures.lost > 0)
        .map(percent);
    let mut sentences = vec![format!(
        "{} sent {}, and {} {} lost between the two points{}.{}",
        counted(totals.connections, "connection"),
        counted(figures.segments_sent, "segment"),
        if figures.lost == 0 {
            "none".to_owned()
        } else {
            grouped(figures.lost)
        },
        if figures.lost > 1 { "were" } else { "was" },
        rate_and_range(rate, figures.lost_min, figures.lost_max),
        if figures.is_exact() {
            " That count is exact."
        } else {
            ""
        },
    )];
    if let Some(dropped @ 1..) = figures.dropped_by_receiver {
        sentences.push(format!(
            "A receiving host dropped {} more; `least-bpf read` on its recording tells why.",
            grouped(dropped)
        ));
    }
    if totals.unmatched > 0 {
        sentences.push(format!(
            "Left out: {} that only one file has.",
            counted(totals.unmatched, "connection")
        ));
    }
    sentences
}
