use std::time::Duration;

use super::*;
use crate::event::{DropSite, Dropped, EndedBy, Event, HostDrop, Kind, Trigger, Warning};
use crate::output::samples::{inbound_row, row, summary, tracker};
use crate::report::{Cause, Conclusion, Figures};

fn text(summary: &Summary) -> String {
    Words::new(summary, Directions::Both).joined().unwrap()
}

/// The words on 10,000 segments of one connection.
fn text_for(retransmitted: u64, lost: u64, amend: impl FnOnce(&mut Figures)) -> String {
    let mut row = row(1, 10_000, retransmitted, lost);
    amend(&mut row.figures);
    text(&summary(&[row]))
}

#[test]
fn a_clean_request_does_not_clear_a_lossy_download() {
    let mut summary = summary(&[row(1, 1, 0, 0)]);
    summary.add_inbound(&inbound_row(1, 994, 6));
    assert_eq!(
        text(&summary),
        "The path from 10.0.0.2:443 (nginx) lost 6 segments (0.60%) on 1 connection. \
         Its cause shows only at the sender: run least-bpf there."
    );
    assert_eq!(Words::new(&summary, Directions::Out).joined(), None);
}

#[test]
fn a_receiver_never_clears_a_download_that_has_not_ended() {
    let mut summary = summary(&[row(1, 1, 0, 0)]);
    summary.source.sees_inbound = true;
    assert!(text(&summary).ends_with("if a download hangs, watch its sender."));
    summary.ends[EndedBy::Fin as usize] = 1;
    assert_eq!(
        text(&summary),
        "Nothing was retransmitted: none of the data sent was lost."
    );
}

#[test]
fn what_went_unseen_is_not_cleared() {
    let mut summary = summary(&[row(1, 1, 0, 0)]);
    assert_eq!(summary.conclusion(), Conclusion::NoLoss);
    summary.figures.warnings.insert(Warning::CaptureGaps);
    assert_eq!(summary.conclusion(), Conclusion::Uncertain);
    assert!(text(&summary).ends_with("no loss shows in what was seen."));
}

#[test]
fn a_kernel_that_hides_its_drops_is_not_cleared() {
    let mut summary = summary(&[row(1, 1000, 100, 100)]);
    summary.source.sees_drops = false;
    let text = text(&summary);
    assert!(text.ends_with("may be among them."), "{text}");
}

#[test]
fn a_policer_is_named_with_its_rate_and_peer() {
    let mut policed = row(1, 1000, 100, 100);
    policed.cause = Some(Cause::Policer);
    policed.policed_bps = Some(1_520_000);
    let text = text(&summary(&[policed]));
    let start = "The path to 10.0.0.2:443 (nginx) lost 100 segments (10.00%) on 1 connection. It looks \
                 like a policer that holds a connection to 1.5 Mbit/s";
    assert!(text.starts_with(start), "{text}");
}

#[test]
fn many_needless_retransmissions_earn_advice_and_a_few_do_not() {
    let fast = |count| move |it: &mut Figures| it.causes.spurious[Trigger::Fast as usize] = count;
    assert_eq!(
        text_for(999, 0, fast(999)),
        "100% of 999 retransmissions to 10.0.0.2:443 (nginx) were needless and followed reordering: look for \
         a bond or ECMP that spreads one connection, and at RPS. Outbound, none of the data sent was lost."
    );
    assert!(text_for(1000, 1, fast(999)).contains(" 99% of 1,000 retransmissions"));
    assert_eq!(
        text_for(3, 0, fast(3)),
        "100% of retransmissions were needless and followed reordering: none of the data sent was lost."
    );
}

#[test]
fn delay_spikes() {
    let text = text_for(8, 0, |figures| {
        figures.lost_max = 2;
        figures.causes.spurious[Trigger::Timeout as usize] = 8;
        figures.causes.timeouts = [7, 0, 1, 0, 0, 0];
        figures.causes.stalled = Duration::from_millis(1640);
    });
    assert_eq!(
        text,
        "100% of retransmissions were needless and followed delay spikes: no loss shows, though up to 2 \
         segments may have been lost."
    );
}

#[test]
fn no_claim_without_evidence() {
    let text = text_for(30, 30, |figures| figures.lost_min = 0);
    assert!(text.starts_with("The evidence cannot tell"), "{text}");
}

#[test]
fn unacknowledged_data_is_never_cleared() {
    let text = text_for(0, 0, |figures| {
        figures.unacknowledged = 7;
        figures.lost_max = 7;
    });
    assert_eq!(
        text,
        "Nothing was retransmitted. 7 segments went unacknowledged, and may be lost too."
    );
}

#[test]
fn invalid_blocks_point_at_a_middlebox() {
    let text = text_for(3, 3, |figures| {
        figures.warnings.insert(Warning::SackInvalid)
    });
    assert!(
        text.ends_with("middlebox that rewrites sequence numbers."),
        "{text}"
    );
}

#[test]
fn each_reason_for_a_drop_gets_its_own_advice_and_a_device_stays_text() {
    let mut tracker = tracker(100);
    for (reason, what, count) in [
        ("QDISC_DROP", Dropped::Outbound, 9),
        ("NETFILTER_DROP", Dropped::Ack, 2),
    ] {
        let mut drop = HostDrop::new(reason.into(), what, count);
        drop.site = DropSite {
            device: Some("e\x1b[2J".into()),
            ..DropSite::default()
        };
        tracker.observe(&Event {
            time: 2_000_000_000,
            connection: 1,
            kind: Kind::HostDrop(drop),
        });
    }
    let words = Words::new(&tracker.summary(), Directions::Both);
    let texts: Vec<_> = words.texts().collect();
    let start = "This machine dropped 9 segments of 1 connection with 10.0.0.2:443 (nginx) (QDISC_DROP at e\\x1b[2J)";
    assert!(
        texts[0].starts_with(start) && texts[0].contains("tc -s qdisc"),
        "{texts:?}"
    );
    assert!(
        texts[1].contains("2 ACKs") && texts[1].contains("firewall"),
        "{texts:?}"
    );
}
