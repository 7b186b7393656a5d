//! Numbers and names as people read them.

use std::time::{Duration, SystemTime};

use jiff::fmt::temporal::DateTimePrinter;
use jiff::{Timestamp, ZonedDateTime};
use unicode_width::UnicodeWidthChar;

/// A count with its thousands set apart.
pub(super) fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

/// A count in at most 11 columns: in full below a billion, then rounded with an SI prefix.
pub(super) fn compact(count: u64) -> String {
    let prefixes = [(1e18, 'E'), (1e15, 'P'), (1e12, 'T'), (1e9, 'G')];
    match prefixes.iter().find(|(unit, _)| count as f64 >= *unit) {
        Some((unit, prefix)) => format!("{:.2}{prefix}", count as f64 / unit),
        None => grouped(count),
    }
}

/// A count and its noun, which takes an `s` in the plural.
pub(super) fn counted(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", grouped(count))
}

/// A fraction as a percentage that never rounds some loss down to none.
pub(crate) fn percent(fraction: f64) -> String {
    match fraction * 100.0 {
        0.0 => "0%".to_owned(),
        ..0.01 => "<0.01%".to_owned(),
        percent => format!("{percent:.2}%"),
    }
}

/// A length of time, to two or three figures.
pub(super) fn seconds(time: Duration) -> String {
    match time.as_millis() {
        0 if !time.is_zero() => "<1 ms".to_owned(),
        millis @ ..1000 => format!("{millis} ms"),
        _ => format!("{:.1} s", time.as_secs_f64()),
    }
}

/// A rate in bits a second, to two or three figures.
pub(super) fn bit_rate(bits: u64) -> String {
    let (unit, prefix) = [(1e9, 'G'), (1e6, 'M')]
        .into_iter()
        .find(|(unit, _)| bits as f64 >= *unit)
        .unwrap_or((1e3, 'k'));
    let rate = bits as f64 / unit;
    let decimals = if rate < 100.0 { 1 } else { 0 };
    format!("{rate:.decimals$} {prefix}bit/s")
}

/// A time of day by this host's clock, with its date unless that is today's.
pub(super) fn clock(time: SystemTime) -> String {
    let time = ZonedDateTime::try_from(time).unwrap_or_default();
    let is_today = time.date() == ZonedDateTime::now().date();
    time.strftime(if is_today { "%T" } else { "%F %T" })
        .to_string()
}

/// The same to the microsecond.
pub(super) fn exact_clock(time: SystemTime) -> String {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
    format!(
        "{}.{:06}",
        clock(time),
        since_epoch.unwrap_or_default().subsec_micros()
    )
}

/// A time of day in UTC, to the millisecond. The format ends with the year 9999.
pub(super) fn rfc3339(time: SystemTime) -> Option<String> {
    const PRINTER: DateTimePrinter = DateTimePrinter::new().precision(Some(3));
    Some(PRINTER.timestamp_to_string(&Timestamp::try_from(time).ok()?))
}

/// The terminal columns that [`harmless`] text takes.
pub(super) fn width(text: &str) -> usize {
    text.chars().filter_map(UnicodeWidthChar::width).sum()
}

/// Text from outside, cut to `columns`, with whatever a terminal would obey or hide escaped.
pub(super) fn harmless(text: &str, columns: usize) -> String {
    const CUT: &str = "..";
    let mut shown = String::new();
    let mut used = 0;
    // The length of the longest start of `shown` that leaves room for `CUT`.
    let mut fits_with_cut = 0;
    for c in text.chars() {
        let before = shown.len();
        match c {
            '"' | '\'' => shown.push(c),
            _ if c.width() == Some(0) => shown.extend(c.escape_unicode()),
            _ if c.is_ascii() => shown.extend((c as u8).escape_ascii().map(char::from)),
            _ => shown.extend(c.escape_debug()),
        }
        used += width(&shown[before..]);
        if used > columns {
            shown.truncate(fits_with_cut);
            return shown + CUT;
        } else if used + CUT.len() <= columns {
            fits_with_cut = shown.len();
        }
    }
    shown
}

/// What follows a count of losses in brackets: its rate if known, and its range unless it is exact.
pub(super) fn rate_and_range(rate: Option<String>, min: u64, max: u64) -> String {
    let range = (min != max).then(|| format!("could be {} to {}", grouped(min), grouped(max)));
    match Vec::from_iter(rate.into_iter().chain(range)).as_slice() {
        [] => String::new(),
        parts => format!(" ({})", parts.join("; ")),
    }
}

/// One of `levels` lines of a bar chart, counted from the bottom. Any loss at all shows.
pub(super) fn bars(values: &[f32], peak: f32, level: usize, levels: usize) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let bar = |&value: &f32| match value {
        0.0 if level == 0 => '·',
        0.0 => ' ',
        _ => {
            let eighths = (value / peak * (8 * levels) as f32).ceil() as usize;
            BARS[eighths.saturating_sub(8 * level).min(8)]
        }
    };
    values.iter().map(bar).collect()
}

/// The value that fills a bar chart's whole height.
pub(super) fn peak<'a>(values: impl IntoIterator<Item = &'a f32>) -> f32 {
    values.into_iter().copied().fold(0.0, f32::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers() {
        assert_eq!(
            [0, 999, 1000, 999_000_007, 1_250_000_000, u64::MAX].map(compact),
            ["0", "999", "1,000", "999,000,007", "1.25G", "18.45E"]
        );
        assert_eq!(
            [0.0, 1e-9, 0.0104, 1.0].map(percent),
            ["0%", "<0.01%", "1.04%", "100.00%"]
        );
    }

    #[test]
    fn controls_are_spelt_out() {
        assert_eq!(harmless("\x1b[2J\r\n\x7f", 40), r"\x1b[2J\r\n\x7f");
        assert_eq!(
            harmless("\u{9b}\u{202e}\u{2028}e\u{301}", 40),
            r"\u{9b}\u{202e}\u{2028}e\u{301}"
        );
        assert_eq!(harmless("it's é 日本", 40), "it's é 日本");
    }

    #[test]
    fn long_names_are_cut_by_columns() {
        assert_eq!(harmless("日本語", 6), "日本語");
        assert_eq!(harmless("日本語", 5), "日..");
        assert_eq!(harmless("ab\x1b\x1b", 7), "ab..");
    }
}
