//! A verdict as one line of text.

use super::text::seconds;
use crate::report::Judgment;

/// What happened and why, without the time or the connection.
pub(super) fn describe(what: &Judgment) -> String {
    match what {
        Judgment::Retransmit(ruling) => format!(
            "{} seq {}+{} copy {}: {}{} ({})",
            ruling.trigger.code(),
            ruling.range.start.0,
            ruling.range.len(),
            ruling.attempt,
            if ruling.certain { "" } else { "likely " },
            ruling.verdict.code(),
            ruling.evidence.code(),
        ),
        Judgment::Timeout(timeout) => format!(
            "timer fired after {}, {} in flight, back-off {}: {}",
            seconds(timeout.stalled),
            timeout.outstanding,
            timeout.backoff,
            timeout.cause.code(),
        ),
    }
}
