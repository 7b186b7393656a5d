//! Pieces that the list and the detail share.

use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use unicode_width::UnicodeWidthChar;

use crate::event::Warnings;
use crate::output::row::Counts;
use crate::output::text::{compact, width};

pub(super) type Lines = Vec<Line<'static>>;

/// Breaks harmless `text` into lines that hang after `label`.
pub(super) fn hanging(label: &str, text: &str, columns: usize) -> Lines {
    let options = textwrap::Options::new(columns.saturating_sub(label.len()).max(1))
        .word_splitter(textwrap::WordSplitter::NoHyphenation);
    let mut label = label.to_owned();
    let line = |text: std::borrow::Cow<str>| {
        let indent = " ".repeat(label.len());
        let label = std::mem::replace(&mut label, indent);
        Line::from(vec![label.bold(), text.replace('\u{a0}', " ").into()])
    };
    textwrap::wrap(text, options)
        .into_iter()
        .map(line)
        .collect()
}

/// Harmless `text` in at most `columns`.
pub(super) fn cut(text: &str, columns: usize) -> String {
    if width(text) <= columns {
        return text.to_owned();
    }
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used < columns
    };
    text.chars()
        .take_while(fits)
        .chain((columns > 0).then_some('…'))
        .collect()
}

pub(super) fn loss_style(lost: u64) -> Style {
    if lost > 0 {
        Style::new().red()
    } else {
        Style::new()
    }
}

/// The counts that matter most. A line breaks between two of them, never within one.
pub(super) fn totals(counts: &Counts, needless: u64, columns: usize) -> Lines {
    let lost = format!("Lost {} ({})", compact(counts.lost), counts.rate_cell());
    let mut parts = vec![Span::styled(lost, loss_style(counts.lost).bold())];
    if counts.lost_min != counts.lost_max {
        parts.push(format!("range {}", counts.range_cell()).into());
    }
    parts.push(format!("retransmitted {}", compact(counts.retransmitted)).bold());
    parts.push(format!("needless {}", compact(needless)).into());
    parts.push(format!("sent {}", compact(counts.sent)).into());
    let mut lines = Lines::new();
    for part in parts {
        match lines.last_mut() {
            Some(line) if line.width() + 2 + part.width() <= columns => {
                line.extend(["  ".into(), part])
            }
            _ => lines.push(part.into()),
        }
    }
    lines
}

pub(super) fn warnings(warnings: Warnings, columns: usize) -> Lines {
    let texts = warnings
        .iter()
        .map(|warning| format!("{}: {}", warning.code(), warning.meaning()));
    texts
        .flat_map(|text| hanging("! ", &text, columns))
        .map(Stylize::yellow)
        .collect()
}

/// Bars in `style`, with the dots for seconds without loss dimmed.
pub(super) fn styled_bars(bars: &str, style: Style) -> impl Iterator<Item = Span<'static>> {
    let span = move |c| {
        Span::styled(
            String::from(c),
            if c == '·' { Style::new().dim() } else { style },
        )
    };
    bars.chars().map(span)
}
