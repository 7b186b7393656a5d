//! Says so when a report looks clean only because there was little to see.

use super::text::counted;
use crate::report::Summary;

/// A target mostly receives if it gets this many times the segments that it sends.
const MOSTLY: u64 = 4;
/// Fewer segments than this say nothing of what a target mostly does.
const ENOUGH: u64 = 20;

const ONE_DIRECTION: &str = "This source does not see their loss.";

/// What the reader must know before taking the figures for good news, if anything.
pub(crate) fn notice(summary: &Summary, is_whole_file: bool) -> Option<String> {
    let sent = summary.figures.segments_sent;
    let received = summary.segments_received;
    let segments = counted(received, "segment");
    let handshakes = &summary.handshakes;
    // A source that tells of any of these sees the inbound side, and the finding speaks for it.
    let has_other_news = summary.inbound_connections > 0
        || handshakes.example.is_some()
        || handshakes.listen_overflows + handshakes.dropped_here > 0;
    if has_other_news {
        None
    } else if summary.connections > 0 {
        (received >= ENOUGH && received / MOSTLY >= sent).then(|| {
            format!(
                "The target mostly receives, and these figures leave out the {segments} that \
                 came in. {ONE_DIRECTION}"
            )
        })
    } else if received > 0 {
        Some(format!(
            "The target only receives: {segments} came in and none went out. {ONE_DIRECTION}"
        ))
    } else if summary.silent_connections > 0 {
        let connections = counted(summary.silent_connections, "connection");
        Some(format!(
            "{connections} matched but sent no data, so there is no loss to measure."
        ))
    } else if is_whole_file {
        Some("The file holds no TCP connection.".to_owned())
    } else {
        Some("No TCP connection matched. Check the selection, or watch for longer.".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::super::samples::{row, summary};
    use super::*;

    fn notice_for(sent: u64, received: u64, silent: u64) -> Option<String> {
        let rows: Vec<_> = (sent > 0).then(|| row(1, sent, 0, 0)).into_iter().collect();
        let mut summary = summary(&rows);
        (summary.segments_received, summary.silent_connections) = (received, silent);
        notice(&summary, false)
    }

    #[test]
    fn nothing_to_measure() {
        assert_eq!(
            notice_for(0, 0, 0).unwrap(),
            "No TCP connection matched. Check the selection, or watch for longer."
        );
        assert_eq!(
            notice_for(0, 0, 1).unwrap(),
            "1 connection matched but sent no data, so there is no loss to measure."
        );
    }

    #[test]
    fn a_receiver() {
        assert_eq!(
            notice_for(0, 5000, 1).unwrap(),
            "The target only receives: 5,000 segments came in and none went out. \
             This source does not see their loss."
        );
        assert_eq!(
            notice_for(3, 5000, 0).unwrap(),
            "The target mostly receives, and these figures leave out the 5,000 segments that \
             came in. This source does not see their loss."
        );
    }

    #[test]
    fn none_for_a_sender_or_a_short_exchange() {
        assert_eq!(notice_for(5000, 6000, 9), None);
        assert_eq!(notice_for(1, 8, 0), None);
    }
}
