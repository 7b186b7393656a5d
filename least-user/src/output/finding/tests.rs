use super::*;
use crate::event::{Dropped, Event, HostDrop, Kind};
use crate::output::samples::{inbound_row, row, summary, tracker};

fn text(summary: &Summary) -> String {
    finding(summary, Directions::Both).unwrap()
}

#[test]
fn a_clean_request_does_not_clear_a_lossy_download() {
    let mut summary = summary(&[row(1, 1, 0, 0)]);
    assert_eq!(
        text(&summary),
        "Nothing was retransmitted: the path shows no loss."
    );
    summary.add_inbound(&inbound_row(1, 994, 6));
    assert_eq!(
        text(&summary),
        "Inbound, the path lost 6 segments (0.60%), most on the way from 10.0.0.2:443 (nginx): look at the way \
         in, or run least-bpf at the sender for the cause."
    );
    assert_eq!(
        finding(&summary, Directions::Out).unwrap(),
        "Nothing was retransmitted."
    );
}

#[test]
fn what_went_unseen_is_not_cleared() {
    let mut summary = summary(&[row(1, 1, 0, 0)]);
    assert_eq!(summary.conclusion(), Conclusion::NoLoss);
    summary.figures.warnings.insert(Warning::CaptureGaps);
    assert_eq!(
        (summary.conclusion(), text(&summary)),
        (Conclusion::Uncertain, "Nothing was retransmitted.".into())
    );
}

#[test]
fn a_policer_is_named_with_its_rate_and_place() {
    let mut policed = row(1, 1000, 100, 100);
    (policed.cause, policed.policed_bps) = (Some(Cause::Policer), Some(1_520_000));
    let text = text(&summary(&[policed]));
    assert!(
        text.contains("on the way to 10.0.0.2:443 (nginx). It looks like a policer that holds it to 1.5 Mbit/s"),
        "{text}"
    );
}

#[test]
fn dropped_acks_get_their_own_reason_and_not_that_of_dropped_data() {
    let mut tracker = tracker(100);
    for (reason, what, count) in [
        ("QDISC_DROP", Dropped::Outbound, 9),
        ("NETFILTER_DROP", Dropped::Ack, 2),
    ] {
        let kind = Kind::HostDrop(HostDrop::new(reason.into(), what, count));
        tracker.observe(&Event {
            time: 2_000_000_000,
            connection: 1,
            kind,
        });
    }
    let text = text(&tracker.summary());
    assert!(
        text.contains("2 ACKs that had arrived (NETFILTER_DROP): look at its firewall"),
        "{text}"
    );
}
