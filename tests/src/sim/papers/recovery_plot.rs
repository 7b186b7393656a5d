//! Draws the model as lines and the simulator as dots, as Figures 6 and 7 of the SACK+ paper do.

use super::sack_plus::{LOSSES, SENDERS, predicted_rate, recovery_rate};

const AXES: (f64, f64) = (330.0, 220.0);
/// Middle tones, which show on white and on black.
const COLOURS: [&str; 3] = ["#d97a06", "#1a9e77", "#2f81f7"];

/// The SVG.
pub fn draw() -> String {
    let mut svg = vec![
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="800" height="320" font-family="sans-serif" font-size="13" fill="#7d8590" text-anchor="middle">"##.into(),
        r#"<text x="400" y="18">Losses repaired without a timeout: the model (lines) and the simulator (dots)</text>"#.into(),
    ];
    for (left, limited_transmit) in [(50, false), (450, true)] {
        svg.push(format!(r#"<g transform="translate({left} 56)">"#));
        svg.extend(panel(limited_transmit));
        svg.push("</g>".into());
    }
    svg.join("\n") + "\n</svg>\n"
}

fn panel(limited_transmit: bool) -> Vec<String> {
    let ((width, height), [least, .., most]) = (AXES, LOSSES);
    let x = |loss: f64| width * (loss / least).ln() / (most / least).ln();
    let y = |percent: f64| height * (1.0 - percent / 100.0);
    let label =
        |x: f64, y: f64, text: &str| format!(r#"<text x="{x:.0}" y="{y:.0}">{text}</text>"#);
    let rule = |path: String| format!(r##"<path d="{path}" stroke="#7d8590" opacity=".3"/>"##);
    let title = if limited_transmit {
        "With Limited Transmit"
    } else {
        "Without Limited Transmit"
    };
    let mut parts = vec![
        label(width / 2.0, -10.0, title),
        label(width / 2.0, height + 36.0, "packets lost"),
    ];
    for loss in [0.001, 0.01, 0.1] {
        parts.push(rule(format!("M{:.0} 0V{height}", x(loss))));
        parts.push(label(x(loss), height + 17.0, &format!("{}%", 100.0 * loss)));
    }
    for percent in [0.0, 25.0, 50.0, 75.0, 100.0] {
        parts.push(rule(format!("M0 {:.0}H{width}", y(percent))));
        parts.push(label(-22.0, y(percent) + 4.0, &format!("{percent}%")));
    }
    for (index, (recovery, colour)) in SENDERS.into_iter().zip(COLOURS).enumerate() {
        let losses = (0..=40).map(|step| least * (most / least).powf(f64::from(step) / 40.0));
        let line = losses.map(|loss| {
            format!(
                "{:.1},{:.1}",
                x(loss),
                y(predicted_rate(recovery, limited_transmit, loss))
            )
        });
        parts.push(format!(r#"<g fill="{colour}">"#));
        parts.push(format!(
            r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2"/>"#,
            Vec::from_iter(line).join(" ")
        ));
        for loss in LOSSES {
            let rate = recovery_rate(recovery, limited_transmit, loss);
            parts.push(format!(
                r#"<circle cx="{:.1}" cy="{:.1}" r="3.5"/>"#,
                x(loss),
                y(rate)
            ));
        }
        parts.push(label(40.0, height - 12.0 - 16.0 * index as f64, recovery.name()) + "</g>");
    }
    parts
}
