//! Draws the distribution of each figure's error as an SVG, one panel for each receiver.

use super::case::Receiver;
use super::outcome::Sample;
use super::score::{Figure, percent_error};
use super::targets::by_receiver;

/// The size of a panel's axes, and of a panel with its labels.
const AXES: (f64, f64) = (330.0, 180.0);
const CELL: (usize, usize) = (400, 250);
const LEGEND_HEIGHT: usize = 56;
/// Errors beyond the outer ticks are drawn on them.
const TICKS: [f64; 6] = [-100.0, -10.0, 0.0, 10.0, 100.0, 1000.0];
/// The axis is linear up to about this error, and logarithmic beyond.
const LINEAR: f64 = 3.0;
/// Like the lines' colours a middle tone, which shows on white and on black.
const INK: &str = "#7d8590";

pub(super) fn draw(samples: &[Sample]) -> String {
    let panels = by_receiver(samples);
    let (width, height) = (
        2 * CELL.0,
        LEGEND_HEIGHT + panels.len().div_ceil(2) * CELL.1,
    );
    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="{INK}">"#
        ),
        text(
            400.0,
            18.0,
            "middle",
            "Share of transfers whose error is at most x",
        ),
    ];
    for (figure, x) in Figure::ALL.into_iter().zip([150, 330, 420, 570]) {
        svg.push(line(figure, &format!("M{x} 38h32")));
        svg.push(text(f64::from(x + 38), 42.0, "start", figure.name()));
    }
    for (index, (kind, samples)) in panels.iter().enumerate() {
        let (x, y) = (index % 2 * CELL.0, index / 2 * CELL.1 + LEGEND_HEIGHT);
        svg.push(format!(
            r#"<g transform="translate({} {})">"#,
            x + 48,
            y + 24
        ));
        svg.extend(panel(*kind, samples));
        svg.push("</g>".into());
    }
    svg.join("\n") + "\n</svg>\n"
}

fn panel(kind: Receiver, samples: &[Sample]) -> Vec<String> {
    let (width, height) = AXES;
    let name = match kind {
        Receiver::Dsack => "D-SACK",
        Receiver::DsackNoTimestamps => "D-SACK, no timestamps",
        Receiver::Sack => "SACK only",
        Receiver::NoSack => "No SACK",
        Receiver::Smoltcp => "smoltcp",
    };
    let title = format!(
        r#"<tspan font-weight="bold">{name}</tspan> (n = {})"#,
        samples.len()
    );
    let mut parts = vec![
        text(0.0, -8.0, "start", &title),
        text(
            width / 2.0,
            height + 34.0,
            "middle",
            "error, in % of the true loss",
        ),
    ];
    let mut grid = String::new();
    for tick in TICKS {
        grid += &format!("M{:.0} 0V{height}", x_of(tick));
        parts.push(text(x_of(tick), height + 17.0, "middle", &tick.to_string()));
    }
    for percent in [0.0, 25.0, 50.0, 75.0, 100.0] {
        let y = y_of(percent / 100.0);
        grid += &format!("M0 {y:.0}H{width}");
        parts.push(text(-6.0, y + 4.0, "end", &format!("{percent}%")));
    }
    parts.push(format!(r#"<path d="{grid}" stroke="{INK}" opacity=".3"/>"#));
    for figure in Figure::ALL {
        let errors = (samples.iter()).map(|s| percent_error(figure.of(s), s.truth.dropped));
        parts.push(line(figure, &staircase(errors)));
    }
    parts
}

/// One step for each pixel that holds an error, which bounds the file's size.
fn staircase(errors: impl Iterator<Item = f64>) -> String {
    let mut columns: Vec<_> = errors.map(|error| x_of(error).round() as u32).collect();
    columns.sort_unstable();
    let (mut path, mut seen) = (format!("M0 {}", AXES.1), 0);
    for step in columns.chunk_by(|a, b| a == b) {
        seen += step.len();
        path += &format!(
            "H{}V{:.0}",
            step[0],
            y_of(seen as f64 / columns.len() as f64)
        );
    }
    format!("{path}H{}", AXES.0)
}

fn x_of(error: f64) -> f64 {
    let [least, .., most] = TICKS;
    let scale = |error: f64| (error.clamp(least, most) / LINEAR).asinh();
    AXES.0 * (scale(error) - scale(least)) / (scale(most) - scale(least))
}

fn y_of(share: f64) -> f64 {
    AXES.1 * (1.0 - share)
}

/// The dashes tell the lines apart without colour, and where they overlap.
fn line(figure: Figure, path: &str) -> String {
    let (colour, width, dashes) = match figure {
        Figure::Retransmits => ("#c4629f", 2.0, "2 3"),
        Figure::Ss => ("#d97a06", 2.0, "7 4"),
        Figure::Paper => ("#1a9e77", 1.5, "10 3 2 3"),
        Figure::Lost | Figure::Baseline => ("#2f81f7", 2.5, "none"),
    };
    format!(
        r#"<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"/>"#
    )
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{content}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_errors_share_a_step_and_huge_ones_stay_inside() {
        let path = staircase([f64::INFINITY, 0.0, -250.0, 0.0].into_iter());
        assert_eq!(path, "M0 180H0V135H130V45H330V0H330");
    }
}
