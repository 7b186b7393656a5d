//! One connection: its timeline, its causes and the evidence.

use std::cmp::Reverse;

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::parts::{Lines, bars, figures, hanging, peak, styled_bars, warnings};
use crate::output::Direction;
use crate::output::event::describe;
use crate::output::finding::finding;
use crate::output::table::why;
use crate::output::text::{grouped, harmless};
use crate::output::view::board::Detail;
use crate::output::view::evidence::{Tally, Verdicts};
use crate::output::view::row::Ends;
use crate::output::view::trail::SPAN;
use crate::report::{Connection, Summary, Verdict};

const LABEL: usize = 15;
/// The height of each chart, in lines.
const LEVELS: usize = 2;

pub(super) fn lines(detail: &Detail, columns: usize) -> Lines {
    let (row, ends) = (&detail.connection, Ends::of(&detail.connection));
    let counts = &row.figures;
    let title = hanging("", &format!("{} -> {}", ends.local, ends.remote), columns);
    let mut lines: Lines = title.into_iter().map(Stylize::bold).collect();
    lines.extend(hanging("", &facts(row, &ends), columns));
    lines.extend(figures(counts, columns));
    if !ends.is_inbound {
        let mut alone = Summary::default();
        alone.add(row);
        lines.extend(hanging(
            "",
            &finding(&alone, Direction::Out).join(" "),
            columns,
        ));
    }
    lines.extend(warnings(counts.warnings, columns));
    lines.push(Line::default());
    lines.extend(timeline(detail, columns));

    let entries = why(counts).into_iter().chain(evidence(
        &detail.verdicts,
        if ends.is_inbound {
            0
        } else {
            counts.retransmitted
        },
    ));
    lines.extend(
        entries.flat_map(|(label, text)| hanging(&format!("{label:<LABEL$}"), &text, columns)),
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

fn facts(connection: &Connection, ends: &Ends) -> String {
    let (open, rtt) = (&connection.open, connection.figures.rtt_min);
    let facts = [
        Some(ends.process()).filter(|process| !process.is_empty()),
        Some(
            if connection.is_final {
                "closed"
            } else {
                "open"
            }
            .to_owned(),
        ),
        open.partial.then(|| "older than the watch".to_owned()),
        connection
            .life
            .ended_by
            .map(|end| format!("ended by {}", end.code())),
        Some(if ends.is_inbound {
            "inbound".into()
        } else {
            format!("method {}", connection.method.code())
        }),
        rtt.map(|rtt| format!("least RTT {:.2} ms", rtt.as_secs_f64() * 1e3)),
        (connection.workload.pod.as_deref()).map(|pod| format!("pod {}", harmless(pod, 100))),
        (connection.workload.container.as_deref())
            .map(|name| format!("container {}", harmless(name, 100))),
        (open.owner.cgroup.as_deref()).map(|cgroup| format!("cgroup {}", harmless(cgroup, 200))),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// Both charts have one scale, so that their difference is what was needless.
fn timeline(detail: &Detail, columns: usize) -> Lines {
    let seconds = columns.saturating_sub(LABEL).clamp(1, SPAN);
    let (lost, resent) = (
        &detail.lost[SPAN - seconds..],
        &detail.retransmitted[SPAN - seconds..],
    );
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
    let (start, scale) = (
        format!("-{seconds} s"),
        format!("peak {}/s", grouped(peak.ceil() as u64)),
    );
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
        ("Needless, lost", Verdict::NeedlessAndLost),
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
