//! One connection: its timeline, its causes and the evidence.

use std::cmp::Reverse;

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::parts::{Lines, hanging, styled_bars, totals, warnings};
use crate::output::breakdown;
use crate::output::event::describe;
use crate::output::finding::Words;
use crate::output::row::Row;
use crate::output::scope::Directions;
use crate::output::text::{bars, grouped, harmless, peak};
use crate::output::view::board::Detail;
use crate::output::view::entry::Ends;
use crate::output::view::evidence::{Tally, Verdicts};
use crate::output::view::history::SPAN;
use crate::report::{Cause, Connection, Summary, Verdict};

/// The width of the labels at the left.
const LABEL: usize = 15;
/// The height of each chart, in lines.
const LEVELS: usize = 2;

/// The findings on this connection alone. Those on this machine's drops are in the run's.
fn words(row: &Connection, run: &Summary) -> String {
    let figures = &row.figures;
    if row.cause == Some(Cause::ThisHost) {
        return "This machine dropped more of its data than the path did.".to_owned();
    }
    let mut alone = Summary::default();
    alone.source.sees_drops = figures.host_drops.is_some();
    alone.started_at = run.started_at;
    alone.elapsed = run.elapsed;
    alone.add(row);
    let words = Words::new(&alone, Directions::Out);
    words.joined().unwrap_or_default()
}

pub(super) fn lines(detail: &Detail, run: &Summary, columns: usize) -> Lines {
    let ends = Ends::of(&detail.row);
    let counts = detail.row.counts();
    let title = hanging("", &ends.both(), columns);
    let mut lines: Lines = title.into_iter().map(Stylize::bold).collect();
    lines.extend(hanging("", &facts(&detail.row, &ends), columns));
    let entries = match &detail.row {
        Row::Out(row) => {
            lines.extend(totals(&counts, row.figures.spurious(), columns));
            lines.extend(hanging("", &words(row, run), columns));
            [
                breakdown::outbound(&row.figures),
                breakdown::histograms(&row.figures),
                evidence(&detail.verdicts, counts.retransmitted),
            ]
            .concat()
        }
        Row::In(row) => {
            lines.extend(totals(&counts, row.figures.duplicates, columns));
            breakdown::inbound(row.figures.host_drops.as_ref())
        }
    };
    lines.extend(warnings(counts.warnings, columns));
    lines.push(Line::default());
    lines.extend(timeline(detail, columns));
    lines.extend(
        entries
            .iter()
            .flat_map(|(label, text)| hanging(&format!("{label:<LABEL$}"), text, columns)),
    );
    if !detail.verdicts.latest.is_empty() {
        lines.push("Latest verdicts".bold().into());
    }
    for (at, what) in &detail.verdicts.latest {
        lines.extend(hanging(
            &format!("{:>8.3} s ", *at as f64 / 1e9),
            &describe(what),
            columns,
        ));
    }
    lines
}

/// The row's process, state and workload in one line.
fn facts(row: &Row, ends: &Ends) -> String {
    let mut facts = vec![ends.process()];
    facts.push(if row.is_final() { "closed" } else { "open" }.to_owned());
    if row.open().partial {
        facts.push("older than the watch".to_owned());
    }
    facts.extend(
        row.life()
            .ended_by
            .map(|end| format!("ended by {}", end.code())),
    );
    match row {
        Row::Out(row) => {
            facts.push(format!("method {}", row.method.code()));
            let millis = row.figures.rtt_min.map(|rtt| rtt.as_secs_f64() * 1e3);
            facts.extend(millis.map(|millis| format!("least RTT {millis:.2} ms")));
        }
        Row::In(_) => facts.push("inbound".to_owned()),
    }
    for (kind, name) in [
        ("pod", &row.workload().pod),
        ("container", &row.workload().container),
        ("cgroup", &row.open().owner.cgroup),
    ] {
        facts.extend(
            name.iter()
                .map(|name| format!("{kind} {}", harmless(name, 200))),
        );
    }
    facts.retain(|fact| !fact.is_empty());
    facts.join(", ")
}

/// Charts of losses and of retransmissions. They have one scale, so the difference was needless.
fn timeline(detail: &Detail, columns: usize) -> Lines {
    let seconds = columns.saturating_sub(LABEL).clamp(1, SPAN);
    let lost = &detail.lost[SPAN - seconds..];
    let resent = &detail.retransmitted[SPAN - seconds..];
    let peak = peak(lost.iter().chain(resent));
    let mut lines = Lines::new();
    for (label, values, style) in [
        ("Lost", lost, Style::new().red()),
        ("Retransmitted", resent, Style::new().cyan()),
    ] {
        for level in (0..LEVELS).rev() {
            let label = if level == 0 { label } else { "" };
            let mut line = Line::default();
            line.push_span(format!("{label:<LABEL$}").bold());
            line.extend(styled_bars(&bars(values, peak, level, LEVELS), style));
            lines.push(line);
        }
    }
    let start = format!("-{seconds} s");
    let scale = format!("peak {}/s", grouped(peak.ceil() as u64));
    let middle = seconds.saturating_sub(start.len() + "now".len());
    lines.push(Line::from(format!("{:LABEL$}{start}{scale:^middle$}now", "")).dim());
    lines
}

fn evidence(verdicts: &Verdicts, retransmitted: u64) -> Vec<(&'static str, String)> {
    let mut tallies = verdicts.tallies.clone();
    tallies.sort_by_key(|tally| Reverse(tally.count));
    let mut entries = Vec::new();
    for (label, verdict) in [
        ("Needed", Verdict::Needed),
        ("Needless", Verdict::Spurious),
        ("Lost itself", Verdict::NeedlessAndLost),
    ] {
        let own = tallies.iter().filter(|tally| tally.verdict == verdict);
        let reason =
            |tally: &Tally| format!("{}\u{a0}{}", tally.evidence.code(), grouped(tally.count));
        let reasons: Vec<_> = own.clone().map(reason).collect();
        if let count @ 1.. = own.map(|tally| tally.count).sum() {
            entries.push((
                label,
                format!("{}, by {}", grouped(count), reasons.join(", ")),
            ));
        }
    }
    if let rest @ 1.. = retransmitted.saturating_sub(verdicts.total()) {
        entries.push((
            "No verdict",
            format!("{}, still open or not kept", grouped(rest)),
        ));
    }
    entries
}
