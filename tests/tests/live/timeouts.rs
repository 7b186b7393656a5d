//! Each cause of a timeout, beside a near miss that must get another.

use anyhow::Result;
use least_tests::lab::{Config, ReceiverKind};
use least_tests::watch::{Report, Row, Watch};
use least_tests::wire::script::{
    Action, Script, both, hold_until_resent, lose, lose_copies, on_data,
};
use least_tests::wire::{Direction, Packet};

use crate::scene::{FORTY, Figures, Scene};

const CAUSES: [&str; 6] = [
    "spurious",
    "lost_retransmit",
    "small_window",
    "multiple_losses",
    "silence",
    "other",
];

/// Runs one transfer for each script, and holds its timeouts to the causes given.
fn expect<const N: usize>(
    receiver: ReceiverKind,
    cases: [(Script, &[&str]); N],
) -> Result<([Row; N], Report)> {
    let config = Config {
        receiver,
        ..Config::scripted_with_timeouts()
    };
    let mut scene = Scene::new(&config, lose([]))?;
    let pid = scene.sender.pid().to_string();
    let watch = Watch::start(&["--pid", &pid, "--format", "json", "--events"])?;
    let mut transfers = Vec::new();
    for (script, causes) in cases {
        scene.lab.link.script(script);
        transfers.push((scene.sender.transfer(scene.sink, FORTY)?.socket, causes));
    }
    let ending = scene.end(watch)?;
    let report = ending.output.report()?;

    let mut rows = Vec::new();
    for (socket, causes) in transfers {
        let row = Figures::on_link(&ending.log, socket).assert(&ending, socket)?;
        assert_eq!(row["timeouts"]["total"], causes.len(), "{row}");
        for cause in CAUSES {
            let count = causes.iter().filter(|&&given| given == cause).count();
            assert_eq!(row["timeouts"][cause], count, "{cause} in {row}");
        }
        let lines = |kind| events(&report, &row, kind);
        let told: Vec<_> = lines("timeout").iter().map(|line| &line["cause"]).collect();
        assert_eq!(told, causes);
        assert_eq!(row["retransmitted"], lines("retransmit").len());
        let truth = ending.log.truth(socket.local, socket.remote);
        assert_eq!(
            row["lost_retransmits"], truth.dropped_retransmissions,
            "{row}"
        );
        // Karn: an ACK that comes just after a copy is no sample. The link alone takes 20 ms.
        assert!(
            row["rtt_min_ms"].as_f64().is_some_and(|rtt| rtt >= 19.0),
            "{row}"
        );
        rows.push(row);
    }
    Ok((std::array::from_fn(|index| rows[index].clone()), report))
}

fn events<'a>(report: &'a Report, row: &Row, kind: &str) -> Vec<&'a Row> {
    let wanted = |line: &&Row| line["type"] == kind && line["id"] == row["id"];
    report.others.iter().filter(wanted).collect()
}

/// Drops the ACKs that ask for the segment after `segment`, if `dropped` says so of their count.
fn lose_acks_of(segment: i64, dropped: fn(u32) -> bool) -> Script {
    let mut count = 0;
    Box::new(move |packet: &Packet| {
        let matches =
            packet.direction == Direction::Reverse && packet.acked == Some(segment * 1448);
        count += u32::from(matches);
        if matches && dropped(count) {
            Action::Drop
        } else {
            Action::Pass
        }
    })
}

fn lose_the_last_flights_acks() -> Script {
    Box::new(|packet: &Packet| {
        let in_flight = packet
            .acked
            .is_some_and(|acked| (30 * 1448 + 1..=40 * 1448).contains(&acked));
        let is_answer = packet.header.dsack().is_some();
        if packet.direction == Direction::Reverse && in_flight && !is_answer {
            Action::Drop
        } else {
            Action::Pass
        }
    })
}

#[test]
fn late_data_is_spurious_and_lost_data_or_a_lost_ack_is_not() -> Result<()> {
    let ([late, silent, _], report) = expect(
        ReceiverKind::Dsack,
        [
            (hold_until_resent(31..), &["spurious"]),
            (lose(31..=40), &["silence"]),
            (lose_the_last_flights_acks(), &["silence"]),
        ],
    )?;
    let first = events(&report, &late, "retransmit")[0];
    assert_eq!(
        [&first["trigger"], &first["verdict"], &first["evidence"]],
        ["timeout", "spurious", "dsack"]
    );
    assert_eq!(silent["loss_periods"], serde_json::json!({ "9-16": 1 }));
    assert_eq!(silent["loss_distances"], serde_json::json!({ "1": 9 }));
    assert_eq!(silent["repaired_without_timeout"], 0.0);
    Ok(())
}

#[test]
fn three_segments_are_a_small_window_and_four_are_silence() -> Result<()> {
    let cases = [
        (lose(38..=40), &["small_window"][..]),
        (lose(37..=40), &["silence"]),
    ];
    expect(ReceiverKind::Dsack, cases).map(drop)
}

#[test]
fn a_lost_retransmission_is_the_cause_and_a_late_one_is_not() -> Result<()> {
    let late = on_data(|segment, transmission| match (segment, transmission) {
        (36, 1) => Action::Drop,
        (36, 2) => Action::Hold,
        (36, 3) => Action::Release,
        _ => Action::Pass,
    });
    let ([_, _, twice], _) = expect(
        ReceiverKind::Dsack,
        [
            (lose_copies([(36, 1), (36, 2)]), &["lost_retransmit"]),
            (late, &["spurious"]),
            (
                lose_copies([(40, 1), (40, 2)]),
                &["small_window", "lost_retransmit"],
            ),
        ],
    )?;
    assert_eq!(twice["max_backoff"], 2);
    // One second, and then two.
    assert!(
        twice["stalled_ms"].as_f64().is_some_and(|ms| ms >= 3000.0),
        "{twice}"
    );
    Ok(())
}

/// RACK would repair both without a timeout, and it needs SACK.
#[test]
fn many_losses_are_the_cause_and_one_with_its_duplicate_acks_lost_is_not() -> Result<()> {
    let one = both(lose([31]), lose_acks_of(30, |count| count > 2));
    let cases = [
        (lose([37, 40]), &["multiple_losses"][..]),
        (one, &["other"]),
    ];
    expect(ReceiverKind::NoSack, cases).map(drop)
}
