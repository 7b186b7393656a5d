//! The receiving end is watched, and its figures are held to the link's log.

use std::net::IpAddr;

use anyhow::Result;
use least_tests::lab::{Config, RECEIVER_V4, RECEIVER_V6, ReceiverKind};
use least_tests::peer::{Request, Step};
use least_tests::watch::{Output, Row, Watch};
use least_tests::wire::script::{
    Action, Script, both, hold_until_resent, lose, lose_copies, on_data,
};
use serde_json::json;

use crate::scene::{Ending, FORTY, Figures, Scene};

/// Watches the receiver of one transfer. Gives its row, what the link dropped, and all the output.
pub(crate) fn download(
    mut scene: Scene,
    steps: &[Step],
    options: &[&str],
) -> Result<(Row, u64, Output)> {
    let watch = Watch::start(
        &[
            &["--pid", &scene.receiver.pid().to_string(), "--format=json"],
            options,
        ]
        .concat(),
    )?;
    let socket = scene.sender.transfer(scene.sink, steps)?.socket;
    scene.lab.link.drained()?;
    scene.receiver.exit()?;
    let Ending { log, output } = Ending::new(&scene.lab, watch.finish()?)?;
    let row = output.report()?.inbound_of(socket)?.clone();
    Ok((row, Figures::on_link(&log, socket).lost, output))
}

/// `lost`, `reordered` and `duplicates`, once `lost` has been held to the link's log.
fn counts(address: IpAddr, config: &Config, script: Script, method: &str) -> Result<[u64; 3]> {
    let (row, dropped, _) = download(Scene::at(address, config, script)?, FORTY, &[])?;
    assert_eq!(
        (&row["method"], &row["warnings"]),
        (&json!(method), &json!([])),
        "{row}"
    );
    assert_eq!(row["lost"], dropped, "{row}");
    Ok([
        row.count("lost")?,
        row.count("reordered")?,
        row.count("duplicates")?,
    ])
}

fn one_late_and_one_lost() -> Script {
    both(hold_until_resent(5..=5), lose([30]))
}

#[test]
fn a_download_names_its_loss_and_the_direction() -> Result<()> {
    let (row, dropped, output) = download(
        Scene::new(&Config::scripted(), lose([5, 15, 16]))?,
        FORTY,
        &[],
    )?;
    assert_eq!(
        [
            row.count("lost_min")?,
            row.count("lost")?,
            row.count("lost_max")?
        ],
        [dropped; 3],
        "{row}"
    );
    assert_eq!((dropped, &row["ended_by"]), (3, &json!("fin")));
    let summary = output.report()?.summary;
    assert_eq!(
        (&summary["conclusion"], &summary["inbound"]["lost"]),
        (&json!("loss"), &json!(3))
    );
    assert!(
        summary["finding"]
            .to_string()
            .contains("The path from 10.77.0.1 (least-peer) lost 3 segments"),
        "{summary}"
    );
    Ok(())
}

#[test]
fn reordering_is_no_loss_by_any_method() -> Result<()> {
    let plain = Config {
        receiver: ReceiverKind::DsackNoTimestamps,
        ..Config::scripted()
    };
    assert_eq!(
        counts(
            RECEIVER_V4,
            &Config::scripted(),
            one_late_and_one_lost(),
            "ip_id"
        )?,
        [1, 1, 1]
    );
    assert_eq!(
        counts(
            RECEIVER_V6,
            &Config::scripted(),
            one_late_and_one_lost(),
            "timestamps"
        )?,
        [1, 1, 1]
    );
    assert_eq!(
        counts(RECEIVER_V6, &plain, one_late_and_one_lost(), "timing")?,
        [1, 1, 1]
    );
    Ok(())
}

#[test]
fn the_numbers_show_a_lost_copy_and_a_lost_tail() -> Result<()> {
    let config = Config::scripted_with_timeouts();
    assert_eq!(
        counts(
            RECEIVER_V4,
            &config,
            lose_copies([(5, 1), (5, 2), (39, 1), (40, 1)]),
            "ip_id"
        )?,
        [4, 0, 0]
    );
    Ok(())
}

#[test]
fn gro_hides_no_loss() -> Result<()> {
    let config = Config {
        gro: true,
        ..Config::scripted_with_timeouts()
    };
    assert_eq!(
        counts(RECEIVER_V4, &config, lose([12, 13, 25]), "ip_id")?[0],
        3
    );
    Ok(())
}

#[test]
fn a_connection_older_than_the_watch() -> Result<()> {
    let script = on_data(|segment, copy| {
        if copy == 1 && segment % 25 == 0 {
            Action::Drop
        } else {
            Action::Pass
        }
    });
    let mut scene = Scene::new(&Config::scripted(), script)?;
    let socket = scene.sender.connect(scene.sink)?;
    scene
        .sender
        .run(socket, &[Step::Segments(40), Step::Settle])?;
    let watch = Watch::pid(scene.receiver.pid())?;
    scene
        .sender
        .run(socket, &[Step::Segments(50), Step::Finish])?;
    scene
        .receiver
        .ask::<serde_json::Value>(&Request::Served(1))?;
    let report = watch.stop()?.report()?;
    let row = report.inbound_of(socket)?;
    assert_eq!(
        (
            &row["partial"],
            row.count("segments_received")?,
            row.count("lost")?
        ),
        (&json!(true), 50, 2),
        "{row}"
    );
    Ok(())
}

#[test]
fn a_clean_download_stays_off_the_ring_and_is_cleared() -> Result<()> {
    for address in [RECEIVER_V4, RECEIVER_V6] {
        let (row, _, output) = download(
            Scene::at(address, &Config::scripted(), lose([]))?,
            FORTY,
            &["-v"],
        )?;
        assert_eq!(
            (row.count("segments_received")?, row.count("lost_max")?),
            (40, 0),
            "{row}"
        );
        assert!(
            output.stderr.contains("] 2 records came through the ring"),
            "{}",
            output.stderr
        );
        assert_eq!(output.report()?.summary["conclusion"], "no_loss");
    }
    Ok(())
}

#[test]
fn the_gate_looks_inbound_only_when_asked() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([5]))?;
    let pid = scene.receiver.pid().to_string();
    let start = |more: &[&str]| {
        Watch::start(&[&["--pid", &pid, "--format=csv", "--fail-above=1%"], more].concat())
    };
    let watches = [start(&[])?, start(&["--direction=in"])?];
    scene.sender.transfer(scene.sink, FORTY)?;
    scene.receiver.exit()?;
    let [out, inbound] = watches.map(Watch::exited);
    let (out, inbound) = (out?, inbound?);
    assert_eq!(
        (out.status.code(), out.stdout.lines().count()),
        (Some(0), 1),
        "{out:?}"
    );
    assert!(
        out.stderr
            .contains("The path from 10.77.0.1 (least-peer) lost 1 segment"),
        "{out:?}"
    );
    assert!(
        out.stderr
            .contains("the inbound loss rate, 2.44%, is above"),
        "{out:?}"
    );
    assert_eq!(
        (inbound.status.code(), inbound.stdout.lines().count()),
        (Some(3), 2),
        "{inbound:?}"
    );
    Ok(())
}
